"""The lognormal distribution."""

import math
from typing import Any

import numpy as np
from fastfgm_kernels.protocol import Array
from scipy import special

from .. import checks
from .base import Risk
from .moments import mean_and_variance

LARGEST_MU, LARGEST_SIGMA = 200.0, 20.0  # past these, quantiles and moments overflow


class Lognormal(Risk):
    """exp(Z), where Z is normal with mean `mu` and standard deviation `sigma`."""

    _fields = ("mu", "sigma")
    mu: float
    sigma: float

    def __init__(self, mu: float, sigma: float) -> None:
        own = self.__dict__
        own["mu"] = checks.number(
            mu, "mu, the mean of the loss's logarithm,", -LARGEST_MU, LARGEST_MU
        )
        own["sigma"] = checks.positive(sigma, "sigma")
        if sigma > LARGEST_SIGMA:
            checks.number(
                sigma, "sigma, the standard deviation of the loss's logarithm,", 0, LARGEST_SIGMA
            )

    @classmethod
    def from_moments(cls, mean: float, variance: float) -> "Lognormal":
        """The lognormal distribution with this mean and variance."""
        mean, ratio = mean_and_variance(mean, variance)
        spread = math.log1p(ratio)
        return cls(math.log(mean) - spread / 2, math.sqrt(spread))

    def _score(self, x: Array) -> Any:
        return (np.log(np.maximum(x, 5e-324)) - self.mu) * (1 / self.sigma)

    def _cdf(self, x: Array) -> Any:
        return special.ndtr(self._score(x)) * (x > 0)

    def _sf(self, x: Array) -> Any:
        z = self._score(x)
        return special.ndtr(np.negative(z, out=z), out=z)

    def _pdf(self, x: Array) -> Any:
        z = self._score(x)
        return np.exp(-z * (z / 2 + self.sigma) - self.mu) / (self.sigma * math.sqrt(2 * math.pi))

    def _ppf(self, q: Array) -> Any:
        return np.exp(self.mu + self.sigma * special.ndtri(q))

    def _isf(self, q: Array) -> Any:
        return np.exp(self.mu - self.sigma * special.ndtri(q))

    def _mean(self) -> Any:
        return np.exp(self.mu + self.sigma**2 / 2)

    def _excess(self, start: Array) -> Any:
        z = self._score(start)
        return self._mean() * special.ndtr(self.sigma - z) - start * special.ndtr(-z)

    def _raw_orders(self, j: Array) -> tuple[Array, Array]:
        raw = np.exp(j * self.mu + (j * self.sigma) ** 2 / 2)
        return raw, 2 * raw * special.ndtr(-j * self.sigma / math.sqrt(2))

    def _draw(self, n: int, rng: np.random.Generator) -> Array:
        return rng.lognormal(self.mu, self.sigma, (self._size, n))
