"""The likelihood of one pair of columns under a Gaussian, t, Gumbel or Clayton copula.

A loss is known by its rank. Tied losses, such as years with none, are known only to lie in the
interval of levels that they share. Their likelihood is then the copula's mean density over that
interval, so ties neither weaken nor inflate the fit.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from fastfgm_kernels.arrays import TINY, BoolArray, FloatArray
from numpy.polynomial import legendre

from ..copulas.common_factor.generators import Generator
from ..copulas.common_factor.scales import student_quantiles
from ..numerics import special

# An interval under this part of its distance from 0 and 1 is taken as its middle. The mean density
# then differs from that at the middle by some 1e-4.
_NARROW = 0.02
# An interval is integrated in the normal score, with so many nodes and no further out than this.
_NODES, _WEIGHTS = legendre.leggauss(32)
_FARTHEST_SCORE = 6.0


class PairFamily(ABC):
    """The copulas of two risks with one free parameter. Each is symmetric in the two."""

    @abstractmethod
    def latent(self, levels: FloatArray) -> FloatArray:
        """A map of the levels that does not depend on the parameter, so that it is taken once."""

    @abstractmethod
    def log_density(self, x: FloatArray, y: FloatArray, parameter: float) -> FloatArray: ...

    @abstractmethod
    def between(
        self, x: FloatArray, low: FloatArray, high: FloatArray, parameter: float
    ) -> FloatArray:
        """The chance that the second risk is from `low` to `high`, given that the first is at x."""


@dataclass(frozen=True)
class EllipticalPairs(PairFamily):
    """The parameter is the correlation. With an infinite `df` the copula is Gaussian."""

    df: float

    def latent(self, levels: FloatArray) -> FloatArray:
        if self.df == math.inf:
            return special.ndtri(levels)
        return student_quantiles(self.df, levels, 1 - levels)

    def log_density(self, x: FloatArray, y: FloatArray, parameter: float) -> FloatArray:
        df, rest = self.df, 1 - parameter**2
        squares = x**2 + (y - parameter * x) ** 2 / rest
        if df == math.inf:
            return np.asarray((x**2 + y**2 - squares - math.log(rest)) / 2)
        constant = math.log(df / 2 / math.sqrt(rest)) - 2 * math.log(special.poch(df / 2, 0.5))
        margins = (df + 1) / 2 * (np.log1p(x**2 / df) + np.log1p(y**2 / df))
        return np.asarray(constant + margins - (df + 2) / 2 * np.log1p(squares / df))

    def between(
        self, x: FloatArray, low: FloatArray, high: FloatArray, parameter: float
    ) -> FloatArray:
        df = self.df
        spread = np.sqrt((1 - parameter**2) * (1.0 if df == math.inf else (df + x**2) / (df + 1)))
        low, high = ((end - parameter * x) / spread for end in (low, high))
        is_upper = low > -high  # The nearer tail keeps its digits.
        ends = np.where(is_upper, -high, low), np.where(is_upper, -low, high)
        first, last = (
            special.ndtr(z) if df == math.inf else special.stdtr(df + 1, z) for z in ends
        )
        return last - first


@dataclass(frozen=True)
class ArchimedeanPairs(PairFamily):
    """The parameter is θ."""

    generator: Callable[[float], Generator]
    is_flipped: bool = False

    def latent(self, levels: FloatArray) -> FloatArray:
        return 1 - levels if self.is_flipped else levels

    def _log_slope(self, generator: Generator, order: int, log_t: FloatArray) -> FloatArray:
        """The log of |ψ^(order)(t)|."""
        return generator.log_derivative(order, log_t) - order * log_t

    def log_density(self, x: FloatArray, y: FloatArray, parameter: float) -> FloatArray:
        generator = self.generator(parameter)
        first, second = (-generator.latent(levels, 1 - levels) for levels in (x, y))
        margins = self._log_slope(generator, 1, first) + self._log_slope(generator, 1, second)
        return self._log_slope(generator, 2, np.logaddexp(first, second)) - margins

    def between(
        self, x: FloatArray, low: FloatArray, high: FloatArray, parameter: float
    ) -> FloatArray:
        generator = self.generator(parameter)
        given = -generator.latent(x, 1 - x)

        def log_cdf(levels: FloatArray) -> FloatArray:
            levels = levels.clip(TINY)
            both = np.logaddexp(given, -generator.latent(levels, 1 - levels))
            return self._log_slope(generator, 1, both) - self._log_slope(generator, 1, given)

        lesser, greater = (
            log_cdf(end) for end in ((high, low) if self.is_flipped else (low, high))
        )
        return np.asarray(-np.exp(greater) * np.expm1(np.minimum(lesser - greater, 0)))


class Intervals(NamedTuple):
    """The levels that each of a column's losses lies between."""

    low: FloatArray
    high: FloatArray
    is_wide: BoolArray
    """Whether it is too wide to be taken as its middle."""

    @property
    def widths(self) -> FloatArray:
        return self.high - self.low

    @classmethod
    def of(cls, losses: FloatArray) -> "Intervals":
        _, places, counts = np.unique(losses, return_inverse=True, return_counts=True)
        ends = np.append(0, np.cumsum(counts)) / len(losses)
        low, high = ends[:-1], ends[1:]
        is_wide = (counts > 1) & (high - low > _NARROW * np.minimum(low, 1 - high))
        return cls(low[places], high[places], is_wide[places])


