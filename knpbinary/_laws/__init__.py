"""The error laws, on arrays. Other layers know them through :class:`law.Law`."""
