"""Diagnostics and specification tests."""
