"""Where the mass is, and the coordinates that make it round."""
