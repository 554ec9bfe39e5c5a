"""Copulas from evidence: loss histories and correlation matrices."""
