"""Average effects and probabilities."""
