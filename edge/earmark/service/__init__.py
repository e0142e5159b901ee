"""`earmark run` put together from its parts, and the ways to check and watch it."""
