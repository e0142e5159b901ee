"""Recordings that can be read from any point, without decoding what comes before it."""