class LatentColumn(NamedTuple):
    """A column on a family's latent scale."""

    intervals: Intervals
    low: FloatArray
    middle: FloatArray
    high: FloatArray


def on_latent_scale(family: PairFamily, intervals: Intervals) -> LatentColumn:
    low, high, _ = intervals
    return LatentColumn(intervals, *map(family.latent, (low, (low + high) / 2, high)))


def _rule(low: FloatArray, high: FloatArray) -> tuple[FloatArray, FloatArray]:
    """(intervals, nodes) levels, and weights that give a mean over each interval."""
    first, last = (
        special.ndtri(end).clip(-_FARTHEST_SCORE, _FARTHEST_SCORE) for end in (low, high)
    )
    scores = ((first + last)[:, None] + (last - first)[:, None] * _NODES) / 2
    weights = _WEIGHTS * np.exp(-(scores**2) / 2)
    return special.ndtr(scores), weights / weights.sum(axis=1, keepdims=True)


class PairLikelihood:
    """Beside that of independence, as a function of the family's parameter."""

    def __init__(self, family: PairFamily, first: LatentColumn, second: LatentColumn) -> None:
        self._family = family
        is_wide = first.intervals.is_wide, second.intervals.is_wide
        are_points = ~is_wide[0] & ~is_wide[1]
        self._points = first.middle[are_points], second.middle[are_points]

        # Where one loss is a point and the other an interval, the point is the one that is given.
        ways = (first, second, ~is_wide[0] & is_wide[1]), (second, first, is_wide[0] & ~is_wide[1])
        each = [
            [point.middle[rows], tied.low[rows], tied.high[rows], tied.intervals.widths[rows]]
            for point, tied, rows in ways
        ]
        self._given, self._low, self._high, self._widths = np.hstack(each)

        # Where both are intervals, each distinct cell is integrated over its narrower side.
        cells = np.column_stack([*first.intervals[:2], *second.intervals[:2]])[
            is_wide[0] & is_wide[1]
        ]
        cells, self._counts = np.unique(cells, axis=0, return_counts=True)
        is_turned = cells[:, 1] - cells[:, 0] > cells[:, 3] - cells[:, 2]
        cells[is_turned] = np.roll(cells[is_turned], 2, axis=1)
        levels, weights = _rule(cells[:, 0], cells[:, 1])
        self._cells = tuple(map(family.latent, (levels, cells[:, 2:3], cells[:, 3:])))
        self._cell_weights = weights / (cells[:, 3:] - cells[:, 2:3])

    def __call__(self, parameter: float) -> float:
        family = self._family
        total = float(family.log_density(*self._points, parameter).sum())
        if len(self._given):
            chances = family.between(self._given, self._low, self._high, parameter)
            total += float(np.log((chances / self._widths).clip(TINY)).sum())
        if len(self._counts):
            given, low, high = self._cells
            densities = (family.between(given, low, high, parameter) * self._cell_weights).sum(
                axis=1
            )
            total += float(self._counts @ np.log(densities.clip(TINY)))
        return total


def both_above(
    family: PairFamily, first: FloatArray, second: FloatArray, parameter: float
) -> FloatArray:
    """P(U > first, V > second), for flat arrays of levels under 1."""
    levels, weights = _rule(first, np.ones(len(first)))
    low, high = (family.latent(end[:, None]) for end in (second, np.ones(len(second))))
    chances = family.between(family.latent(levels), low, high, parameter)
    return np.asarray((1 - first) * (chances * weights).sum(axis=1))
