"""Learns a PLCA-LDS model from a handful of examples, with NumPy alone."""
