"""Training, quantization and scoring of Earmark's models."""
