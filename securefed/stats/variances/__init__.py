"""Which models a variance takes as known, and how it forms the meat."""
