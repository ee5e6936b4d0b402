"""The ways in which the sites arrive at common estimates."""
