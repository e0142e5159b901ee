"""Every MQTT topic and payload, for device and host alike. docs/mqtt.md is the contract."""
