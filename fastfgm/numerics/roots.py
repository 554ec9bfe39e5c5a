"""Inverting many monotone functions at once."""

from collections.abc import Callable

import numpy as np
from fastfgm_kernels.arrays import BoolArray, FloatArray

from .tolerances import HUGE


def first_true(
    test: Callable[[FloatArray], BoolArray], low: FloatArray, high: FloatArray
) -> FloatArray:
    """The least float from `low` to `high` at which a monotone test holds.

    Both must be 0 or more. Such floats are ordered as their bit patterns are, so bisecting those
    ends in 64 steps at any scale.
    """
    fails, holds = (low + 0.0).view(np.int64) - 1, np.minimum(high, HUGE).view(np.int64)
    while (holds - fails > 1).any():
        middle = fails + (holds - fails + 1) // 2
        with np.errstate(all="ignore"):
            passed = test(middle.view(float))
        fails = np.where(passed, fails, np.minimum(middle, holds - 1))
        holds = np.where(passed, middle, holds)
    return np.asarray(holds.view(float))
