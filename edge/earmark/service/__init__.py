"""`earmark run`: the loop that listens unattended, and all that watches over it."""
