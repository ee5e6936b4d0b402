"""From cleaned columns to design rows, and their counts."""
