"""Sources of audio, and the conversion to what a model hears."""
