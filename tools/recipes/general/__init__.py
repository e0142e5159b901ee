"""Gathers and generates the clips that `general` trains on."""
