"""A few short pmfs on one lattice, whose sum takes less time to find than to plan.

The paper's Algorithm 1 is then best as it stands: one FFT of each minimum and maximum, on a circle
that holds every sum. Many such books under one copula go through it side by side.
"""

from collections.abc import Sequence

import numpy as np
from fastfgm_kernels.arrays import FloatArray
from fastfgm_kernels.protocol import Backend
from scipy import fft

from ...copulas.state_law import StateLaw
from ...families.table import DiscreteFamily
from ..book import Book
from ..convolution.fast_path import Sums, transform_ulps
from ..discretization.grid import Grid

_MOST_RISKS = 64  # Their matrix of θ is still quick to make.
_LONGEST_CIRCLE, _MOST_CELLS = 4096, 60_000  # Past these, a window and pruning repay their cost.


def short_pmfs(book: Book, grid: Grid | None = None) -> DiscreteFamily | None:
    """The book's rows, if it is one of these, and lies on the grid if there is one."""
    pmfs = book.families[0]
    if len(book.families) > 1 or not isinstance(pmfs, DiscreteFamily) or book.d > _MOST_RISKS:
        return None
    if grid and grid.span != pmfs.span:
        return None
    rows, width = pmfs.masses.shape
    return pmfs if book.d * width <= min(_LONGEST_CIRCLE, _MOST_CELLS / rows) else None


def short_sums(masses: FloatArray, like: Book, state_law: StateLaw, host: Backend) -> Sums:
    """For (books × rows, width) masses. Each book has its risks in the same rows as `like`."""
    rows, count = len(like.repeats), len(masses) // len(like.repeats)
    length = fft.next_fast_len(like.d * (masses.shape[1] - 1) + 2, real=True)
    by_rank = host.rank_pmfs(masses, np.zeros(len(masses)), np.arange(len(masses)))
    pairs = np.fft.rfft(by_rank, length)
    if count > 1:  # A contraction takes each frequency alone, so all books' can go as one's.
        pairs = pairs.reshape(count, rows, 2, -1).transpose(1, 2, 0, 3).reshape(rows, 2, -1)
    form = state_law.form(like.rows, exact=False)
    spectra = form.value(host, np.ascontiguousarray(pairs)).reshape(count, -1)
    return Sums(spectra, length, np.zeros(count, np.int64), 0.0, transform_ulps(like.repeats))


def stacked_masses(families: Sequence[DiscreteFamily]) -> FloatArray:
    """All their rows, with zeros after the shorter ones."""
    widths = {pmfs.masses.shape[1] for pmfs in families}
    if len(widths) == 1:
        return np.concatenate([pmfs.masses for pmfs in families])
    out = np.zeros((len(families), families[0].size, max(widths)))
    for rows, pmfs in zip(out, families, strict=True):
        rows[:, : pmfs.masses.shape[1]] = pmfs.masses
    return out.reshape(-1, max(widths))
