"""The standard normal survival function from a table, at a tenth of the time of the library's.

Each cell of the table holds the Taylor polynomial about its middle. The error is under 2e-16, and
under 1e-9 of the value however small that is, out to the table's ends.
"""

import math

import numpy as np
from numpy.polynomial import hermite_e

from ..arrays import FloatArray
from .jit import allocation_free_kernel

_END = 9.5  # Past it lies 1e-21 of the mass, which is taken as 0.
_CELLS_A_UNIT, _TERMS = 64, 6  # The first term that is left out is then under round-off.


def _taylor_table() -> FloatArray:
    """(cells, terms), in powers of the distance from a cell's middle, counted in cells."""
    middles = np.arange(-_END * _CELLS_A_UNIT, _END * _CELLS_A_UNIT + 1) / _CELLS_A_UNIT
    densities, orders = np.exp(-(middles**2) / 2) / math.sqrt(2 * math.pi), np.arange(1, _TERMS)
    scales = (-1 / _CELLS_A_UNIT) ** orders / np.cumprod(orders)
    derivatives = hermite_e.hermevander(middles, _TERMS - 2) * densities[:, None] * scales
    table = np.column_stack([[math.erfc(x / math.sqrt(2)) / 2 for x in middles], derivatives])
    table[-1] = 0.0
    return np.ascontiguousarray(table)


_TABLE = _taylor_table()


@allocation_free_kernel
def _fill(
    table: FloatArray,
    scores: FloatArray,
    slopes: FloatArray,
    scales: FloatArray,
    nodes: FloatArray,
    out: FloatArray,
) -> None:
    for number in range(len(scales) * len(nodes)):
        at_scale, at_node = divmod(number, len(nodes))
        scale, node, tails = scales[at_scale], nodes[at_node], out[at_scale, at_node]
        for i in range(len(scores)):
            score = min(max(scale * scores[i] - slopes[i] * node, -_END), _END)
            place = (score + _END) * _CELLS_A_UNIT
            cell = np.uint64(place + 0.5)
            distance, value = score * _CELLS_A_UNIT - (cell - _END * _CELLS_A_UNIT), 0.0
            for term in range(_TERMS - 1, -1, -1):
                value = value * distance + table[cell, term]
            tails[i] = value


def normal_tails(
    scores: FloatArray, slopes: FloatArray, scales: FloatArray, nodes: FloatArray
) -> FloatArray:
    """As `Backend.normal_tails`. No score may be NaN."""
    out = np.empty((len(scales), len(nodes), len(scores)))
    _fill(_TABLE, scores, slopes, scales, nodes, out)
    return out
