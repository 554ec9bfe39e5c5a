"""Exponential distributions (the paper's Section 4.1)."""

import numpy as np
from fastfgm_kernels.arrays import FloatArray

from ..numerics import special
from .base import Family
from .columns import Column, columns
from .records import RawMoments


@columns
class ExponentialFamily(Family):
    rate: Column

    def cdf(self, x: FloatArray) -> FloatArray:
        return -np.expm1(-self.rate * x)

    def sf(self, x: FloatArray) -> FloatArray:
        return np.exp(-self.rate * x)

    def pdf(self, x: FloatArray) -> FloatArray:
        return self.rate * self.sf(x)

    def ppf(self, q: FloatArray) -> FloatArray:
        return np.log1p(-q) / -self.rate

    def isf(self, q: FloatArray) -> FloatArray:
        return np.log(q) / -self.rate

    def mean(self) -> Column:
        return 1 / self.rate

    def excess(self, start: FloatArray) -> FloatArray:
        return self.sf(start) / self.rate

    def raw_moments(self, j: FloatArray) -> RawMoments:
        """The minimum is exponential at twice the rate."""
        raw = special.gamma(j + 1) / self.rate**j
        return RawMoments(raw, raw / 2**j)
