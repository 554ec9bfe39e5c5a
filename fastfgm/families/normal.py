"""Normal distributions."""

import math

import numpy as np
from fastfgm_kernels.arrays import FloatArray

from ..numerics import special
from .base import Family
from .columns import Column, columns
from .records import Interval


def _density(z: FloatArray) -> FloatArray:
    return np.asarray(np.exp(-z * z / 2) / math.sqrt(2 * math.pi))


def _moments_of_the_maximum(m: int) -> FloatArray:
    """Orders 0..m, for two standard normals, by parts. An even one is that of a single normal."""
    moments = np.ones(m + 1)
    for j in range(1, m + 1):
        at_ties = moments[j - 1] / math.sqrt(math.pi * 2.0 ** (j - 1)) if j % 2 else 0.0
        moments[j] = (j - 1) * moments[j - 2] + at_ties
    return moments


@columns
class NormalFamily(Family):
    loc: Column
    scale: Column

    def _score(self, x: FloatArray) -> FloatArray:
        return (x - self.loc) / self.scale

    def cdf(self, x: FloatArray) -> FloatArray:
        return special.ndtr(self._score(x))

    def sf(self, x: FloatArray) -> FloatArray:
        return special.ndtr(-self._score(x))

    def pdf(self, x: FloatArray) -> FloatArray:
        return _density(self._score(x)) / self.scale

    def ppf(self, q: FloatArray) -> FloatArray:
        return self.loc + self.scale * special.ndtri(q)

    def isf(self, q: FloatArray) -> FloatArray:
        return self.loc - self.scale * special.ndtri(q)

    def support(self) -> Interval:
        return Interval(-math.inf, math.inf)

    def mean(self) -> Column:
        return self.loc

    def excess(self, start: FloatArray) -> FloatArray:
        z = self._score(start)
        return self.scale * (_density(z) - z * special.ndtr(-z))

    def rank_moments(self, m: int) -> FloatArray:
        j = np.arange(m + 1)
        of_maximum = self.per_row(self.scale)[:, None] ** j * _moments_of_the_maximum(m)
        return np.stack([of_maximum * (-1.0) ** j, of_maximum], axis=1)

    def draw(self, n: int, rng: np.random.Generator) -> FloatArray:
        return rng.normal(self.loc, self.scale, (self.size, n))

    def __repr__(self) -> str:
        return f"norm(loc={self.loc!r}, scale={self.scale!r})"
