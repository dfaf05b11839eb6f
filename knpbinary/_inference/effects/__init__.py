"""Effects and margins: counterfactuals at each row, and their averages."""
