"""What the container image runs for the compose file and for the Home Assistant add-on."""
