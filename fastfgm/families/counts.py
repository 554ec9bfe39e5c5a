"""Claim counts, by their generating functions."""

import math
from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np
from fastfgm_kernels.arrays import ComplexArray, FloatArray, IntArray
from fastfgm_kernels.lazy import cached_property
from fastfgm_kernels.threads import slices
from scipy import special

from ..numerics.moments import to_cumulants
from ..numerics.tolerances import LARGEST_EXPONENT
from .base import Family
from .columns import Column, Columns, columns
from .records import Interval

_LOG_OF_ZERO = -800.0  # exp() of it is 0, and unlike -inf it can be multiplied by 0
_LARGEST_TILT = 700.0  # expm1() of it is still finite
_JUST_OVER_MINUS_ONE = -1 + 1e-16
_UNSEEN_WEIGHT = 1e-25  # of a tilted count; a million such weights are under round-off
_UNSEEN_VALUE = 1e-280  # a generating function under this is left as its leading power
_LIKELY_CLAIM = 0.5  # up to this chance of a claim, no claim is at least as likely as one
_CACHED_POWERS = 20_000  # complex numbers that stay in a core's cache


class CountEnds(NamedTuple):
    fewest: float
    most: float
    chance_of_fewest: float


def _log_of_none(chance: FloatArray) -> FloatArray:
    with np.errstate(divide="ignore"):
        return np.asarray(np.maximum(np.log1p(-chance), _LOG_OF_ZERO))


def _finite(logs: ComplexArray) -> ComplexArray:
    logs = np.asarray(logs, complex)
    logs.real = np.maximum(logs.real, _LOG_OF_ZERO)
    return logs


@np.errstate(divide="ignore")
def log_one_plus(u: ComplexArray) -> ComplexArray:
    """log(1 + u), which is finite at u = -1."""
    return _finite(special.log1p(u))


@np.errstate(divide="ignore")
def finite_log(z: ComplexArray | FloatArray) -> ComplexArray:
    """log z, which is finite at 0."""
    return _finite(np.log(z + 0j))


class Count(Columns, ABC):
    """The distribution of a number of claims N, for each row of a compound family."""

    @abstractmethod
    def pgf(self, u: ComplexArray, log_factor: ComplexArray | float = 0.0) -> ComplexArray:
        """E[(1 + u) ** N] × exp(log_factor), or NaN where that diverges.

        Taking u keeps the digits near 1, and taking the factor keeps the product from overflowing.
        """

    @abstractmethod
    def pgf_slope(self, u: ComplexArray, log_factor: ComplexArray | float = 0.0) -> ComplexArray:
        """The derivative of `pgf` in u."""

    @property
    def is_seldom_zero(self) -> bool:
        """Whether `pgf` may be far smaller than its slope, as it is near z = 0 if N is never 0.

        The round-off in u = z - 1 is absolute, so it would swamp such a value. A caller that needs
        relative accuracy there must find log z directly, and use the next two methods.
        """
        return False

    def pgf_at_log(
        self, log_z: ComplexArray, log_factor: ComplexArray | float = 0.0
    ) -> ComplexArray:
        """E[z ** N] × exp(log_factor), with relative accuracy however small z is."""
        return self.pgf(special.expm1(log_z), log_factor)

    def pgf_slope_at_log(
        self, log_z: ComplexArray, log_factor: ComplexArray | float = 0.0
    ) -> ComplexArray:
        """The derivative of `pgf_at_log` in z."""
        return self.pgf_slope(special.expm1(log_z), log_factor)

    @abstractmethod
    def mean(self) -> Column: ...

    @abstractmethod
    def variance(self) -> Column: ...

    @abstractmethod
    def support(self) -> Interval: ...

    @abstractmethod
    def log_mgf(self, s: FloatArray | float) -> FloatArray:
        """log E[exp(s N)], or `inf`."""

    # The rest need a single row.

    def any_of(self, chance: FloatArray) -> FloatArray:
        """The probability that some claim is of a kind that each is with that chance."""
        return np.asarray(0.0 - np.expm1(self.log_mgf(_log_of_none(chance))))

    @abstractmethod
    def tilted_pgf(self, s: float, u: ComplexArray) -> ComplexArray:
        """`pgf`, once N's probabilities are weighted by exp(s N) and rescaled."""

    @abstractmethod
    def cumulants(self, m: int) -> FloatArray:
        """Of orders 0..m."""

    @abstractmethod
    def draw(self, n: int, rng: np.random.Generator) -> IntArray: ...

    @abstractmethod
    def ends(self) -> CountEnds: ...


