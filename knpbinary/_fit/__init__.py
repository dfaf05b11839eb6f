"""The estimators: the paper's, the default, the debiased and the constrained. Arrays only."""
