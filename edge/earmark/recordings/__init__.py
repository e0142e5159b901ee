"""Audio files and pipes: their readers, seeking in them, and their clock times."""
