"""Jumps on a lattice: the range that they reach, the passes that take them, and a whole step with them."""
