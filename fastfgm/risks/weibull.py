"""The Weibull distribution."""

import math
from typing import Any

import numpy as np
from fastfgm_kernels.protocol import Array
from scipy import special

from ..errors import InputError
from .moments import mean_and_variance
from .shape_scale import ShapeScale

SQUARED_CV_RANGE = 1e-8, 1e40  # within which the shape can be solved for in double precision


class Weibull(ShapeScale):
    """The distribution with survival function exp(-(x / scale) ** shape)."""

    @classmethod
    def from_moments(cls, mean: float, variance: float) -> "Weibull":
        """The Weibull distribution with this mean and variance."""
        from scipy.optimize import brentq

        mean, ratio = mean_and_variance(mean, variance)
        if not SQUARED_CV_RANGE[0] <= ratio <= SQUARED_CV_RANGE[1]:
            raise InputError("a Weibull's standard deviation must be 1e-4 to 1e20 times its mean")

        def gap(power: float) -> float:
            return math.lgamma(1 + 2 * power) - 2 * math.lgamma(1 + power) - math.log1p(ratio)

        power = brentq(gap, 1e-5, 100, xtol=1e-18, rtol=1e-15)
        return cls(1 / power, mean / math.gamma(1 + power))

    def _hazard(self, x: Array) -> Any:
        with np.errstate(over="ignore"):
            return np.minimum((x / self.scale) ** self.shape, 1e4)

    def _cdf(self, x: Array) -> Any:
        return -np.expm1(-self._hazard(x))

    def _sf(self, x: Array) -> Any:
        return np.exp(-self._hazard(x))

    def _pdf(self, x: Array) -> Any:
        logs = special.xlogy(self.shape - 1, x / self.scale) - (x / self.scale) ** self.shape
        return self.shape / self.scale * np.exp(logs)

    def _ppf(self, q: Array) -> Any:
        return self.scale * (-np.log1p(-q)) ** (1 / self.shape)

    def _isf(self, q: Array) -> Any:
        return self.scale * np.abs(np.log(q)) ** (1 / self.shape)

    def _mean(self) -> Any:
        return self.scale * special.gamma(1 + 1 / self.shape)

    def _excess(self, start: Array) -> Any:
        tilted = special.gammaincc(1 + 1 / self.shape, self._hazard(start))
        return self._mean() * tilted - start * self._sf(start)

    def _raw_orders(self, j: Array) -> tuple[Array, Array]:
        raw = special.gamma(1 + j / self.shape) * self.scale**j
        return raw, raw * 2 ** (-j / self.shape)

    def _shapes(self) -> tuple[Array, float] | None:
        return (np.ones(1), 1 / self.scale) if self.shape == 1 else None
