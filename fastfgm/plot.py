"""Plots on Matplotlib axes. Each takes an optional `ax` and returns the axes that it drew on.

They need the `plot` extra.
"""

from .reports.plots import (
    allocation,
    bounds,
    conditional_means,
    dependence,
    distribution,
    joint_tails,
    tail,
)

__all__ = [
    "allocation",
    "bounds",
    "conditional_means",
    "dependence",
    "distribution",
    "joint_tails",
    "tail",
]
