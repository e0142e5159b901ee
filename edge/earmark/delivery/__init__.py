"""Events on their way out: wall-clock time, messages and MQTT."""
