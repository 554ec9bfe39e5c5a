"""VaR and TVaR of a few smooth risks, extrapolated from three short lattices.

Each cell's mass goes to its middle, and the paper's Algorithm 1 sums the risks. The error is a
series in the square of the span, so two spans take out its first term (Richardson's rule). The same
rule on the two coarser spans is many times worse, and the gap between the two is the estimate. A
density that is steep at its lower end leaves other terms, which could cancel in that gap. They also
move the risks' means, which are known, so what is left in those is added.

That takes a tenth of the calls that inversion does, and many books of one shape can share them.
A book that it does not settle gets None.
"""

import math
from collections.abc import Callable, Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from fastfgm_kernels.arrays import ComplexArray, FloatArray, IntArray
from fastfgm_kernels.cpu.series import smooth_quantiles
from fastfgm_kernels.lazy import cached_property
from fastfgm_kernels.protocol import Backend
from fastfgm_kernels.threads import slices

from ...families.base import Family
from ...families.exponential import ExponentialFamily
from ...families.gamma import GammaFamily
from ...families.lognormal import LognormalFamily
from ...families.pareto import ParetoIVFamily
from ...families.weibull import WeibullFamily
from ...numerics.queries import Estimate, TailMeasures
from .. import costs
from ..book import Book
from ..contraction import Contraction
from ..inversion.planner import BODY_TAIL

_ANALYTIC = LognormalFamily, GammaFamily, WeibullFamily, ExponentialFamily, ParetoIVFamily
"""A kink inside the support would make the error jump about from one span to the next."""

_MOST_RISKS = 16  # A longer book needs more cells than inversion would cost.
_STRIDES = 1, 2, 4  # The three spans, in units of the finest.
_FEWEST_CELLS = 512  # The coarsest lattice then has 128, on which a cdf interpolates well.
_MOST_CELLS = 45_000  # In all rows of a book. They take some 3 ms, as inversion does.
_CELLS_A_RISE = 5.0  # At least, while a risk's cdf goes from 0.1 to 0.5, so that all spans see it.
_REACH = 1.6  # Past the mean, in root sums of squares of the risks' own reaches.
_DAMPING = 9.0  # Over half of the circle. Then exp(-18) of a tail wraps, and round-off grows by e⁹.
_IRREDUCIBLE = 3e-8  # Those two can leave this relative error at the highest level.
# A minimum has twice the density near the lower end, and twice the error there.
_SHIFT_SAFETY = 4.0
_GAIN = 16.0  # Halving the span can be counted on to cut the error by no more than this.


def is_small_and_smooth(book: Book) -> bool:
    return (
        book.d <= _MOST_RISKS
        and all(isinstance(family, _ANALYTIC) for family in book.families)
        and book.tail_index > 1
    )


