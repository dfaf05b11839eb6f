"""An estimate with its sampling variation, and the intervals of whatever depends on it."""
