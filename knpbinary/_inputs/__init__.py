"""The ways in for data: to fit, to predict at, and to cluster by."""
