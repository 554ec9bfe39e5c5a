"""The gamma distribution."""

from typing import Any

import numpy as np
from fastfgm_kernels.protocol import Array
from scipy import special

from .moments import mean_and_variance
from .shape_scale import ShapeScale


class Gamma(ShapeScale):
    """The gamma distribution with mean shape * scale. A whole shape makes it an Erlang."""

    @classmethod
    def from_moments(cls, mean: float, variance: float) -> "Gamma":
        """The gamma distribution with this mean and variance."""
        mean, ratio = mean_and_variance(mean, variance)
        shape = 1 / ratio
        whole = abs(shape - round(shape)) < 1e-15 * shape
        return cls(float(round(shape)) if whole else shape, mean * ratio)

    def _mended(self, values: Array, x: Array, flip: float) -> Array:
        """SciPy's series stops short in the lower tail of a large shape; Temme's formula holds."""
        if np.max(self.shape) < 1e5:
            return values
        a, gap = np.broadcast_arrays(self.shape, x / self.scale / self.shape - 1)
        far = (a >= 1e5) & (gap * np.sqrt(a) < -4) & (gap > -0.5)
        a, gap = a[far], gap[far]
        eta = -np.sqrt(2 * (gap - np.log1p(gap)))
        rest = (1 / gap - 1 / eta - (1 / 540 + eta / 288) / a) / np.sqrt(2 * np.pi * a)
        values[far] = np.abs(
            flip - (special.ndtr(eta * np.sqrt(a)) - rest * np.exp(-a * eta**2 / 2))
        )
        return values

    def _cdf(self, x: Array) -> Any:
        return self._mended(special.gammainc(self.shape, x / self.scale), x, 0.0)

    def _sf(self, x: Array) -> Any:
        return self._mended(special.gammaincc(self.shape, x / self.scale), x, 1.0)

    def _pdf(self, x: Array) -> Any:
        y = x / self.scale
        logs = special.xlogy(self.shape - 1, y) - y - special.gammaln(self.shape)
        return np.exp(logs) / self.scale

    def _ppf(self, q: Array) -> Any:
        return special.gammaincinv(self.shape, q) * self.scale

    def _isf(self, q: Array) -> Any:
        return special.gammainccinv(self.shape, q) * self.scale

    def _mean(self) -> Any:
        return self.shape * self.scale

    def _excess(self, start: Array) -> Any:
        tilted = special.gammaincc(self.shape + 1, start / self.scale)
        return self._mean() * tilted - start * self._sf(start)

    def _raw_orders(self, j: Array) -> tuple[Array, Array]:
        raw = special.poch(self.shape, j) * self.scale**j
        return raw, 2 * raw * special.betainc(self.shape + j, self.shape, 0.5)

    def _shapes(self) -> tuple[Array, float] | None:
        if not self.shape.is_integer() or self.shape > 4e6:
            return None
        weights = np.zeros(int(self.shape))
        weights[-1] = 1.0
        return weights, 1 / self.scale

    def _draw(self, n: int, rng: np.random.Generator) -> Array:
        return rng.gamma(self.shape, self.scale, (self._size, n))
