"""WAV, RF64, W64, AIFF, CAF and AU. Their headers state a length, which is often wrong."""
