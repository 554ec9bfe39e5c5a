"""The correlations of standard normal scores, held as the factors that they come from.

Each score is a part that is common to others, plus a *residual* of its own.
"""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from fastfgm_kernels.arrays import FloatArray, IntArray
from fastfgm_kernels.lazy import cached_property

# Of a matrix's least eigenvalue, the part that every risk gets as its residual variance. The rest
# keeps the matrix invertible, so that some risks can be given more.
_EVEN_SHARE = 0.9
# Residual variances are rounded down to powers of this, so that risks can share their weights.
_RESIDUAL_RATIO = 2**0.25
# The most variance that is added along the total's factor, which narrows a residual by a tenth.
_MOST_RESTORED = 0.25
_SINGULAR = 1e-12  # An eigenvalue under this is round-off.


class Classes(NamedTuple):
    """Sets of risks that have the same row of a book and the same place in the copula."""

    rows: IntArray
    repeats: IntArray
    firsts: IntArray
    """A member of each."""
    of_risks: IntArray
    """The class of each risk."""

    @classmethod
    def by(cls, *keys: FloatArray | IntArray, rows: IntArray) -> "Classes":
        """In order of the keys, the first of which leads."""
        order = np.lexsort((rows, *keys[::-1]))
        is_first = np.append(True, np.any([np.diff(key[order]) for key in (*keys, rows)], axis=0))
        of_risks = np.empty(len(rows), np.int64)
        of_risks[order] = np.cumsum(is_first) - 1
        return cls(rows[order[is_first]], np.bincount(of_risks), order[is_first], of_risks)


class Structure(ABC):
    @property
    @abstractmethod
    def size(self) -> int: ...

    @abstractmethod
    def submatrix(self, risks: IntArray) -> FloatArray:
        """A new matrix of the correlations of some distinct risks."""

    def matrix(self) -> FloatArray:
        return self.submatrix(np.arange(self.size))

    @property
    @abstractmethod
    def residuals(self) -> FloatArray:
        """The variance of each risk's residual."""

    @property
    def narrowest(self) -> float:
        """The least standard deviation of a residual, among the risks and any sectors."""
        return math.sqrt(self.residuals.min())

    @property
    def sampled(self) -> "FullMatrix | None":
        """The part of it that needs quasi-random states, if any does."""
        return None

    @property
    def precision(self) -> float:
        """The most that the risks tell of any factor that is integrated by a rule."""
        return 0.0

    @abstractmethod
    def regularized(self, width: float, spreads: FloatArray) -> "Structure":
        """A near one in which no residual is much narrower than that, for risks of those sizes."""

    @abstractmethod
    def rescaled(self, factors: FloatArray) -> "Structure":
        """With each risk's common part multiplied by its factor."""

    @abstractmethod
    def classes(self, rows: IntArray) -> Classes: ...

    def sampled_spreads(self, spreads: FloatArray) -> FloatArray:
        """How strongly the total depends on each score of `sampled`, given the risks' sizes."""
        return spreads

    @abstractmethod
    def pair_sum(self, values: FloatArray, power: int) -> FloatArray:
        """Σ ρ_ij ** power × values[i] × values[j] over i ≠ j, for each column of the values."""

    @abstractmethod
    def draw(self, n: int, rng: np.random.Generator) -> FloatArray:
        """(n, size) scores."""


def _clipped(loadings: FloatArray, width: float) -> FloatArray:
    most = math.sqrt(1 - width**2)
    return loadings.clip(-most, most)


def _with_unit_diagonal(matrix: FloatArray) -> FloatArray:
    np.fill_diagonal(matrix, 1.0)
    return matrix


def _as_correlations(covariances: FloatArray) -> FloatArray:
    scales = np.sqrt(np.diag(covariances))
    return np.asarray(covariances / np.outer(scales, scales))


@dataclass(frozen=True, eq=False)
class _Loaded(Structure):
    """Each risk's common part is its loading times one factor."""

    loadings: FloatArray

    @property
    def size(self) -> int:
        return len(self.loadings)

    @cached_property
    def residuals(self) -> FloatArray:
        return (1 - self.loadings) * (1 + self.loadings)

    @property
    def precisions(self) -> FloatArray:
        """What each risk's score adds to the precision of its factor."""
        return self.loadings**2 / self.residuals

    def rescaled(self, factors: FloatArray) -> Structure:
        return replace(self, loadings=(self.loadings * factors).clip(-1, 1))

    def _scores(self, factors: FloatArray, rng: np.random.Generator) -> FloatArray:
        scores = rng.standard_normal((len(factors), self.size)) * np.sqrt(self.residuals)
        scores += factors * self.loadings
        return scores


@dataclass(frozen=True, eq=False)
class OneFactor(_Loaded):
    def submatrix(self, risks: IntArray) -> FloatArray:
        return _with_unit_diagonal(np.outer(self.loadings[risks], self.loadings[risks]))

    @property
    def precision(self) -> float:
        return float(self.precisions.sum())

    def regularized(self, width: float, spreads: FloatArray) -> "OneFactor":
        return OneFactor(_clipped(self.loadings, width))

    def classes(self, rows: IntArray) -> Classes:
        return Classes.by(self.loadings, rows=rows)

    def pair_sum(self, values: FloatArray, power: int) -> FloatArray:
        loaded = values * self.loadings[:, None] ** power
        return np.asarray(loaded.sum(axis=0) ** 2 - (loaded**2).sum(axis=0))

    def draw(self, n: int, rng: np.random.Generator) -> FloatArray:
        return self._scores(rng.standard_normal((n, 1)), rng)


