"""Steps that each give one section of the result."""
