"""Formulas, cleaning and design matrices: the only layer that knows patsy."""
