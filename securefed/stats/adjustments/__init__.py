"""Keys that change the rows' weights, or what counts as one observation."""
