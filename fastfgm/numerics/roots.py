"""Inverting many monotone functions at once."""

from collections.abc import Callable

import numpy as np
from fastfgm_kernels.arrays import BoolArray, FloatArray, IntArray

from .tolerances import HUGE


def first_true(
    test: Callable[[FloatArray], BoolArray], low: FloatArray, high: FloatArray
) -> FloatArray:
    """The least float from `low` to `high` at which a monotone test holds.

    Floats of one sign are ordered as their bit patterns are, so bisecting those ends in 64 steps at
    any scale.
    """
    if (low < 0).any():  # the test at 0 tells which sign to search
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
