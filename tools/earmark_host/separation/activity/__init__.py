"""When music, speech and effects are playing (the MRX paper's section III-C)."""
