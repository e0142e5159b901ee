"""The device's own page: what it hears now, what it heard, its marks and its settings."""
