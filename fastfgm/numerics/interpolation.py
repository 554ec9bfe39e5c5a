"""Interpolation in an even table, by Lagrange's polynomial through the nodes about each point.

With the point in the middle cell of its nodes, the error of an analytic function falls
geometrically in their number, and there is no Runge phenomenon. The interpolation is local, so
values that are huge at one end of the table do not spoil the other, as they would spoil
Chebyshev's.
"""

import math
from typing import NamedTuple

import numpy as np
from fastfgm_kernels.arrays import FloatArray
from fastfgm_kernels.threads import slices

from . import special

_POINTS_AT_ONCE = 1024  # The matrix of so many stays in a core's cache.
_ON_A_NODE = 1e-100  # It stands in for a distance of 0, so that the node gets all of the weight.


class EvenTable(NamedTuple):
    """The nodes from `low` to `high`, no further apart than `step`."""

    low: float
    high: float
    step: float

    @property
    def nodes(self) -> FloatArray:
        return np.linspace(self.low, self.high, math.ceil((self.high - self.low) / self.step) + 1)

    def refined(self, factor: float) -> "EvenTable":
        """With its step multiplied by that."""
        return self._replace(step=factor * self.step)

    def with_cells(self, fewest: int) -> "EvenTable":
        """With at least that many, unless it has only one node."""
        return self._replace(step=min(self.step, (self.high - self.low) / fewest or self.step))

    def interpolation(self, points: FloatArray, each_side: int, lean: int = 0) -> FloatArray:
        """(points, nodes): the weights of so many nodes on each side, or fewer near an end.

        There the inner side may have up to `lean` nodes more than the outer one. The weights come
        from the barycentric formula. A point past an end is taken to be at that end.
        """
        last = len(self.nodes) - 1
        if not last:
            return np.ones((len(points), 1))
        places = ((points - self.low) * (last / (self.high - self.low))).clip(0, last)[:, None]
        cells = np.minimum(places.astype(np.int64), last - 1)
        longest = np.minimum(np.minimum(cells + 1, last - cells) + lean, each_side)
        firsts, lasts = np.maximum(cells + 1 - longest, 0), np.minimum(cells + longest, last)
        counted = np.arange(2 * each_side)
        nodes = firsts + counted
        distances = np.where(places == nodes, _ON_A_NODE, places - nodes)
        binomials = special.binom(counted[:, None], counted)
        weights = (-1.0) ** counted * binomials[(lasts - firsts)[:, 0]] / distances
        matrix = np.zeros((len(points), last + 2 * each_side))  # A short stencil ends in zeros.
        np.put_along_axis(matrix, nodes, weights / weights.sum(axis=1, keepdims=True), axis=1)
        return np.ascontiguousarray(matrix[:, : last + 1])

    def interpolated(self, values: FloatArray, points: FloatArray, each_side: int) -> FloatArray:
        """(points, columns), from (nodes, columns) values, for any number of points."""
        runs = slices(len(points), _POINTS_AT_ONCE)
        return np.concatenate([self.interpolation(points[run], each_side) @ values for run in runs])
