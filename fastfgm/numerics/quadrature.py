"""Adaptive Gauss-Lobatto quadrature of many functions at once.

SciPy's routines take one integrand and one interval at a time, and a book has millions of cells.
Here each interval gets Lobatto's rule of five points. Its difference from Simpson's rule, and a
null rule of odd order, estimate the error. The intervals that fail are split together.
"""

import math
from collections.abc import Callable
from typing import TypeAlias

import numpy as np
from fastfgm_kernels.arrays import TINY, BoolArray, FloatArray, IntArray

Integrand: TypeAlias = Callable[[IntArray, FloatArray], FloatArray]
"""Maps K row numbers and (K, m) points to (components, K, m) values."""

_SIDE = math.sqrt(3 / 7)
_END = 1 - 1e-11  # This keeps the outer nodes clear of an atom at an interval's end.
_NODES = (1 + np.array([-_END, -_SIDE, 0, _SIDE, _END])) / 2
_LOBATTO = np.array([9, 49, 64, 49, 9]) / 180
_SIMPSON = np.array([1, 0, 4, 0, 1]) / 6
# This null rule sees the jumps that the two even rules agree on.
_ODD_NULL = np.array([-1, 1 / _SIDE, 0, -1 / _SIDE, 1])
_RULES = np.stack([_LOBATTO, _LOBATTO - _SIMPSON, _ODD_NULL])
# The odd rule's tolerance is so many times rtol, so that a jump fails it and a smooth cubic passes.
_ODD_WEIGHT = 50

# A rough interval is cut into so many parts, since few rounds of many points suit NumPy.
_SPLIT = 8
_MOST_ROUNDS = 120  # 8 ** 120 is 1e108, which is enough to close in on a singularity at 0.
# A function that needs this many times its first intervals, and so many more, is taken to be noise.
_MOST_GROWTH, _SPARE_INTERVALS = 16, 400_000
_NARROWEST = 1e-290  # The nodes of a narrower interval's parts would be subnormal.
_PLACE_ROUND_OFF = 1e-15  # This is the relative round-off in a node's position.
_VALUE_ROUND_OFF = 1e-14  # This is that in a value or a sum.
# A length may be so many times its first interval, which takes 664 doublings.
_WIDEST_RANGE = 1e200


def integrate(
    function: Integrand,
    rows: IntArray,
    left: FloatArray,
    width: FloatArray,
    owner: IntArray,
    *,
    rtol: float = 1e-6,
    atol: float = 0.0,
) -> FloatArray:
    """(components, owners): integrals over intervals by Lobatto's rule, summed by `owner`.

    `rtol` applies to Simpson's rule, so the result is far closer where the function is smooth.
    """
    count, budget = int(owner.max()) + 1, _MOST_GROWTH * len(left) + _SPARE_INTERVALS
    total = np.zeros(1)

    def by_owner(values: FloatArray) -> FloatArray:
        return np.array([np.bincount(owner, component, count) for component in values])

    for rounds in range(1, _MOST_ROUNDS + 1):
        values = function(rows, left[:, None] + width[:, None] * _NODES)
        mean, even, odd = (_RULES @ values.reshape(-1, len(_NODES)).T).reshape(3, len(values), -1)
        change = np.abs(values[..., 4] - values[..., 2]) + np.abs(values[..., 2] - values[..., 0])
        error = np.maximum(np.abs(even), (_ODD_WEIGHT * rtol) * np.abs(odd))
        allowed = change * (rtol + _PLACE_ROUND_OFF * np.abs(left) / width)
        parts, rough = mean * width, error > allowed + _VALUE_ROUND_OFF * np.abs(mean) + atol
        if rough.any():
            rough &= error * width > _VALUE_ROUND_OFF * np.abs(total + by_owner(parts))[:, owner]
        rough = rough.any(axis=0) & (width > _NARROWEST)
        if rounds == _MOST_ROUNDS or not 0 < _SPLIT * rough.sum() < budget:
            break
        total = total + by_owner(np.where(rough, 0.0, parts))
        left = (left[rough, None] + width[rough, None] * (np.arange(_SPLIT) / _SPLIT)).ravel()
        rows, owner = np.repeat(rows[rough], _SPLIT), np.repeat(owner[rough], _SPLIT)
        width = np.repeat(width[rough] / _SPLIT, _SPLIT)
    return total + by_owner(parts)


def integrate_outward(
    function: Integrand, start: FloatArray, end: FloatArray, scale: FloatArray, endless: BoolArray
) -> FloatArray:
    """(components, rows): one integral a row, on intervals that double from `scale` at `start`.

    Where `endless`, the function is taken to go on past `end` as a power of its argument.
    """
    length, rows = np.abs(end - start), np.arange(len(start))
    scale = np.maximum(np.minimum(scale, length), np.maximum(length / _WIDEST_RANGE, TINY))
    counts = np.ceil(np.log2(length / scale + 1)).astype(int).clip(1)
    owner = np.repeat(rows, counts)
    step = np.arange(len(owner)) - np.repeat(np.cumsum(counts) - counts, counts)
    near = scale[owner] * (2.0**step - 1)
    far = np.minimum(2 * near + scale[owner], length[owner])
    left = start[owner] + np.where((end >= start)[owner], near, -far)
    total = integrate(function, owner, left, np.maximum(far - near, TINY), owner)
    if endless.any():
        rows = rows[endless]
        half, last = np.moveaxis(function(rows, end[rows, None] * np.array([0.5, 1])), -1, 0)
        with np.errstate(all="ignore"):
            rest = last * end[rows] / (np.log2(half / last) - 1)
        total[:, rows] += np.where(np.isfinite(rest) & (rest * last > 0), rest, 0)
    return total
