"""What recordings and live sources share: blocks of samples, decoding, mixing and levels."""
