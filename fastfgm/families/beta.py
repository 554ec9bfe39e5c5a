"""Beta distributions on (0, scale)."""

import numpy as np
from fastfgm_kernels.arrays import TINY, FloatArray

from ..numerics import special
from .base import Family
from .columns import Column, columns
from .records import Interval


@columns
class BetaFamily(Family):
    a: Column
    b: Column
    scale: Column

    def _part(self, x: FloatArray) -> FloatArray:
        return np.asarray(np.minimum(x / self.scale, 1))

    def cdf(self, x: FloatArray) -> FloatArray:
        return special.betainc(self.a, self.b, self._part(x))

    def sf(self, x: FloatArray) -> FloatArray:
        return _upper_tail(self.a, self.b, self._part(x))

    def pdf(self, x: FloatArray) -> FloatArray:
        """In place where it can be, since an event table asks for millions of values."""
        logs = x / -self.scale
        is_outside = logs <= -1
        logs[is_outside] = 0.0
        logs = np.log1p(logs, out=logs) * (self.b - 1)
        logs += np.log(np.maximum(x, TINY)) * (self.a - 1)
        logs -= special.betaln(self.a, self.b) + self.a * np.log(self.scale)
        return np.asarray(np.exp(logs, out=np.zeros(logs.shape), where=~is_outside))

    def support(self) -> Interval:
        return Interval(0.0, self.scale)

    def extent(self, least_mass: float) -> Interval:
        return self.support()

    def mean(self) -> Column:
        return self.scale * self.a / (self.a + self.b)

    def excess(self, start: FloatArray) -> FloatArray:
        size_biased_sf = _upper_tail(self.a + 1, self.b, self._part(start))
        return np.asarray(np.maximum(self.mean() * size_biased_sf - start * self.sf(start), 0))

    def draw(self, n: int, rng: np.random.Generator) -> FloatArray:
        return rng.beta(self.a, self.b, (self.size, n)) * self.scale


def _upper_tail(a: Column, b: Column, part: FloatArray) -> FloatArray:
    """From the side that keeps its digits. SciPy's own complement is ten times as slow."""
    is_low = part * (a + b) < a
    tail = special.betainc(
        np.where(is_low, a, b), np.where(is_low, b, a), np.where(is_low, part, 1 - part)
    )
    return np.where(is_low, 1 - tail, tail)
