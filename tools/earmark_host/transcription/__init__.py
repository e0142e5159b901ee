"""Words, genres and tags, each from its own remixed stem (the MRX paper's section III-E)."""
