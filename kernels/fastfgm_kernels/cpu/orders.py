"""Pmfs of the minimum and the maximum of two independent copies.

They are p (2 P(X > j) + p) and p (2 P(X < j) + p). Each running sum is taken from its own end, so
that both tails keep their digits.
"""

import numpy as np

from ..arrays import LEAST_MASS, FloatArray, IntArray
from .jit import kernel, strict_inner_kernel

# So many cells are summed apart and then carried, so that round-off does not grow with the width.
_RUN = 256


@strict_inner_kernel
def _sum_sides(p: FloatArray, beyond: float, before: FloatArray, after: FloatArray) -> None:
    """P(X < j) and P(X > j), each summed from its own end."""
    last = np.uint64(len(p) - 1)
    below, above = 0.0, beyond
    lost_below = lost_above = 0.0
    for start in range(0, len(p), _RUN):
        left, right = lost_below, lost_above
        for signed in range(start, min(start + _RUN, len(p))):
            j = np.uint64(signed)  # Numba does not check an unsigned index for wrapping round.
            before[j] = below + left
            left += p[j]
            after[last - j] = above + right
            right += p[last - j]
        lost_below = left - ((below + left) - below)
        lost_above = right - ((above + right) - above)
        below += left
        above += right


@kernel
def sides(pmfs: FloatArray, beyond: FloatArray, rows: IntArray, out: FloatArray) -> None:
    """Fill (2, rows, width) `out` with the mass below each cell, and above it."""
    for i in range(len(rows)):
        _sum_sides(pmfs[rows[i]], beyond[rows[i]], out[0, i], out[1, i])


@kernel
def order_pairs(pmfs: FloatArray, beyond: FloatArray, rows: IntArray, out: FloatArray) -> None:
    """p_min = p (2 P(X > j) + p) and p_max = p (2 P(X < j) + p): `ranks` in closed form."""
    for i in range(len(rows)):
        p, low, high = pmfs[rows[i]], out[i, 0], out[i, 1]
        _sum_sides(p, beyond[rows[i]], high, low)
        for k in range(len(p)):
            a, b = p[k] * (2 * low[k] + p[k]), p[k] * (2 * high[k] + p[k])
            low[k] = a if a > LEAST_MASS else 0.0
            high[k] = b if b > LEAST_MASS else 0.0
