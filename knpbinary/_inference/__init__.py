"""Covariance, effects, bootstrap, diagnostics and specification tests."""
