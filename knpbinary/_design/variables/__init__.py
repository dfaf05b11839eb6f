"""What the terms do to each variable of the data: its slope, or its steps."""
