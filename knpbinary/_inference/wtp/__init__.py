"""Willingness to pay, and values in money."""
