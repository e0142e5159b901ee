"""The companion host: separation, transcription and fleets. It has no public Python API."""
