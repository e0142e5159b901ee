"""The recipe of `general-lite`, which is cut from `general` and then taught by it."""
