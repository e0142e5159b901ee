"""The recipe of the shipped separator."""
