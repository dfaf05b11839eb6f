"""Tests of the model's assumptions, and the notes that a fit gets."""
