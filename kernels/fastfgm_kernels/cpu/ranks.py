"""The chance that each order statistic of any number of copies falls in a cell.

Let a cell have mass p, with a below it and b above, and let B_j(u) be the binomial chance that j of
the K copies are under the level u. Rank r is in the cell with probability

    Σ_{j ≤ r} (B_j(a) - B_j(a + p))  =  Σ_{j > r} (B_j(a + p) - B_j(a)).

The terms change sign once, at the *peak*. So each rank is summed from its own side of that, from
positive terms, and keeps its digits however small p or the result is. The ranks' masses add up to
K p, which gives their scale.
"""

import math

import numpy as np

from ..arrays import LEAST_MASS, TINY, FloatArray
from .jit import kernel, strict_inner_kernel

_LARGEST_LOG = 700.0  # This stands in for the log of p over a side that has no mass.
_TILE = 64  # The masses of so many cells are transposed together, from by cell to by rank.


@strict_inner_kernel
def _one_side(
    count: int, odds: float, near: float, far: float, steps: FloatArray, out: FloatArray
) -> None:
    """The first `count` ranks from one end, over the last of them, which is the peak.

    `odds` is a / (1 - a), `near` is log(1 + p / a), and `far` is log(1 + p / b).
    """
    order = len(steps)
    mode = min(int((order + 1) * (odds / (1 + odds))), count - 1)
    out[mode] = 1.0
    for j in range(mode, count - 1):
        out[j + 1] = out[j] * (odds * steps[j]) if out[j] > LEAST_MASS else 0.0
    for j in range(mode, 0, -1):
        out[j - 1] = out[j] * (steps[order - j] / odds) if out[j] > LEAST_MASS else 0.0
    # `lost` is 1 - B_j(a + p) / B_j(a), which grows away from the peak.
    lost = max(-math.expm1((count - 1) * near - (order - count + 1) * far), TINY)
    gain = -math.expm1(-near - far)
    for j in range(count - 1, -1, -1):
        out[j] *= lost
        lost += (1 - lost) * gain
    for j in range(1, count):
        out[j] += out[j - 1]
    peak = out[count - 1]
    for j in range(count):
        out[j] /= peak


@strict_inner_kernel
def _of_cell(
    p: float, below: float, above: float, steps: FloatArray, upper: FloatArray, out: FloatArray
) -> None:
    order = len(out)
    if not p > LEAST_MASS:
        for r in range(order):
            out[r] = 0.0
        return
    left, right = min(math.log1p(p / below), _LARGEST_LOG), min(math.log1p(p / above), _LARGEST_LOG)
    peak = min(int(order * (right / (left + right))), order - 1)
    _one_side(peak + 1, below / (p + above), left, right, steps, out)
    _one_side(order - peak, above / (p + below), right, left, steps, upper)
    total = 0.0
    for r in range(order):
        out[r] = out[r] if r <= peak else upper[order - 1 - r]
        total += out[r]
    scale = order * p / total
    least = LEAST_MASS / scale
    for r in range(order):
        out[r] = out[r] * scale if out[r] > least else 0.0


@kernel
def rank_masses(masses: FloatArray, below: FloatArray, above: FloatArray, out: FloatArray) -> None:
    """Fill (n, ranks, m) `out`, for (n, m) cells with that mass strictly below and above each."""
    order, width = out.shape[1], out.shape[2]
    steps, upper, tile = np.empty(order), np.empty(order), np.empty((_TILE, order))
    for j in range(order):
        steps[j] = (order - j) / (j + 1)  # This is C(K, j + 1) / C(K, j).
    for i in range(len(masses)):
        for first in range(0, width, _TILE):
            count = min(_TILE, width - first)
            for c in range(count):
                j = first + c
                _of_cell(masses[i, j], abs(below[i, j]), abs(above[i, j]), steps, upper, tile[c])
            for r in range(order):
                for c in range(count):
                    out[i, r, first + c] = tile[c, r]
