"""What one site works out from its own rows."""
