"""Real parts for tests and benchmarks: a broker, a microphone, a device. All on loopback."""
