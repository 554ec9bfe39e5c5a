"""Gamma distributions."""

import math
from functools import lru_cache

import numpy as np
from fastfgm_kernels.arrays import FloatArray

from ..numerics import special
from ..numerics.interpolation import EvenTable
from .base import Family
from .columns import Column, columns
from .records import RawMoments

# SciPy's series for the cdf stops short from this shape, this many standard deviations down.
_LARGE_SHAPE, _FAR_BELOW = 1e5, 4

_MANY_SHAPES = 256  # With fewer, a table of quantiles would cost more than it saves.
# The table is of their logs, by the log of the shape. Its step and stencil leave 1e-13 of a
# quantile.
_SHAPE_STEP, _EACH_SIDE = 1 / 16, 6
_LEAST_SHAPE = 0.1  # Under it, a quantile far down the left tail underflows.
_KEPT_NODES = 4096  # That is enough for all shapes at the levels of twenty calls.


@lru_cache(maxsize=_KEPT_NODES)
def _log_quantiles(node: int, tails: bytes) -> FloatArray:
    return np.log(special.gammainccinv(math.exp(node * _SHAPE_STEP), np.frombuffer(tails)))


def _interpolated_isf(shapes: FloatArray, tails: FloatArray) -> FloatArray:
    """(shapes, tails), at a scale of 1."""
    places, key = np.log(shapes) / _SHAPE_STEP, np.asarray(tails, float).tobytes()
    first, last = math.floor(places.min()) - _EACH_SIDE, math.ceil(places.max()) + _EACH_SIDE
    logs = np.array([_log_quantiles(node, key) for node in range(first, last + 1)])
    return np.exp(EvenTable(first, last, 1.0).interpolated(logs, places, _EACH_SIDE))


@columns
class GammaFamily(Family):
    shape: Column
    scale: Column

    def _mended(self, values: FloatArray, x: FloatArray, is_cdf: bool) -> FloatArray:
        """With Temme's uniform expansion in the lower tail of a large shape (DLMF 8.12)."""
        if np.max(self.shape) < _LARGE_SHAPE:
            return values
        a, gap = np.broadcast_arrays(self.shape, x / self.scale / self.shape - 1)
        # Under half of the mean, the cdf underflows anyway.
        far = (a >= _LARGE_SHAPE) & (gap * np.sqrt(a) < -_FAR_BELOW) & (gap > -0.5)
        a, gap = a[far], gap[far]
        eta = -np.sqrt(2 * (gap - np.log1p(gap)))
        rest = (1 / gap - 1 / eta - (1 / 540 + eta / 288) / a) / np.sqrt(2 * np.pi * a)
        cdf = np.abs(special.ndtr(eta * np.sqrt(a)) - rest * np.exp(-a * eta**2 / 2))
        values[far] = cdf if is_cdf else 1 - cdf
        return values

    def cdf(self, x: FloatArray) -> FloatArray:
        return self._mended(special.gammainc(self.shape, x / self.scale), x, is_cdf=True)

    def sf(self, x: FloatArray) -> FloatArray:
        return self._mended(special.gammaincc(self.shape, x / self.scale), x, is_cdf=False)

    def pdf(self, x: FloatArray) -> FloatArray:
        y = x / self.scale
        logs = special.xlogy(self.shape - 1, y) - y - special.gammaln(self.shape)
        return np.exp(logs) / self.scale

    def ppf(self, q: FloatArray) -> FloatArray:
        return special.gammaincinv(self.shape, q) * self.scale

    def isf(self, q: FloatArray) -> FloatArray:
        """Many rows at the same levels are read from a table, at a fiftieth of SciPy's time."""
        shapes = np.ravel(self.shape)
        is_tabulated = len(shapes) >= _MANY_SHAPES and len(q) == 1 and 0 < q.min() <= q.max() < 1
        if is_tabulated and _LEAST_SHAPE <= shapes.min() <= shapes.max() <= _LARGE_SHAPE:
            return _interpolated_isf(shapes, q[0]) * self.scale
        return special.gammainccinv(self.shape, q) * self.scale

    def mean(self) -> Column:
        return self.shape * self.scale

    def excess(self, start: FloatArray) -> FloatArray:
        size_biased_sf = special.gammaincc(self.shape + 1, start / self.scale)
        return self.mean() * size_biased_sf - start * self.sf(start)

    def raw_moments(self, j: FloatArray) -> RawMoments:
        raw = special.poch(self.shape, j) * self.scale**j
        return RawMoments(raw, 2 * raw * special.betainc(self.shape + j, self.shape, 0.5))

    def draw(self, n: int, rng: np.random.Generator) -> FloatArray:
        return rng.gamma(self.shape, self.scale, (self.size, n))