@columns
class Poisson(Count):
    rate: Column

    def pgf(self, u: ComplexArray, log_factor: ComplexArray | float = 0.0) -> ComplexArray:
        return np.exp(u * self.rate + log_factor)

    def pgf_slope(self, u: ComplexArray, log_factor: ComplexArray | float = 0.0) -> ComplexArray:
        return self.pgf(u, log_factor) * self.rate

    def mean(self) -> Column:
        return self.rate

    def variance(self) -> Column:
        return self.rate

    def support(self) -> Interval:
        return Interval(0.0, np.where(self.rate > 0, math.inf, 0.0))

    def log_mgf(self, s: FloatArray | float) -> FloatArray:
        return self.rate * np.expm1(np.minimum(s, LARGEST_EXPONENT))

    def tilted_pgf(self, s: float, u: ComplexArray) -> ComplexArray:
        return np.asarray(np.exp(u * (self.rate * math.exp(s))))

    def cumulants(self, m: int) -> FloatArray:
        return np.append(0.0, np.full(m, self.rate))

    def draw(self, n: int, rng: np.random.Generator) -> IntArray:
        return rng.poisson(self.rate, n)

    def ends(self) -> CountEnds:
        return CountEnds(0, math.inf if self.rate else 0, math.exp(-self.rate))

    def __repr__(self) -> str:
        return f"Poisson(mean={self.rate!r})"


@columns
class Binomial(Count):
    """Its pgf is (1 + p (z - 1)) ** n. With n and p both negative it is a negative binomial."""

    n: Column
    p: Column

    @classmethod
    def negative(cls, mean: Column, odds: Column) -> "Binomial":
        """The negative binomial whose variance is its mean times 1 + odds."""
        return cls(-mean / odds, -odds)

    def _power(self, n: Column, u: ComplexArray, log_factor: ComplexArray | float) -> ComplexArray:
        step = u * self.p
        values = np.exp(log_one_plus(step) * n + log_factor)
        return np.where((self.n < 0) & (step.real <= -1), np.nan, values)

    def pgf(self, u: ComplexArray, log_factor: ComplexArray | float = 0.0) -> ComplexArray:
        return self._power(self.n, u, log_factor)

    def pgf_slope(self, u: ComplexArray, log_factor: ComplexArray | float = 0.0) -> ComplexArray:
        return self._power(self.n - 1, u, log_factor) * self.mean()

    @property
    def is_seldom_zero(self) -> bool:
        return bool(np.max(self.p) > _LIKELY_CLAIM)

    @np.errstate(all="ignore")  # Each of the three forms overflows only where another is taken.
    def _log_of_one_trial(self, log_z: ComplexArray) -> ComplexArray:
        """log(1 - p + p z), with the larger of its two terms taken out as a factor."""
        log_p, log_none = np.log(self.p), np.log1p(-self.p)
        ratio_less_one = np.where(self.p < 1, (1 - self.p) * special.expm1(-log_z), 0)
        by_claim = log_z + log_one_plus(ratio_less_one)
        by_none = log_none + log_one_plus(np.exp(log_z + log_p - log_none))
        if_likely = np.where(log_z.real + log_p > log_none, by_claim, by_none)
        if np.min(self.p) > _LIKELY_CLAIM:
            return if_likely
        step = self.p * special.expm1(log_z)
        if_unlikely = np.where((self.n < 0) & (step.real <= -1), np.nan, log_one_plus(step))
        return np.where(self.p > _LIKELY_CLAIM, if_likely, if_unlikely)

    def pgf_at_log(
        self, log_z: ComplexArray, log_factor: ComplexArray | float = 0.0
    ) -> ComplexArray:
        return np.exp(self._log_of_one_trial(log_z) * self.n + log_factor)

    def pgf_slope_at_log(
        self, log_z: ComplexArray, log_factor: ComplexArray | float = 0.0
    ) -> ComplexArray:
        others = np.exp(self._log_of_one_trial(log_z) * (self.n - 1) + log_factor)
        return np.asarray(others * self.mean())

    def mean(self) -> Column:
        return self.n * self.p

    def variance(self) -> Column:
        return self.n * self.p * (1 - self.p)

    def support(self) -> Interval:
        most = np.where(self.n > 0, self.n, math.inf)
        return Interval(np.where(self.p == 1, self.n, 0.0), np.where(self.p == 0, 0.0, most))

    def log_mgf(self, s: FloatArray | float) -> FloatArray:
        step = self.p * np.expm1(np.minimum(s, _LARGEST_TILT))
        finite = self.n * np.log1p(np.maximum(step, _JUST_OVER_MINUS_ONE))
        return np.where(self.p == 1, self.n * s, np.where(step > -1, finite, math.inf))

    def tilted_pgf(self, s: float, u: ComplexArray) -> ComplexArray:
        p = 1.0 if self.p == 1 else self.p * math.exp(s) / (1 + self.p * math.expm1(s))
        return np.asarray(np.exp(log_one_plus(u * p) * self.n))

    def cumulants(self, m: int) -> FloatArray:
        """From the factorial cumulants, by Stirling's numbers of the second kind."""
        factorial = [-self.n * math.factorial(j - 1) * (-self.p) ** j for j in range(1, m + 1)]
        j = np.arange(m + 1)
        stirling = np.array(special.stirling2(j[:, None], j[1:], exact=True), float)
        return np.asarray(stirling @ np.array(factorial))

    def draw(self, n: int, rng: np.random.Generator) -> IntArray:
        if self.n < 0:
            return rng.negative_binomial(-self.n, 1 / (1 - self.p), n)
        return rng.binomial(int(self.n), self.p, n)

    def ends(self) -> CountEnds:
        n, p = float(self.n), float(self.p)
        if p in (0, 1):
            return CountEnds(n * p, n * p, 1.0)
        return CountEnds(0, n if n > 0 else math.inf, math.exp(n * math.log1p(-p)))

    def __repr__(self) -> str:
        if np.min(self.n) > 0:
            return f"Binomial(n={self.n:g}, p={self.p!r})"
        return f"NegativeBinomial(mean={self.mean()!r}, variance={self.variance()!r})"


