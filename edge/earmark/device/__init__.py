"""A listening device: its setup, a listener for each input, their supervisor, and health."""
