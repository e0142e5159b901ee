"""Model files, their cards and the runtime that runs them."""
