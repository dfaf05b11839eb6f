"""The sample as arrays, and how its rows were drawn."""
