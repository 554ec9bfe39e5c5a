"""Which cells a lattice sum can take. A transform cannot tell a tiny mass from none.

Every copula here reaches all sums of values that the risks can take, and no others. A *set* of
cells here is an array of 0s and 1s, counted from the least.
"""

import numpy as np
import scipy.fft
from fastfgm_kernels.arrays import BoolArray, FloatArray

from ..convolution.sum import LatticeSum

_MOST_CELLS = 2**24  # Any cell further out is taken to be possible.


def _added(left: FloatArray, right: FloatArray, size: int) -> FloatArray:
    """The first `size` cells of the set of all sums."""
    count = len(left) + len(right) - 1
    length = scipy.fft.next_fast_len(count, real=True)
    ways = scipy.fft.irfft(scipy.fft.rfft(left, length) * scipy.fft.rfft(right, length), length)
    return np.asarray(ways[: min(size, count)] > 0.5, float)


def _with_copies(reached: FloatArray, cells: FloatArray, count: int, size: int) -> FloatArray:
    """With that many copies of a set added, by repeated doubling."""
    while count:
        if count & 1:
            reached = _added(reached, cells, size)
        count >>= 1
        if count:
            cells = _added(cells, cells, size)
    return reached


def possible(total: LatticeSum, j: FloatArray) -> BoolArray:
    low, high = total.ends
    inside = (j >= low) & (j <= high)
    if not inside.any():
        return inside
    risks, (firsts, lasts) = total.plain().risks, total.risks.cells
    size = int(min(j[inside].max() - low, _MOST_CELLS)) + 1
    reached: FloatArray = np.ones(1)  # This is the set of sums of the rows that have gaps.
    gapless = 0.0  # The other rows add any number of cells up to this.
    for matrix in risks.pmfs.matrices:
        held = matrix.masses > 0
        has_gaps = (held[:, 1:] > held[:, :-1]).sum(axis=1) + held[:, 0] > 1
        plain = matrix.rows[~has_gaps]
        gapless += float((risks.repeats[plain] * (lasts - firsts)[plain]).sum())
        for row, has_mass in zip(matrix.rows[has_gaps], held[has_gaps], strict=True):
            # Cells outside the tabulated ones are taken to be possible.
            start, (first, last) = risks.pmfs.start[row], np.flatnonzero(has_mass)[[0, -1]]
            before = int(min(start + first - firsts[row], size))
            after = int(min(lasts[row] - start - last, size))
            cells = np.pad(1.0 * has_mass[first : last + 1], (before, after), constant_values=1)[
                :size
            ]
            reached = _with_copies(reached, cells, int(risks.repeats[row]), size)
    ways = np.append(0.0, np.cumsum(reached))
    upper, lower = (np.clip(j - low - less, 0, len(reached)).astype(int) for less in (-1, gapless))
    return np.asarray(inside & ((ways[upper] > ways[lower]) | (j - low >= size)))
