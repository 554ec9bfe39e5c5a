"""Exact sums on a lattice: of amounts, or of the stages of Erlang risks."""
