"""`--report`: one page, which works offline, to look at, listen to and correct what was found."""
