"""Specifications, tuning, losses and the solver, on arrays."""
