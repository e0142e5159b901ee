"""A listening device: its settings, a listener for each input, their supervisor, and health."""
