"""Collects, shows and changes a fleet of devices. It needs no TensorFlow."""