@dataclass(frozen=True, eq=False)
class Sectors(_Loaded):
    sectors: IntArray
    """Each risk's, counted from 0. None is empty."""
    among: Structure
    """That of the sectors' factors."""

    def submatrix(self, risks: IntArray) -> FloatArray:
        used, places = np.unique(self.sectors[risks], return_inverse=True)
        of_sectors = self.among.submatrix(used)[np.ix_(places, places)]
        return _with_unit_diagonal(
            np.outer(self.loadings[risks], self.loadings[risks]) * of_sectors
        )

    @property
    def narrowest(self) -> float:
        return min(super().narrowest, self.among.narrowest)

    @property
    def sampled(self) -> "FullMatrix | None":
        return self.among.sampled

    @property
    def precision(self) -> float:
        return max(float(np.bincount(self.sectors, self.precisions).max()), self.among.precision)

    def _sector_spreads(self, spreads: FloatArray) -> FloatArray:
        return np.asarray(np.bincount(self.sectors, self.loadings * spreads), float)

    def regularized(self, width: float, spreads: FloatArray) -> "Sectors":
        among = self.among.regularized(width, self._sector_spreads(spreads))
        return Sectors(_clipped(self.loadings, width), self.sectors, among)

    def classes(self, rows: IntArray) -> Classes:
        return Classes.by(self.sectors, self.loadings, rows=rows)

    def sampled_spreads(self, spreads: FloatArray) -> FloatArray:
        return self.among.sampled_spreads(self._sector_spreads(spreads))

    def pair_sum(self, values: FloatArray, power: int) -> FloatArray:
        loaded = values * self.loadings[:, None] ** power
        totals = np.stack(
            [np.bincount(self.sectors, column) for column in loaded.T], 1, dtype=float
        )
        within = (totals**2).sum(axis=0) - (loaded**2).sum(axis=0)
        return np.asarray(within + self.among.pair_sum(totals, power))

    def draw(self, n: int, rng: np.random.Generator) -> FloatArray:
        return self._scores(self.among.draw(n, rng)[:, self.sectors], rng)


@dataclass(frozen=True, eq=False)
class FullMatrix(Structure):
    correlations: FloatArray

    @property
    def size(self) -> int:
        return len(self.correlations)

    def submatrix(self, risks: IntArray) -> FloatArray:
        return self.correlations[np.ix_(risks, risks)]

    @cached_property
    def _spectrum(self) -> tuple[FloatArray, FloatArray]:
        values, vectors = np.linalg.eigh(self.correlations)
        return values, vectors

    @cached_property
    def residuals(self) -> FloatArray:
        """As large as is easily found. The more they take, the less is left to be sampled.

        Each risk gets an even part of the least eigenvalue. It then gets a multiple of the variance
        that the other risks leave unexplained, which is the largest multiple that all can have.
        """
        values, vectors = self._spectrum
        if values[0] < _SINGULAR:
            return np.zeros(self.size)
        even = _EVEN_SHARE * values[0]
        inverse = vectors / (values - even) @ vectors.T
        unexplained = 1 / np.diag(inverse)
        scaled = inverse * np.sqrt(np.outer(unexplained, unexplained))
        residuals = even + unexplained / np.linalg.eigvalsh(scaled)[-1]
        steps = np.floor(np.log(residuals / residuals.min()) / math.log(_RESIDUAL_RATIO))
        return np.asarray(residuals.min() * _RESIDUAL_RATIO**steps)

    @property
    def sampled(self) -> "FullMatrix":
        return self

    def regularized(self, width: float, spreads: FloatArray) -> "FullMatrix":
        """The small eigenvalues are raised, which weakens the correlations a little.

        That would bias the total by the square of the width. So the factor that drives the total
        is then strengthened, until the weighted sum of the scores has its variance back.
        """
        if self.narrowest >= width:
            return self
        values, vectors = self._spectrum
        raised = vectors * np.maximum(values, width**2) @ vectors.T
        with_total = self.correlations @ spreads
        variance = float(spreads @ with_total)
        along_total = np.outer(with_total, with_total) / max(variance, _SINGULAR)

        def surplus(added: float) -> float:
            restored = _as_correlations(raised + added * along_total)
            return float(spreads @ restored @ spreads) - variance

        added = 0.0
        if surplus(0.0) < 0 < surplus(_MOST_RESTORED):
            from scipy.optimize import brentq

            added = brentq(surplus, 0.0, _MOST_RESTORED)
        return FullMatrix(_as_correlations(raised + added * along_total))

    def rescaled(self, factors: FloatArray) -> "FullMatrix":
        return FullMatrix(_with_unit_diagonal(self.correlations * np.outer(factors, factors)))

    def classes(self, rows: IntArray) -> Classes:
        return Classes.by(np.arange(self.size), rows=rows)

    def pair_sum(self, values: FloatArray, power: int) -> FloatArray:
        return np.asarray(((self.correlations**power @ values - values) * values).sum(axis=0))

    def draw(self, n: int, rng: np.random.Generator) -> FloatArray:
        values, vectors = self._spectrum
        roots = np.sqrt(np.where(values > _SINGULAR, values, 0))
        return np.asarray(rng.standard_normal((n, self.size)) @ (vectors * roots).T)
