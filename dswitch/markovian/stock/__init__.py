"""A stock on a lattice: the choice at a date, the kinks that it leaves, and spacings that suit it."""
