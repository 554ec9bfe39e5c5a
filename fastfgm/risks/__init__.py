"""Marginal distributions, one family a file, and their discretization."""
