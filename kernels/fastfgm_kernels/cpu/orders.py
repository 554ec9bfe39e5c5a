"""Pmfs of the minimum and the maximum of two independent copies."""

import numpy as np

from ..arrays import LEAST_MASS, FloatArray, IntArray
from .jit import kernel

_RUN = 256  # cells that are summed apart and then carried, so round-off does not grow with width


@kernel
def order_pairs(pmfs: FloatArray, beyond: FloatArray, rows: IntArray, out: FloatArray) -> None:
    """p_min = p (2 P(X > j) + p) and p_max = p (2 P(X < j) + p), each summed from its own end."""
    width = pmfs.shape[1]
    last = np.uint64(width - 1)
    for i in range(len(rows)):
        p, low, high = pmfs[rows[i]], out[i, 0], out[i, 1]
        below, above = 0.0, beyond[rows[i]]
        lost_below = lost_above = 0.0
        for start in range(0, width, _RUN):
            left, right = lost_below, lost_above
            for signed in range(start, min(start + _RUN, width)):
                j = np.uint64(signed)  # unsigned indices need no check for wrapping
                high[j] = below + left
                left += p[j]
                low[last - j] = above + right
                right += p[last - j]
            lost_below = left - ((below + left) - below)
            lost_above = right - ((above + right) - above)
            below += left
            above += right
        for k in range(width):
            a, b = p[k] * (2 * low[k] + p[k]), p[k] * (2 * high[k] + p[k])
            low[k] = a if a > LEAST_MASS else 0.0
            high[k] = b if b > LEAST_MASS else 0.0
