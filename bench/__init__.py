"""Benchmarks. `make bench` prints the ratios."""
