"""Network definitions and their starting weights."""
