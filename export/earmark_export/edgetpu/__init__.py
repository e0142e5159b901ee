"""Checks and compiles a model for the Edge TPU. Nothing here needs TensorFlow."""
