"""What the public model classes share: their keywords and their statsmodels side."""
