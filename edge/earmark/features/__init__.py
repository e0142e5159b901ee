"""Front ends, shared by the device and by training."""
