"""`earmark review`: a page to check and correct the events of a folder of recordings."""
