"""Backs a state folder up to one file, and restores it."""
