"""Trains the separator and the activity detector."""
