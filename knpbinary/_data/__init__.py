"""The rows of a model: those to fit, to cluster, and to predict at."""
