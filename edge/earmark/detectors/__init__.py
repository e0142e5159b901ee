"""Detectors take samples and return event updates."""
