"""The standard normal quantile from a table, at a quarter of the time of the library's.

A level's own bits choose its cell, so no logarithm is needed: each power of two has a few dozen
cells of equal width. A cell holds the polynomial through SciPy's values at its Chebyshev points.
The error is a few ulps of the quantile, or of 1 if that is more.
"""

from functools import cache

import numpy as np
from numpy.polynomial import chebyshev
from scipy import special

from ..arrays import FloatArray
from .jit import allocation_free_kernel

# The singularity at 0 is then 32 cells away or more, and seven terms are right to round-off.
_CELL_BITS, _TERMS = 5, 7
_OCTAVES = 128  # Down to a level of 1e-39. Any smaller one is left to SciPy.
_SHIFT = 52 - _CELL_BITS  # The bits of a float that place it within its cell.
_LAST_CELL = int(np.float64(0.5).view(np.int64)) >> _SHIFT
_FIRST_CELL = _LAST_CELL - (_OCTAVES << _CELL_BITS)


@cache
def _table() -> FloatArray:
    """(cells, terms), in powers of the distance from a cell's middle, counted in cells."""
    edges = (np.arange(_FIRST_CELL, _LAST_CELL + 2) << _SHIFT).view(np.float64)
    places = chebyshev.chebpts1(_TERMS) / 2
    values = special.ndtri(edges[:-1] + np.outer(places + 0.5, np.diff(edges)))
    middles = values[_TERMS // 2]  # It is taken out, so that the fit adds no round-off to it.
    table = np.linalg.solve(np.vander(places, increasing=True), values - middles)
    table[0] += middles
    table[:, -1] = 0.0  # Only a half itself falls in the last cell.
    return np.ascontiguousarray(table.T)


@allocation_free_kernel
def _fill(table: FloatArray, levels: FloatArray, out: FloatArray) -> int:
    """Any level that is outside the table gets NaN, and their number is returned."""
    missed = 0
    for i in range(len(levels)):
        level = levels[i]
        bits = np.float64(min(level, 1 - level)).view(np.int64)
        cell = np.uint64((bits >> _SHIFT) - _FIRST_CELL)
        if cell < len(table):
            distance, value = (bits & ((1 << _SHIFT) - 1)) * 0.5**_SHIFT - 0.5, 0.0
            for term in range(_TERMS - 1, -1, -1):
                value = value * distance + table[cell, term]
            out[i] = np.copysign(value, level - 0.5)
        else:
            out[i] = np.nan
            missed += 1
    return missed


def normal_quantiles(levels: FloatArray) -> FloatArray:
    """As `scipy.special.ndtri`. The result is laid out as the levels are."""
    if levels.flags.f_contiguous and not levels.flags.c_contiguous:
        return normal_quantiles(levels.T).T
    flat, out = np.ascontiguousarray(levels, float).reshape(-1), np.empty(levels.size)
    if _fill(_table(), flat, out):
        rest = np.isnan(out)
        out[rest] = special.ndtri(flat[rest])
    return out.reshape(levels.shape)
