"""The exponential distribution."""

from typing import Any

import numpy as np
from fastfgm_kernels.protocol import Array
from scipy import special

from .. import checks
from .base import Risk


class Exponential(Risk):
    """The exponential distribution with mean 1 / rate."""

    _fields = ("rate",)
    rate: float

    def __init__(self, rate: float) -> None:
        self.__dict__["rate"] = checks.positive(rate, "rate")

    def _cdf(self, x: Array) -> Array:
        return np.negative(np.expm1(-self.rate * x))

    def _sf(self, x: Array) -> Array:
        return np.exp(-self.rate * x)

    def _pdf(self, x: Array) -> Array:
        return self.rate * self._sf(x)

    def _ppf(self, q: Array) -> Array:
        return np.log1p(-q) / -self.rate

    def _isf(self, q: Array) -> Array:
        return np.log(q) / -self.rate

    def _mean(self) -> Any:
        return 1 / self.rate

    def _excess(self, start: Array) -> Array:
        return self._sf(start) / self.rate

    def _raw_orders(self, j: Array) -> tuple[Array, Array]:
        raw = special.gamma(j + 1) / self.rate**j
        return raw, raw / 2**j

    def _shapes(self) -> tuple[Array, float]:
        return np.ones(1), self.rate
