"""What `earmark demo` and `earmark bench` play, and the demo's broker."""
