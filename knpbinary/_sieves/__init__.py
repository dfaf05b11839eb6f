"""Kernels and the bases of g, on arrays."""
