"""Claim counts, by their generating functions."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from fastfgm_kernels.protocol import Array, ComplexArray, IntArray
from fastfgm_kernels.threads import slices
from scipy import special

from ..errors import InputError, LimitError
from .convert import as_risk
from .moments import to_cumulants
from .scipy_risk import frozen_parameters


class Count(ABC):
    """The distribution of a number of claims N.

    The counts of a stack of risks are one object whose parameters are (n, 1) columns. The first
    group of methods broadcasts over such a stack; the others need a single count.
    """

    @abstractmethod
    def pgf(self, u: ComplexArray, log_factor: ComplexArray | float = 0.0) -> ComplexArray:
        """E[(1 + u) ** N] × exp(log_factor), or NaN where that diverges.

        Taking u keeps the digits near 1, and taking the factor keeps the product from overflowing.
        """

    @abstractmethod
    def pgf_slope(self, u: ComplexArray, log_factor: ComplexArray | float = 0.0) -> ComplexArray:
        """The derivative of `pgf` in u."""

    @abstractmethod
    def mean_and_variance(self) -> tuple[Any, Any]: ...

    @abstractmethod
    def support(self) -> tuple[Any, Any]:
        """The least count and the greatest."""

    def take(self, rows: IntArray) -> Self:
        """Some rows of a stack. A single count stands for any number of rows."""
        if np.ndim(self.mean_and_variance()[0]) == 0:
            return self
        return type(self)(*(own[rows] if len(own) > 1 else own for own in vars(self).values()))

    def row(self, row: int) -> Self:
        """One count of a stack, with plain parameters again."""
        return type(self)(*(float(column[row, 0]) for column in vars(self).values()))

    def same(self, other: "Count") -> bool:
        """Equality, for stacks too."""
        pairs = zip(vars(self).values(), vars(other).values(), strict=False)
        return type(self) is type(other) and all(np.array_equal(a, b) for a, b in pairs)

    @abstractmethod
    def cumulant(self, s: Array) -> Any:
        """log E[exp(s N)], or `inf`."""

    @abstractmethod
    def transform(self, s: float, u: Array) -> Any:
        """E[(1 + u) ** N] once N is tilted by exp(s N). Taking u keeps the digits near 1."""

    @abstractmethod
    def cumulants(self, m: int) -> Array:
        """Cumulants 0..m."""

    @abstractmethod
    def draw(self, n: int, rng: np.random.Generator) -> Array: ...

    @abstractmethod
    def ends(self) -> tuple[float, float, float]:
        """The least count, the greatest, and the probability of the least."""


def stack_counts(counts: Sequence[Count]) -> Count:
    """Poisson counts, or binomial ones, as one."""
    parameters = np.array([list(vars(count).values()) for count in counts], float)
    return type(counts[0])(*parameters.T[:, :, None])


def _log_one_plus(u: ComplexArray) -> ComplexArray:
    """log(1 + u), held above -800 so that a zero's logarithm can be multiplied by 0."""
    with np.errstate(divide="ignore"):
        logs: ComplexArray = np.asarray(special.log1p(u), complex)
    logs.real = np.maximum(logs.real, -800)
    return logs


def _series_cumulants(factorial: list[float]) -> Array:
    """Cumulants from factorial cumulants 1..m."""
    j = np.arange(len(factorial) + 1)
    return np.asarray(
        np.array(special.stirling2(j[:, None], j[1:], exact=True), float) @ np.array(factorial)
    )


