"""Signed changes from a fleet's operator: classes, rules, hours and models."""
