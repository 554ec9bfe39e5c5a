"""Numerical tools that know nothing of risks or copulas."""