@dataclass(frozen=True)
class Poisson(Count):
    mean: Any

    def pgf(self, u: ComplexArray, log_factor: ComplexArray | float = 0.0) -> ComplexArray:
        values: ComplexArray = np.exp(self.mean * u + log_factor)
        return values

    def pgf_slope(self, u: ComplexArray, log_factor: ComplexArray | float = 0.0) -> ComplexArray:
        values: ComplexArray = self.mean * self.pgf(u, log_factor)
        return values

    def mean_and_variance(self) -> tuple[Any, Any]:
        return self.mean, self.mean

    def support(self) -> tuple[Any, Any]:
        return 0.0, np.where(self.mean > 0, math.inf, 0.0)

    def cumulant(self, s: Array) -> Any:
        return self.mean * np.expm1(np.minimum(s, 600))

    def transform(self, s: float, u: Array) -> Any:
        return np.exp(self.mean * math.exp(s) * u)

    def cumulants(self, m: int) -> Array:
        return np.append(0.0, np.full(m, self.mean))

    def draw(self, n: int, rng: np.random.Generator) -> Array:
        return rng.poisson(self.mean, n)

    def ends(self) -> tuple[float, float, float]:
        return 0, math.inf if self.mean else 0, math.exp(-self.mean)


@dataclass(frozen=True)
class Binomial(Count):
    """Its pgf is (1 + p (z - 1)) ** n. With n and p both negative it is a negative binomial."""

    n: Any
    p: Any

    def __repr__(self) -> str:
        if self.n > 0:
            return f"Binomial(n={self.n:g}, p={self.p!r})"
        mean = self.n * self.p
        return f"NegativeBinomial(mean={mean!r}, variance={mean * (1 - self.p)!r})"

    def _power(self, power: Any, u: ComplexArray, log_factor: ComplexArray | float) -> ComplexArray:
        step = self.p * u
        values = np.exp(power * _log_one_plus(step) + log_factor)
        return np.where((self.n < 0) & (step.real <= -1), np.nan, values)

    def pgf(self, u: ComplexArray, log_factor: ComplexArray | float = 0.0) -> ComplexArray:
        return self._power(self.n, u, log_factor)

    def pgf_slope(self, u: ComplexArray, log_factor: ComplexArray | float = 0.0) -> ComplexArray:
        values: ComplexArray = self.n * self.p * self._power(self.n - 1, u, log_factor)
        return values

    def mean_and_variance(self) -> tuple[Any, Any]:
        return self.n * self.p, self.n * self.p * (1 - self.p)

    def support(self) -> tuple[Any, Any]:
        most = np.where(self.n > 0, self.n, math.inf)
        return np.where(self.p == 1, self.n, 0.0), np.where(self.p == 0, 0.0, most)

    def cumulant(self, s: Array) -> Any:
        if self.p == 1:
            return self.n * s
        step = self.p * np.expm1(np.minimum(s, 700))
        return np.where(step > -1, self.n * np.log1p(np.maximum(step, -1 + 1e-16)), math.inf)

    def transform(self, s: float, u: Array) -> Any:
        tilted = 1.0 if self.p == 1 else self.p * math.exp(s) / (1 + self.p * math.expm1(s))
        return np.exp(self.n * _log_one_plus(np.multiply(tilted, u)))

    def cumulants(self, m: int) -> Array:
        terms = [-self.n * math.factorial(j - 1) * (-self.p) ** j for j in range(1, m + 1)]
        return _series_cumulants(terms)

    def draw(self, n: int, rng: np.random.Generator) -> Array:
        if self.n < 0:
            return rng.negative_binomial(-self.n, 1 / (1 - self.p), n)
        return rng.binomial(int(self.n), self.p, n)

    def ends(self) -> tuple[float, float, float]:
        if self.p in (0, 1):
            return self.n * self.p, self.n * self.p, 1.0
        return 0, self.n if self.n > 0 else math.inf, math.exp(self.n * math.log1p(-self.p))


