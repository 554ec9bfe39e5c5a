"""Pareto IV distributions: P(X > x) = (1 + ((x - mu) / sigma) ** (1 / gamma)) ** -alpha."""

import math
from dataclasses import replace

import numpy as np
from fastfgm_kernels.arrays import TINY, FloatArray

from ..numerics import special
from .base import Family
from .columns import Column, columns
from .records import Interval, RawMoments

_INDEX_DIGITS = 13  # so that alpha = 0.6 and gamma = 0.2 give a tail index of just 3


@columns
class ParetoIVFamily(Family):
    alpha: Column
    sigma: Column
    gamma: Column
    mu: Column

    def _log_odds(self, x: FloatArray) -> FloatArray:
        with np.errstate(divide="ignore"):
            return np.asarray(np.log(np.maximum(x - self.mu, 0) / self.sigma) / self.gamma)

    def _hazard(self, x: FloatArray) -> FloatArray:
        """The cumulative hazard: minus the log of the survival function."""
        return self.alpha * np.logaddexp(0, self._log_odds(x))

    def _at_hazard(self, hazard: FloatArray) -> FloatArray:
        y = hazard / self.alpha
        with np.errstate(over="ignore"):
            return np.asarray(
                self.mu + self.sigma * np.exp(y * self.gamma) * (-np.expm1(-y)) ** self.gamma
            )

    def cdf(self, x: FloatArray) -> FloatArray:
        return -np.expm1(-self._hazard(x))

    def sf(self, x: FloatArray) -> FloatArray:
        return np.exp(-self._hazard(x))

    def pdf(self, x: FloatArray) -> FloatArray:
        power = special.xlogy(1 / self.gamma - 1, np.maximum(x - self.mu, 0) / self.sigma)
        logs = power - self._hazard(x) * (1 + 1 / self.alpha)
        return self.alpha / (self.gamma * self.sigma) * np.exp(logs)

    def ppf(self, q: FloatArray) -> FloatArray:
        return self._at_hazard(-np.log1p(-q))

    def isf(self, q: FloatArray) -> FloatArray:
        return self._at_hazard(-np.log(q))

    def support(self) -> Interval:
        return Interval(self.mu, math.inf)

    def tail_index(self) -> Column:
        return np.round(self.alpha / self.gamma, _INDEX_DIGITS)

    def _power_mean(self, alpha: Column, j: FloatArray | float) -> FloatArray:
        """E[(X - mu) ** j] at another alpha, which is 2 alpha for the minimum."""
        rest = alpha - self.gamma * j
        exists = rest > 10.0**-_INDEX_DIGITS * alpha
        value = alpha * special.beta(np.where(exists, rest, 1), 1 + self.gamma * j) * self.sigma**j
        return np.where(exists, value, math.inf)

    def mean(self) -> Column:
        return self.mu + self._power_mean(self.alpha, 1)

    def excess(self, start: FloatArray) -> FloatArray:
        rest, odds = np.maximum(self.alpha - self.gamma, TINY), self._log_odds(start)
        share = np.where(
            odds > 0,
            special.betainc(rest, self.gamma, special.expit(-odds)),
            special.betaincc(self.gamma, rest, special.expit(odds)),
        )
        return self._power_mean(self.alpha, 1) * share + np.maximum(self.mu - start, 0)

    def raw_moments(self, j: FloatArray) -> RawMoments | None:
        """The paper's formula holds only for mu = 0."""
        if np.any(self.mu):
            return None
        return RawMoments(self._power_mean(self.alpha, j), self._power_mean(2 * self.alpha, j))

    def rank_moments(self, m: int) -> FloatArray:
        """A location changes no moment about the mean."""
        return Family.rank_moments(replace(self, mu=0.0), m)
