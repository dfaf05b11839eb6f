"""The parts of the public model and results classes, and the checks of their keywords."""
