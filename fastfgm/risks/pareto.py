"""The Pareto IV distribution."""

import copy
import math
from typing import Any

import numpy as np
from fastfgm_kernels.protocol import Array
from scipy import special

from .. import checks
from .base import Risk


class ParetoIV(Risk):
    """The distribution with survival function (1 + ((x - mu) / sigma) ** (1 / gamma)) ** -alpha.

    gamma = 1 gives the Lomax, alpha = 1 the log-logistic, mu = 0 the Burr XII, and gamma = 1 with
    mu = sigma the classical Pareto. Moments exist below the order alpha / gamma.
    """

    _fields = ("alpha", "sigma", "gamma", "mu")
    alpha: float
    sigma: float
    gamma: float
    mu: float

    def __init__(self, alpha: float, sigma: float, gamma: float = 1.0, mu: float = 0.0) -> None:
        self.__dict__.update(
            alpha=checks.positive(alpha, "alpha"),
            sigma=checks.positive(sigma, "sigma"),
            gamma=checks.positive(gamma, "gamma"),
            mu=checks.number(mu, "mu", 0),
        )

    def _log_odds(self, x: Array) -> Any:
        with np.errstate(divide="ignore"):
            return np.log(np.maximum(x - self.mu, 0) / self.sigma) / self.gamma

    def _hazard(self, x: Array) -> Any:
        return self.alpha * np.logaddexp(0, self._log_odds(x))

    def _cdf(self, x: Array) -> Any:
        return -np.expm1(-self._hazard(x))

    def _sf(self, x: Array) -> Any:
        return np.exp(-self._hazard(x))

    def _pdf(self, x: Array) -> Any:
        power = special.xlogy(1 / self.gamma - 1, np.maximum(x - self.mu, 0) / self.sigma)
        logs = power - self._hazard(x) * (1 + 1 / self.alpha)
        return self.alpha / (self.gamma * self.sigma) * np.exp(logs)

    def _at_hazard(self, hazard: Array) -> Any:
        y = hazard / self.alpha
        with np.errstate(over="ignore"):
            return self.mu + self.sigma * np.exp(y * self.gamma) * (-np.expm1(-y)) ** self.gamma

    def _ppf(self, q: Array) -> Any:
        return self._at_hazard(-np.log1p(-q))

    def _isf(self, q: Array) -> Any:
        return self._at_hazard(-np.log(q))

    def _support(self) -> tuple[Any, Any]:
        return self.mu, math.inf

    def _tail_index(self) -> Any:
        return np.round(self.alpha / self.gamma, 13)

    def _power_mean(self, alpha: Any, j: Any) -> Any:
        """E[(X - mu) ** j] at another alpha, which is 2 alpha for the minimum."""
        rest = alpha - self.gamma * j
        exists = rest > 1e-13 * alpha
        value = alpha * special.beta(np.where(exists, rest, 1), 1 + self.gamma * j) * self.sigma**j
        return np.where(exists, value, math.inf)

    def _mean(self) -> Any:
        return self.mu + self._power_mean(self.alpha, 1)

    def _excess(self, start: Array) -> Any:
        rest, odds = np.maximum(self.alpha - self.gamma, 1e-300), self._log_odds(start)
        share = np.where(
            odds > 0,
            special.betainc(rest, self.gamma, special.expit(-odds)),
            special.betaincc(self.gamma, rest, special.expit(odds)),
        )
        return self._power_mean(self.alpha, 1) * share + np.maximum(self.mu - start, 0)

    def _raw_orders(self, j: Array) -> tuple[Array, Array]:
        return self._power_mean(self.alpha, j), self._power_mean(2 * self.alpha, j)

    def _orders(self, m: int) -> Array:
        unshifted = copy.copy(self)  # a location changes no central moment
        unshifted.__dict__["mu"] = 0.0
        return Risk._orders(unshifted, m)
