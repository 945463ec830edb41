"""What the three executables share."""
