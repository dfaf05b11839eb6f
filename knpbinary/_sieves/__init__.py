"""Kernels, spectral bases and the Hermite error law, on arrays."""