class SmoothBooks:
    """Small smooth books with the same kinds of risk in the same rows, such as `like`."""

    def __init__(self, like: Book, families: Sequence[Family], count: int) -> None:
        """Each family has the rows of one book after those of another."""
        self.like, self.families, self.count = like, families, count

    @classmethod
    def of(cls, books: Sequence[Book]) -> "SmoothBooks":
        if len(books) == 1:
            return cls(books[0], books[0].families, 1)
        kinds = zip(*(book.families for book in books), strict=True)
        families = [
            alike[0].stack([row for each in alike for row in each.rows()]) for alike in kinds
        ]
        return cls(books[0], families, len(books))

    def take(self, books: IntArray) -> "SmoothBooks":
        if len(books) == self.count:
            return self
        rows = (np.arange(family.size).reshape(self.count, -1)[books] for family in self.families)
        families = [family.take(at.ravel()) for family, at in zip(self.families, rows, strict=True)]
        return SmoothBooks(self.like, families, len(books))

    def gather(self, values: Callable[[Family], FloatArray]) -> FloatArray:
        """(books, rows, m), from each family's (n, m) values."""
        by_book = [
            columns.reshape(self.count, -1, columns.shape[1])
            for columns in map(values, self.families)
        ]
        return by_book[0] if len(by_book) == 1 else np.concatenate(by_book, axis=1)

    def amounts(self, family: Family, distances: FloatArray) -> FloatArray:
        """(n, m), at each book's (books, m) distances from the lower end of its risks."""
        by_row = np.repeat(distances, family.size // self.count, axis=0)
        return np.asarray(by_row + family.support().low)

    @cached_property
    def lows(self) -> FloatArray:
        """(books, rows)"""
        return self.gather(lambda family: family.lows[:, None])[:, :, 0]

    @cached_property
    def means(self) -> FloatArray:
        """(books, rows)"""
        return self.gather(lambda family: family.means()[:, None])[:, :, 0]


@lru_cache(maxsize=32)
def _damping(cells: int) -> FloatArray:
    return np.asarray(np.exp(-_DAMPING / cells * np.arange(cells)))


class _Lattice:
    """The books on one span each. Amounts are counted from the risks' lower ends."""

    def __init__(
        self, sf: FloatArray, spans: FloatArray, excess: FloatArray, host: Backend
    ) -> None:
        """`sf` is (books, rows, cells + 1), at the cells' edges, and `spans` is (books, 1).

        `excess` is (books, rows): the part of each mean that lies past the last edge.
        """
        self._shape, self._spans, self.cells = sf.shape[:2], spans, sf.shape[2] - 1
        self.means = (sf.sum(axis=2) - (1 + sf[:, :, -1]) / 2) * spans + excess
        """(books, rows), by the trapezoidal rule, which is exact for masses at the middles."""
        edges = sf.reshape(-1, sf.shape[2])
        masses, rows = edges[:, :-1] - edges[:, 1:], np.arange(len(edges))
        by_rank = host.rank_pmfs(masses, edges[:, -1].copy(), rows)
        self.pairs = self._transformed(by_rank * _damping(self.cells))

    def _transformed(self, masses: FloatArray) -> ComplexArray:
        """(rows, ranks, books × F). A contraction takes each frequency alone, whoever owns it."""
        spectra = np.fft.rfft(masses, 2 * self.cells).reshape(*self._shape, 2, -1)
        return np.ascontiguousarray(spectra.transpose(1, 2, 0, 3)).reshape(*spectra.shape[1:3], -1)

    def _running_sums(self, spectra: ComplexArray) -> FloatArray:
        masses = np.fft.irfft(spectra.reshape(-1, self.cells + 1))[:, : self.cells]
        return np.asarray((masses / _damping(self.cells)).cumsum(axis=1))

    def measures(self, spectra: ComplexArray, levels: FloatArray, like: Book) -> FloatArray:
        """(2, books, levels): VaR and TVaR, or NaN, from the contraction of `pairs`."""
        places, shortfalls = smooth_quantiles(self._running_sums(spectra), levels)
        var = (places + (like.d + 1) / 2) * self._spans  # Half a cell a risk, and for the cdf.
        premiums = self.means @ like.repeats[:, None] - var + shortfalls * self._spans
        return np.array([var, var + premiums / (1 - levels)])


def _richardson(fine: FloatArray, coarse: FloatArray) -> FloatArray:
    """Values at a span of 0, from those at one span and at twice that."""
    return fine + (fine - coarse) / 3


def _extrapolated(by_span: Sequence[FloatArray]) -> Estimate:
    fine, middle, coarse = by_span
    best = _richardson(fine, middle)
    return Estimate(best, np.abs(best - _richardson(middle, coarse)))


class _Plan(NamedTuple):
    tops: FloatArray
    """(books,): where each lattice ends, which is very likely past the highest VaR."""
    cells: FloatArray
    """(books,): how many to try first."""


def _plan(books: SmoothBooks, tail: float) -> _Plan:
    tails, repeats = np.array([[0.9, 0.5, tail / 2]]), books.like.repeats
    near, median, far = books.gather(lambda family: family.isf(tails)).transpose(2, 0, 1)
    tops = (books.means - books.lows) @ repeats + _REACH * np.sqrt((far - median) ** 2 @ repeats)
    cells = np.maximum(_CELLS_A_RISE * tops / (median - near).min(axis=1), _FEWEST_CELLS)
    unit = np.exp2(np.floor(np.log2(cells)) - 1)  # So few lengths occur, and all are fast.
    return _Plan(tops, np.ceil(cells / unit) * unit)


def _on_cells(
    books: SmoothBooks, tops: FloatArray, cells: int, levels: FloatArray, contraction: Contraction
) -> list[TailMeasures]:
    like, host, spans = books.like, contraction.host, tops[:, None] / cells
    edges = spans * np.arange(cells + 1.0)
    sf = books.gather(lambda family: family.sf(books.amounts(family, edges)))
    excess = books.gather(lambda family: family.excess(books.amounts(family, edges[:, -1:])))
    lattices = [_Lattice(sf[:, :, ::k], k * spans, excess[:, :, 0], host) for k in _STRIDES]
    spectra = contraction.form.value(
        host, np.concatenate([lattice.pairs for lattice in lattices], axis=2)
    )
    by_span = []
    for lattice in lattices:
        count = lattice.pairs.shape[2]
        by_span.append(lattice.measures(spectra[:count], levels, like))
        spectra = spectra[count:]
    values, errors, _ = _extrapolated(by_span)
    values += books.lows @ like.repeats[:, None]
    shifts = np.abs(_richardson(lattices[0].means, lattices[1].means) + books.lows - books.means)
    errors += _SHIFT_SAFETY * shifts @ like.repeats[:, None]
    worst = (errors / values).max(axis=(0, 2)) + _IRREDUCIBLE
    return [TailMeasures(*of_book) for of_book in zip(*values, worst.tolist(), strict=True)]


@np.errstate(all="ignore")  # Amounts out of range end as NaN, which meets no tolerance.
def extrapolated_measures(
    books: SmoothBooks, levels: FloatArray, rtol: float, contraction: Contraction
) -> list[TailMeasures | None]:
    """For each book, if all its levels meet `rtol`. All have the same copula."""
    results: list[TailMeasures | None] = [None] * books.count
    if not (len(levels) and rtol > 2 * _IRREDUCIBLE and levels.min() >= 0.5):
        return results
    if (tail := 1 - float(levels.max())) < BODY_TAIL / 2:
        return results
    (tops, wanted), rows, host = _plan(books, tail), len(books.like.repeats), contraction.host
    most = min(_MOST_CELLS, host.block_bytes / costs.EXTRAPOLATED_CELL_BYTES) / rows
    while (cells := np.fmin.reduce(wanted)) <= most:
        due = np.flatnonzero(wanted == cells)
        for part in slices(
            len(due), 2 * host.chunk_bytes / (costs.EXTRAPOLATED_CELL_BYTES * rows * cells)
        ):
            chosen = due[part]
            tried = _on_cells(books.take(chosen), tops[chosen], int(cells), levels, contraction)
            for i, measures in zip(chosen.tolist(), tried, strict=True):
                excess, wanted[i] = measures.error / rtol, math.inf
                if excess <= 1:
                    results[i] = measures
                elif excess < math.inf:
                    wanted[i] = cells * 2 ** math.ceil(math.log(excess, _GAIN))
    return results
