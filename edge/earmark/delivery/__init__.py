"""Events on their way out: the dispatcher, and the sinks for MQTT, alerts and the history."""
