"""The terms of many rows' moments, moved from each row's own points to the nodes of an even grid.

A sum of terms times a smooth function at the points then equals the sum of the spread terms times
that function at the nodes, to the accuracy of Lagrange's interpolation.
"""

import math

import numpy as np

from ..arrays import FloatArray
from ..protocol import LAST_MOMENT
from .jit import allocation_free_kernel

EACH_SIDE = 8
"""A point is spread over so many nodes on each side of it, which the grid must have."""

_BARYCENTRIC = np.array(
    [(-1.0) ** k * math.comb(2 * EACH_SIDE - 1, k) for k in range(2 * EACH_SIDE)]
)
_OFF_THE_NODE = 1e-200  # It keeps the barycentric formula off its poles.


@allocation_free_kernel
def _spread(
    places: FloatArray, masses: FloatArray, offsets: FloatArray, shares: FloatArray, out: FloatArray
) -> None:
    for row in range(places.shape[1]):
        for point in range(places.shape[0]):
            whole, total = int(places[point, row]), 0.0
            past_first = places[point, row] - whole + (EACH_SIDE - 1)
            for k in range(2 * EACH_SIDE):
                shares[k] = _BARYCENTRIC[k] / (past_first - k + _OFF_THE_NODE)
            for k in range(2 * EACH_SIDE):
                total += shares[k]
            for k in range(2 * EACH_SIDE):
                shares[k] *= 1 / total
            term = masses[point, row]
            for order in range(LAST_MOMENT + 1):
                nodes = out[order, row, whole - (EACH_SIDE - 1) :]
                for k in range(2 * EACH_SIDE):
                    nodes[k] += term * shares[k]
                term *= offsets[point, row] / (order + 1)


def spread_terms(
    places: FloatArray, masses: FloatArray, offsets: FloatArray, nodes: int
) -> FloatArray:
    """(orders from 0, rows, nodes): mass × offset ** order / order!, from (points, rows) arrays.

    The places are counted in the grid's steps.
    """
    out = np.zeros((LAST_MOMENT + 1, places.shape[1], nodes))
    places, masses, offsets = map(np.ascontiguousarray, (places, masses, offsets))
    _spread(places, masses, offsets, np.empty(2 * EACH_SIDE), out)
    return out
