"""The subcommands that make and judge models. TensorFlow loads only once one needs it."""
