"""Curves, products and value effects, with their priors. Arrays only."""
