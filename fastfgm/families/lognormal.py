"""Lognormal distributions."""

import math

import numpy as np
from fastfgm_kernels.arrays import FloatArray
from fastfgm_kernels.cpu.lognormals import lognormal_quantiles

from ..numerics import special
from .base import Family
from .columns import Column, columns
from .records import RawMoments

_LEAST_FLOAT = math.ulp(0.0)  # stands in for 0 under the logarithm
_MANY_ROWS = 10_000  # With fewer, the time that is saved would not repay loading a kernel.


@columns
class LognormalFamily(Family):
    mu: Column
    sigma: Column

    def _score(self, x: FloatArray) -> FloatArray:
        return (np.log(np.maximum(x, _LEAST_FLOAT)) - self.mu) * (1 / self.sigma)

    def cdf(self, x: FloatArray) -> FloatArray:
        return special.ndtr(self._score(x)) * (x > 0)

    def sf(self, x: FloatArray) -> FloatArray:
        z = self._score(x)
        return special.ndtr(np.negative(z, out=z), out=z)

    def pdf(self, x: FloatArray) -> FloatArray:
        z = self._score(x)
        return np.exp(-z * (z / 2 + self.sigma) - self.mu) / (self.sigma * math.sqrt(2 * math.pi))

    def ppf(self, q: FloatArray) -> FloatArray:
        return np.exp(self.mu + self.sigma * special.ndtri(q))

    def isf(self, q: FloatArray) -> FloatArray:
        return np.exp(self.mu - self.sigma * special.ndtri(q))

    def rough_isf(self, q: Column) -> Column:
        """A long book is asked for a dozen of these, which is worth the vector exponential."""
        if np.size(q) > 1 or self.size < _MANY_ROWS:
            return super().rough_isf(q)
        out, scores = np.empty((1, self.size)), -special.ndtri(np.ravel(q))
        lognormal_quantiles(self.per_row(self.mu), self.per_row(self.sigma), scores, out)
        return out.T

    def mean(self) -> Column:
        return np.exp(self.mu + self.sigma**2 / 2)

    def excess(self, start: FloatArray) -> FloatArray:
        z = self._score(start)
        return self.mean() * special.ndtr(self.sigma - z) - start * special.ndtr(-z)

    def raw_moments(self, j: FloatArray) -> RawMoments:
        """E[min ** j] = 2 E[X ** j] Φ(-j σ / √2), so the paper's quadrature is not needed."""
        raw = np.exp(j * self.mu + (j * self.sigma) ** 2 / 2)
        return RawMoments(raw, 2 * raw * special.ndtr(-j * self.sigma / math.sqrt(2)))

    def draw(self, n: int, rng: np.random.Generator) -> FloatArray:
        return rng.lognormal(self.mu, self.sigma, (self.size, n))