def _polynomial(
    weights: Array, lowest_power: int, u: ComplexArray, log_factor: ComplexArray | float
) -> ComplexArray:
    """exp(log_factor) Σ weights[i] z ** (lowest_power + i), at z = 1 + u.

    It is taken as short polynomials in z that are the coefficients of one in z ** side.
    """
    low, high = np.flatnonzero(weights)[[0, -1]]
    side = math.isqrt(high - low) + 1
    table = np.pad(weights[low : high + 1], (0, side * side - (high - low + 1)))
    logs = _log_one_plus(u)
    out: ComplexArray = np.exp((lowest_power + low) * logs + log_factor)
    alive, steps = np.flatnonzero(np.abs(out) > 1e-280), np.arange(side)[:, None]
    for part in slices(len(alive), 20_000 // side):
        own = logs.flat[alive[part]]
        inner = table.reshape(side, side) @ np.exp(steps * own)
        out.flat[alive[part]] *= (inner * np.exp(side * steps * own)).sum(axis=0)
    return out


class Listed(Count):
    """Any other count, from its table of probabilities."""

    def __init__(self, frequency: Any) -> None:
        self.risk = as_risk(frequency)
        step = self.risk._lattice() if self.risk._discrete and not self.risk._composite else None
        if step is None or step != round(step):
            raise InputError(
                "frequency must be a distribution on 0, 1, 2, ..., such as scipy.stats.poisson(3) "
                "or Discrete([0.9, 0.1]); the severity comes second"
            )
        points, masses = (np.ravel(a) for a in self.risk._atoms(math.inf))
        if self.risk._support()[1] == math.inf and masses[-1] > 1e-15:
            raise LimitError("the frequency's tail is too long to tabulate; cap it with a Layer")
        self.first = int(points[masses > 0][0])
        self.pmf = np.bincount(
            np.rint(points[masses > 0]).astype(int) - self.first, masses[masses > 0]
        )
        self.values = self.first + np.arange(len(self.pmf))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Listed) and self.risk == other.risk

    def __hash__(self) -> int:
        return hash(self.risk)

    def __repr__(self) -> str:
        return repr(self.risk)

    def cumulant(self, s: Array) -> Any:
        used = self.pmf > 0
        logs, values = np.log(self.pmf[used]), self.values[used]
        return np.reshape([special.logsumexp(logs + t * values) for t in np.ravel(s)], np.shape(s))

    def transform(self, s: float, u: Array) -> Any:
        with np.errstate(divide="ignore"):
            weights = special.softmax(np.log(self.pmf) + s * self.values)
        return _polynomial(np.where(weights > 1e-25, weights, 0.0), self.first, u, 0.0)

    def pgf(self, u: ComplexArray, log_factor: ComplexArray | float = 0.0) -> ComplexArray:
        return _polynomial(self.pmf, self.first, u, log_factor)

    def pgf_slope(self, u: ComplexArray, log_factor: ComplexArray | float = 0.0) -> ComplexArray:
        return _polynomial(self.pmf * self.values, self.first - 1, u, log_factor)

    def mean_and_variance(self) -> tuple[Any, Any]:
        _, mean, variance = self.cumulants(2)
        return mean, variance

    def support(self) -> tuple[Any, Any]:
        return self.ends()[:2]

    def same(self, other: Count) -> bool:
        return self == other

    def cumulants(self, m: int) -> Array:
        mean = self.pmf @ self.values
        out = to_cumulants(self.pmf @ (self.values[:, None] - mean) ** np.arange(m + 1))
        out[1] = mean
        return out

    def draw(self, n: int, rng: np.random.Generator) -> Array:
        return rng.choice(self.values, n, p=self.pmf / self.pmf.sum())

    def ends(self) -> tuple[float, float, float]:
        low, high = (float(np.max(end)) for end in self.risk._support())
        return low, high, self.pmf[0] * (low == self.first)


def as_count(frequency: Any) -> Count:
    if isinstance(frequency, Count):
        return frequency
    if isinstance(frequency, int | float):
        raise InputError(
            f"frequency must be a distribution, not the number {frequency}; "
            f"for a Poisson count with that mean write scipy.stats.poisson({frequency})"
        )
    match frozen_parameters(frequency):
        case "poisson", (mean,), 0.0, _:
            return Poisson(mean)
        case "bernoulli", (p,), 0.0, _:
            return Binomial(1.0, p)
        case "binom", (n, p), 0.0, _:
            return Binomial(n, p if n else 0.0)
        case "nbinom", (n, p), 0.0, _:
            return Binomial(-n, 1 - 1 / p)
    listed = Listed(frequency)
    return Binomial(1.0, float(listed.pmf @ listed.values)) if listed.ends()[1] <= 1 else listed
