"""Trains and exports the classifier of SeFiRe (Marolt et al., 2019)."""
