"""Weibull distributions."""

import numpy as np
from fastfgm_kernels.arrays import FloatArray

from ..numerics import special
from .base import Family
from .columns import Column, columns
from .records import RawMoments

_LARGEST_HAZARD = 1e4  # the survival function has long since underflowed, and this is finite


@columns
class WeibullFamily(Family):
    shape: Column
    scale: Column

    def _hazard(self, x: FloatArray) -> FloatArray:
        """The cumulative hazard: minus the log of the survival function."""
        with np.errstate(over="ignore"):
            return np.minimum((x / self.scale) ** self.shape, _LARGEST_HAZARD)

    def cdf(self, x: FloatArray) -> FloatArray:
        return -np.expm1(-self._hazard(x))

    def sf(self, x: FloatArray) -> FloatArray:
        return np.exp(-self._hazard(x))

    def pdf(self, x: FloatArray) -> FloatArray:
        logs = special.xlogy(self.shape - 1, x / self.scale) - (x / self.scale) ** self.shape
        return self.shape / self.scale * np.exp(logs)

    def ppf(self, q: FloatArray) -> FloatArray:
        return self.scale * (-np.log1p(-q)) ** (1 / self.shape)

    def isf(self, q: FloatArray) -> FloatArray:
        return self.scale * np.abs(np.log(q)) ** (1 / self.shape)

    def mean(self) -> Column:
        return self.scale * special.gamma(1 + 1 / self.shape)

    def excess(self, start: FloatArray) -> FloatArray:
        size_biased_sf = special.gammaincc(1 + 1 / self.shape, self._hazard(start))
        return self.mean() * size_biased_sf - start * self.sf(start)

    def raw_moments(self, j: FloatArray) -> RawMoments:
        """The minimum has twice the hazard. The paper prints it and the maximum swapped."""
        raw = special.gamma(1 + j / self.shape) * self.scale**j
        return RawMoments(raw, raw * 2 ** (-j / self.shape))
