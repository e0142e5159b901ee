"""What `earmark run` can be told, and how its TOML files are read."""
