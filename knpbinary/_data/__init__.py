"""Columns and rows as users give them, cleaned."""
