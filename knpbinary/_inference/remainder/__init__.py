"""The debiased fit that answers a question about effects, and what it cannot see."""
