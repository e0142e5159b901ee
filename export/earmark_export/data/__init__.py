"""Clips, and the scenes mixed from them. Nothing here needs TensorFlow."""
