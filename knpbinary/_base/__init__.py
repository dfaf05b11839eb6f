"""Arrays and parallel work, for every layer."""
