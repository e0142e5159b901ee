"""The host's subcommands. TensorFlow loads only once one needs it."""
