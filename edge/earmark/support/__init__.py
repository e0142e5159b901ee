"""Small parts that every layer may use. They know nothing of audio, models or brokers."""
