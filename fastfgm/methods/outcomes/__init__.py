"""The exact sum of a few discrete risks that share no usable lattice, by listing its outcomes."""