def _polynomial(
    weights: FloatArray, lowest_power: int, logs: ComplexArray, log_factor: ComplexArray | float
) -> ComplexArray:
    """exp(log_factor) Σ weights[i] z ** (lowest_power + i), where `logs` holds log z.

    It is taken as short polynomials in z that are the coefficients of one in z ** side.
    """
    low, high = np.flatnonzero(weights)[[0, -1]]
    side = math.isqrt(high - low) + 1
    table = np.pad(weights[low : high + 1], (0, side * side - (high - low + 1)))
    out: ComplexArray = np.exp((lowest_power + low) * logs + log_factor)
    alive, steps = np.flatnonzero(np.abs(out) > _UNSEEN_VALUE), np.arange(side)[:, None]
    for part in slices(len(alive), _CACHED_POWERS // side):
        own = logs.flat[alive[part]]
        inner = table.reshape(side, side) @ np.exp(steps * own)
        out.flat[alive[part]] *= (inner * np.exp(side * steps * own)).sum(axis=0)
    return out


@columns
class Listed(Count):
    """Any other single count, from the atoms of a risk that takes whole values."""

    law: Family

    @cached_property
    def _fewest_and_pmf(self) -> tuple[int, FloatArray]:
        amounts, masses = (np.ravel(own) for own in self.law.atoms())
        counts = np.rint(amounts[masses > 0]).astype(int)
        return int(counts[0]), np.bincount(counts - counts[0], masses[masses > 0]).astype(float)

    @property
    def _first(self) -> int:
        return self._fewest_and_pmf[0]

    @property
    def _pmf(self) -> FloatArray:
        """The probabilities of `_counts`."""
        return self._fewest_and_pmf[1]

    @cached_property
    def _counts(self) -> IntArray:
        return self._first + np.arange(len(self._pmf))

    def pgf(self, u: ComplexArray, log_factor: ComplexArray | float = 0.0) -> ComplexArray:
        return self.pgf_at_log(log_one_plus(u), log_factor)

    def pgf_slope(self, u: ComplexArray, log_factor: ComplexArray | float = 0.0) -> ComplexArray:
        return self.pgf_slope_at_log(log_one_plus(u), log_factor)

    @property
    def is_seldom_zero(self) -> bool:
        return bool(self._first or self._pmf[0] < 1 - _LIKELY_CLAIM)

    def pgf_at_log(
        self, log_z: ComplexArray, log_factor: ComplexArray | float = 0.0
    ) -> ComplexArray:
        return _polynomial(self._pmf, self._first, log_z, log_factor)

    def pgf_slope_at_log(
        self, log_z: ComplexArray, log_factor: ComplexArray | float = 0.0
    ) -> ComplexArray:
        return _polynomial(self._pmf * self._counts, self._first - 1, log_z, log_factor)

    def mean(self) -> float:
        return float(self._pmf @ self._counts)

    def variance(self) -> float:
        return float(self.cumulants(2)[2])

    def support(self) -> Interval:
        return Interval(float(self.law.lows[0]), float(self.law.highs[0]))

    def log_mgf(self, s: FloatArray | float) -> FloatArray:
        used = self._pmf > 0
        logs, counts = np.log(self._pmf[used]), self._counts[used]
        return np.reshape([special.logsumexp(logs + t * counts) for t in np.ravel(s)], np.shape(s))

    def any_of(self, chance: FloatArray) -> FloatArray:
        logs = _log_of_none(chance).ravel()
        parts = slices(len(logs), _CACHED_POWERS // len(self._counts))
        found = [np.expm1(np.outer(logs[own], self._counts)) @ -self._pmf for own in parts]
        return np.concatenate([np.zeros(0), *found]).reshape(chance.shape).clip(0, 1)

    def tilted_pgf(self, s: float, u: ComplexArray) -> ComplexArray:
        with np.errstate(divide="ignore"):
            weights = special.softmax(np.log(self._pmf) + s * self._counts)
        weights = np.where(weights > _UNSEEN_WEIGHT, weights, 0.0)
        return _polynomial(weights, self._first, log_one_plus(u), 0.0)

    def cumulants(self, m: int) -> FloatArray:
        out = to_cumulants(self._pmf @ (self._counts[:, None] - self.mean()) ** np.arange(m + 1))
        out[1] = self.mean()
        return out

    def draw(self, n: int, rng: np.random.Generator) -> IntArray:
        return rng.choice(self._counts, n, p=self._pmf / self._pmf.sum())

    def ends(self) -> CountEnds:
        fewest, most = map(float, self.support())
        return CountEnds(fewest, most, self._pmf[0] * (fewest == self._first))

    def __repr__(self) -> str:
        return repr(self.law)
