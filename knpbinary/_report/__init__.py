"""Summary tables, plots and the comparison with Probit."""
