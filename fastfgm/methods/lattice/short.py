"""A few short pmfs on one lattice, whose sum takes less time to find than to plan.

The paper's Algorithm 1 is then best as it stands: one FFT of each minimum and maximum, on a circle
that holds every sum. Many such books under one copula go through it side by side.
"""

from collections.abc import Sequence

import numpy as np
from fastfgm_kernels.arrays import FloatArray
from fastfgm_kernels.lazy import cached_property
from fastfgm_kernels.protocol import Backend
from scipy import fft

from ...copulas.rank_law import RankLaw
from ...dispatch import Dispatcher
from ...families.table import DiscreteFamily
from ...numerics.order_statistics import FGM
from ...numerics.queries import TailMeasures
from ..book import Book
from ..convolution.first_look import Sums, first_look, transform_ulps
from ..discretization.grid import Grid
from ..law import Sizes
from .law import LatticeLaw

_MOST_RISKS = 64  # whose matrix of θ is still quick to make
_LONGEST_CIRCLE, _MOST_CELLS = 4096, 60_000  # past these, a window and pruning repay their cost


def short_pmfs(book: Book, grid: Grid | None = None) -> DiscreteFamily | None:
    """The book's rows, if it is one of these, and lies on the grid if there is one."""
    pmfs = book.families[0]
    if len(book.families) > 1 or not isinstance(pmfs, DiscreteFamily) or book.d > _MOST_RISKS:
        return None
    if grid and grid.span != pmfs.span:
        return None
    rows, width = pmfs.masses.shape
    return pmfs if book.d * width <= min(_LONGEST_CIRCLE, _MOST_CELLS / rows) else None


def short_sums(masses: FloatArray, like: Book, rank_law: RankLaw, host: Backend) -> Sums:
    """For (books × rows, width) masses. Each book has its risks in the same rows as `like`."""
    rows, count = len(like.repeats), len(masses) // len(like.repeats)
    length = fft.next_fast_len(like.d * (masses.shape[1] - 1) + 2, real=True)
    by_rank = host.rank_pmfs(masses, np.zeros(len(masses)), np.arange(len(masses)))
    pairs = np.fft.rfft(by_rank, length)
    if count > 1:  # a contraction takes each frequency alone, so it takes all books' as one's
        pairs = pairs.reshape(count, rows, FGM, -1).transpose(1, 2, 0, 3).reshape(rows, FGM, -1)
    form = rank_law.form(like.rows, exact=False)
    spectra = form.value(host, np.ascontiguousarray(pairs)).reshape(count, -1)
    return Sums(spectra, length, np.zeros(count, np.int64), 0.0, transform_ulps(like.repeats))


def stacked_masses(families: Sequence[DiscreteFamily]) -> FloatArray:
    """All their rows, with zeros after the shorter ones."""
    widths = {own.masses.shape[1] for own in families}
    if len(widths) == 1:
        return np.concatenate([own.masses for own in families])
    out = np.zeros((len(families), families[0].size, max(widths)))
    for rows, own in zip(out, families, strict=True):
        rows[:, : own.masses.shape[1]] = own.masses
    return out.reshape(-1, max(widths))


class ShortLaw(LatticeLaw):
    """It plans a `LatticeSum` only for the queries that a first look leaves."""

    def __init__(
        self,
        book: Book,
        rank_law: RankLaw,
        dispatcher: Dispatcher,
        grid: Grid,
        pmfs: DiscreteFamily,
    ) -> None:
        self._pmfs = pmfs
        super().__init__(book, rank_law, dispatcher, grid)

    @cached_property
    def _sums(self) -> Sums:
        return short_sums(self._pmfs.masses, self.book, self.rank_law, self.dispatcher.host)

    def _start(self) -> None:
        self.round_off = self._sums.drift(0)

    def sizes(self) -> Sizes:
        return Sizes(self._sums.length, self._sums.spectra.shape[1])

    def first_look(self, levels: FloatArray) -> TailMeasures | None:
        (found,) = first_look(self._sums, levels, self.span)
        return found
