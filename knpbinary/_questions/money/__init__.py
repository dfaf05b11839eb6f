"""Willingness to pay, and what variables are worth."""
