"""From cells to numbers and levels, with what was wrong on the way."""
