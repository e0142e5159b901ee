"""From a float checkpoint to an int8 model with its thresholds and card."""
