"""The tail index of a distribution that does not state one."""

import math
from collections.abc import Callable

import numpy as np
from fastfgm_kernels.arrays import FloatArray

from .columns import Column

_STEP = 1e3
_FAR_OUT = np.array([[1e9, 1e12, 1e15]])  # times a scale; terms of lower order are gone by then
_STRAIGHT = 2e-3  # two slopes that agree this well, relatively, are those of a power law
_DIGITS = 6  # as many as the slope is good to, so that an index of 2 is not read as just over 2


def power_of_decay(
    log_function: Callable[[FloatArray], FloatArray], scale: Column, less: int = 0
) -> FloatArray:
    """(n, 1): the p for which a function falls as x ** -(p + less), or `inf` if it falls faster."""
    with np.errstate(all="ignore"):
        powers = -np.diff(log_function(scale * _FAR_OUT), axis=1) / math.log(_STEP) - less
        near, far = powers[:, :1], powers[:, 1:]
        return np.where(np.abs(far - near) < _STRAIGHT * far, np.round(far, _DIGITS), math.inf)
