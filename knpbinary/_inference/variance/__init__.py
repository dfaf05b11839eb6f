"""Sampling variation: covariances, bootstrap draws, and the intervals that they give."""
