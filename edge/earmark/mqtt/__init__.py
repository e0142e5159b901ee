"""The connection to a broker, for devices, hosts and collectors alike."""
