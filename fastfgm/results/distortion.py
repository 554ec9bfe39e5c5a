"""A user's distortion: its checks, and how it behaves at its two ends."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from fastfgm_kernels.arrays import FloatArray

from ..errors import InputError
from ..numerics import special

_PROBES = np.concatenate([[0], special.expit(np.linspace(-30, 30, 601)), [1]])
_SLACK = 1e-12  # round-off in a formula's values
# Two tails from which a power is read. The nearer pair is for a formula that takes u from 1.
_FAR_TAILS, _NEAR_TAILS = np.array([1e-290, 1e-280]), np.array([1e-9, 1e-8])
_SAME_POWER = 1e-5  # the nearer pair gives a power to about this
_LEAST_STEP = 1e-6  # of u: a chord over less would lose too many digits


class CheckedDistortion:
    def __init__(self, given: Callable[[Any], Any]) -> None:
        if not callable(given):
            raise InputError(
                f"a distortion must be a function, such as distortions.wang(0.5), not {given!r}"
            )
        self._function = given
        try:
            takes_arrays = np.shape(self._values(_PROBES)) == _PROBES.shape
        except (TypeError, ValueError):
            takes_arrays = False
        if not takes_arrays:
            self._function = np.vectorize(given, otypes=[float])
        values = self(_PROBES)
        if abs(values[0]) > _SLACK or abs(values[-1] - 1) > _SLACK:
            raise InputError(
                f"a distortion must take 0 to 0 and 1 to 1, not to {values[0]:g} and {values[-1]:g}"
            )
        for u in _PROBES[1:][np.diff(values) < -_SLACK][:1]:
            raise InputError(f"a distortion must never fall, but this one does at {u:.6g}")

    def _values(self, u: FloatArray) -> FloatArray:
        with np.errstate(all="ignore"):
            return np.asarray(self._function(u), float)

    def __call__(self, u: FloatArray) -> FloatArray:
        values = self._values(u.ravel().clip(0, 1)).reshape(u.shape)
        for at in u[~np.isfinite(values)][:1]:
            raise InputError(f"the distortion has no finite value at {at:.6g}")
        return values

    def chords(self, upper: FloatArray, lower: FloatArray) -> FloatArray:
        """Its mean slope between two tails, or near them where they are all but the same."""
        middle, half = (upper + lower) / 2, np.abs(upper - lower) / 2
        is_short = half < _LEAST_STEP * np.minimum(middle, np.maximum(1 - middle, _LEAST_STEP**0.5))
        is_short &= np.abs(self(upper) - self(lower)) < _LEAST_STEP**0.5 * self(middle)  # no jump
        upper = np.where(is_short, np.minimum(middle * (1 + _LEAST_STEP), 1), upper)
        lower = np.where(is_short, middle * (1 - _LEAST_STEP), lower)
        return (self(upper) - self(lower)) / np.where(upper != lower, upper - lower, 1.0)

    def diverges_right(self, tail_index: float) -> bool:
        """Whether it makes the price of an endless right tail of that index infinite."""
        tails = _FAR_TAILS if self(_FAR_TAILS).all() else _NEAR_TAILS
        return _diverges(tails, self(tails), tail_index)

    def diverges_left(self, tail_index: float) -> bool:
        return _diverges(_NEAR_TAILS, 1 - self(1 - _NEAR_TAILS), tail_index)


def _diverges(tails: FloatArray, weights: FloatArray, index: float) -> bool:
    """∫ (x ** -index) ** power dx does unless the product is above 1. A jump has the power 0."""
    if weights.min() <= 0:
        return False
    power = math.log(weights[1] / weights[0]) / math.log(tails[1] / tails[0])
    return power < _SAME_POWER or power * index <= 1 + _SAME_POWER
