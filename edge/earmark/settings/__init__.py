"""A running device's settings: the config file, the page and the operator, laid over each other."""
