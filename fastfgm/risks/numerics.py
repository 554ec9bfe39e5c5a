"""Quadrature, inversion and common divisors, each over many functions or values at once.

SciPy's routines take one integrand and one interval at a time; a book has millions of cells.
"""

import math
from collections.abc import Callable
from fractions import Fraction
from typing import TypeAlias

import numpy as np
from fastfgm_kernels.protocol import Array

Integrand: TypeAlias = Callable[[Array, Array], Array]
"""Maps K row numbers and (K, m) points to (components, K, m) values."""

SNAP = 2e-15  # two amounts this close, relatively, are one amount
_SIDE = math.sqrt(3 / 7)
_NODES = (1 + np.array([-1 + 1e-11, -_SIDE, 0, _SIDE, 1 - 1e-11])) / 2  # clear of atoms at the ends
_LOBATTO = np.array([9, 49, 64, 49, 9]) / 180
# The rule, its difference from Simpson's, and an odd null rule for jumps that this would miss.
_RULES = np.stack(
    [_LOBATTO, _LOBATTO - np.array([1, 0, 4, 0, 1]) / 6, [-1, 1 / _SIDE, 0, -1 / _SIDE, 1]], axis=1
)


def integrate(
    function: Integrand,
    rows: Array,
    left: Array,
    width: Array,
    owner: Array,
    *,
    rtol: float = 1e-6,
    floor: float = 0.0,
) -> Array:
    """Integrals over intervals, summed by `owner`. Intervals that look rough are split in eight.

    `rtol` applies to Simpson's rule, so the result is far closer where the function is smooth.
    """
    count, budget = int(owner.max()) + 1, 16 * len(left) + 400_000
    total: Array = np.zeros(1)

    def gather(values: Array) -> Array:
        return np.array([np.bincount(owner, part, count) for part in values])

    for depth in range(120):
        values = function(rows, left[:, None] + width[:, None] * _NODES)
        mean, even, odd = (_RULES.T @ values.reshape(-1, 5).T).reshape(3, len(values), -1)
        spread = np.abs(values[..., 4] - values[..., 2]) + np.abs(values[..., 2] - values[..., 0])
        error = np.maximum(np.abs(even), (50 * rtol) * np.abs(odd))
        allowed = spread * (rtol + 1e-15 * np.abs(left) / width) + 1e-14 * np.abs(mean) + floor
        parts, rough = mean * width, error > allowed
        if rough.any():
            rough &= error * width > 1e-14 * np.abs(total + gather(parts))[:, owner]
        rough = rough.any(axis=0) & (width > 1e-290)
        if depth == 119 or not 0 < 8 * rough.sum() < budget:
            break
        total = total + gather(np.where(rough, 0.0, parts))
        left = (left[rough, None] + width[rough, None] * (np.arange(8) / 8)).ravel()
        rows, owner, width = (np.repeat(a[rough], 8) for a in (rows, owner, width / 8))
    return np.add(total, gather(parts))


def integrate_outward(
    function: Integrand, start: Array, end: Array, scale: Array, endless: Array
) -> Array:
    """One integral a row, on intervals that double in width away from `start`.

    Where `endless`, the function is taken to go on past `end` as a power of its argument.
    """
    length, rows = np.abs(end - start), np.arange(len(start))
    scale = np.maximum(np.minimum(scale, length), np.maximum(length * 1e-200, 1e-300))
    counts = np.ceil(np.log2(length / scale + 1)).astype(int).clip(1)
    owner = np.repeat(rows, counts)
    step = np.arange(len(owner)) - np.repeat(np.cumsum(counts) - counts, counts)
    near = scale[owner] * (2.0**step - 1)
    far = np.minimum(2 * near + scale[owner], length[owner])
    left = start[owner] + np.where((end >= start)[owner], near, -far)
    total = integrate(function, owner, left, np.maximum(far - near, 1e-300), owner)
    if endless.any():
        rows = rows[endless]
        half, last = np.moveaxis(function(rows, end[rows, None] * np.array([0.5, 1])), -1, 0)
        with np.errstate(all="ignore"):
            rest = last * end[rows] / (np.log2(half / last) - 1)
        total[:, rows] += np.where(np.isfinite(rest) & (rest > 0), rest, 0)
    return total


def first_true(test: Callable[[Array], Array], low: Array, high: Array) -> Array:
    """The least float from `low` to `high`, both 0 or more, at which a monotone test holds."""
    a, b = (low + 0.0).view(np.int64) - 1, np.minimum(high, 1e300).view(np.int64)
    while (b - a > 1).any():  # such floats are ordered as their bit patterns are
        middle = a + (b - a + 1) // 2
        with np.errstate(all="ignore"):
            holds = test(middle.view(float))
        a, b = np.where(holds, a, np.minimum(middle, b - 1)), np.where(holds, middle, b)
    return b.view(float)


def common_span(amounts: Array) -> float | None:
    """The largest span of which all amounts are multiples: 0 if all are 0, None if none is."""
    values = np.unique(amounts[amounts > 0])
    if len(values) < 2:
        return float(values.sum())
    for digits in range(-math.floor(math.log10(values[-1])), 12 - int(math.log10(values[-1]))):
        scaled = values * 10.0**digits if digits >= 0 else values / 10.0**-digits
        whole = np.rint(scaled)
        if (np.abs(scaled - whole) <= 4 * SNAP * scaled[-1]).all() and whole[0]:
            return float(int(np.gcd.reduce(whole.astype(np.int64))) * Fraction(10) ** -digits)
    span = float(values[0])
    while values[-1] / span < 1e9:  # thirds, binary fractions and the like
        scaled = values / span
        off = scaled[np.abs(scaled - np.rint(scaled)) > 4 * SNAP * scaled]
        if not len(off):
            return span
        parts = Fraction(off[0]).limit_denominator(100_000)
        if abs(parts - off[0]) > 4 * SNAP * off[0]:
            break
        span /= parts.denominator
    return None
