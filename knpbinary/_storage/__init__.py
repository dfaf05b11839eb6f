"""The stored format: its schema, the values in it, and earlier versions."""
