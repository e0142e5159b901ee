"""The server, the login and the parts that every page shares."""
