"""The least x at which a rising test first holds, for many tests at once.

That is how a quantile is found from a cdf alone. A cdf may jump or be flat, which defeats Newton's
method and the secant, so the root is found by bisection over the floats themselves.
"""

import math
from collections.abc import Callable, Sequence

import numpy as np
from fastfgm_kernels.arrays import BoolArray, FloatArray, IntArray

from .tolerances import HUGE

_LEAST_STEP = 0.1  # A step is at least this part of the distance so far.


def first_true(
    test: Callable[[FloatArray], BoolArray], low: FloatArray, high: FloatArray
) -> FloatArray:
    """The least float from `low` to `high` at which a monotone test holds.

    Floats of one sign are ordered as their bit patterns are, so bisecting those ends in 64 steps at
    any scale.
    """
    if (low < 0).any():  # The test at 0 tells on which side of it to search.
        with np.errstate(all="ignore"):
            is_negative = (low < 0) & ((high <= 0) | test(np.zeros(low.shape)))
        low = np.where(is_negative, np.maximum(low, -HUGE), np.maximum(low, 0))
        high = np.where(is_negative, np.minimum(high, 0), high)
    fails, holds = _place(low) - 1, _place(np.minimum(high, HUGE))
    while (holds - fails > 1).any():
        middle = fails + (holds - fails + 1) // 2
        with np.errstate(all="ignore"):
            passed = test(_float_at(middle))
        fails = np.where(passed, fails, np.minimum(middle, holds - 1))
        holds = np.where(passed, middle, holds)
    return _float_at(holds)


def _place(x: FloatArray) -> IntArray:
    """How many floats x lies above 0."""
    return np.asarray(np.where(x < 0, -1, 1) * np.abs(x + 0.0).view(np.int64))


def _float_at(place: IntArray) -> FloatArray:
    return np.asarray(np.copysign(np.abs(place).view(float), place))


def next_distance(distances: Sequence[float], tails: Sequence[float], goal: float) -> float:
    """Twice as far as the last, or less if an exponential tail would pass `goal` sooner."""
    last = distances[-1]
    if len(tails) < 2 or not 0 < tails[-1] < tails[-2]:
        return 2 * last
    rate = math.log(tails[-2] / tails[-1]) / (last - distances[-2])
    return last + min(last, max(math.log(tails[-1] / goal) / rate, _LEAST_STEP * last))
