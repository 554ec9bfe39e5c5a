"""The survival functions of many random sums, from a few short lattices for each.

The claim is spread to a lattice so that its mean is kept, and an FFT compounds it. A limit is a
point of the lattice, so the error of an integral over it is a series in the square of the step.
Romberg's method takes out two terms of that, and coarser lattices show what is left. The caller has
the integrals, and so says which rows need a finer step or a longer range.
"""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from fastfgm_kernels.arrays import TINY, BoolArray, FloatArray, IntArray
from fastfgm_kernels.protocol import Backend
from fastfgm_kernels.threads import slices

from ....families.base import Family
from ....families.compound import CompoundFamily
from ....families.counts import Count
from ....numerics.tolerances import SAME_AMOUNT
from ... import costs
from .compound_series import generated

ROMBERG = np.array([64, -20, 1, 0]) / 45
"""The weights of an integral's values on the lattices. Each has twice the last one's step."""

ERROR_GAUGES = np.array([[4, -5, 1, 0], [0, 4, -5, 1]]) / 3 / np.array([[3], [48]])
"""Two more sets of weights. The greater of their moduli is the error.

Each gives the gap between two values of the fourth order. The finer gap is taken as three times the
error, as it would be if only the second order held. It may be 0 by chance, so the coarser one
counts too, at the ratio of 16 that the two should have.
"""

_COARSEST = 2 ** (len(ROMBERG) - 1)
# Each is a product of 2s and at most one 3. The first serves a claim that is mostly at its limit.
_CELLS = np.array([size << power for power in range(5, 13) for size in (2, 3)] + [2**14])
_FIRST_CELLS, _FIRST_ROOM = 96, 1.5  # The first range is the second times a guess at its end.
_MOST_PASSES = 8  # Three are usual. The others are for a range that was guessed far too short.
_STEP_MARGIN, _MOST_REFINING = 0.8, 4.0  # On the step that an error asks for, and on one change.
_GAUSS_POINTS = 0.5 + np.array([-0.5, 0.5]) / math.sqrt(3)  # Those of the two-point rule in a cell.


class Depth(NamedTuple):
    """How far into its tail a sum is followed."""

    tail: float
    """About the chance of passing the range."""
    damping: float
    """The log of how much the masses are damped across the range.

    That lessens what wraps round from past the range, and magnifies the round-off, by one factor.
    """


class Lattices(NamedTuple):
    """Those of some rows, which have one number of cells."""

    rows: IntArray
    steps: FloatArray
    """Those of the finest."""
    tails: list[FloatArray]
    """For each lattice, (rows, cells): the chance that the sum is above each point."""
    misses: FloatArray
    """The error in the sum's mean, which all the lattices share and so cannot show."""

    @property
    def ranges(self) -> FloatArray:
        return np.asarray(self.steps * self.tails[0].shape[1])

    def take(self, chosen: BoolArray) -> "Lattices":
        tails = [own[chosen] for own in self.tails]
        return Lattices(self.rows[chosen], self.steps[chosen], tails, self.misses[chosen])

    def at_ends(self) -> tuple[FloatArray, FloatArray]:
        """(rows, cells of the coarsest): where a range could end, and the tails there."""
        ends = np.arange(_COARSEST, self.tails[0].shape[1] + 1, _COARSEST)
        return np.outer(self.steps, ends), self.tails[0][:, ends - 1]


class Verdict(NamedTuple):
    """A caller's, on some lattices."""

    excesses: FloatArray
    """Each row's error from its step, over what is allowed."""
    is_short: BoolArray
    """Whether the range would be too short, if it ended at each of `Lattices.at_ends`."""


def _fitted(
    steps: FloatArray, ranges: FloatArray, limits: FloatArray
) -> tuple[FloatArray, IntArray]:
    """The steps and cells that cover those ranges, with steps no longer than given if they can.

    A limit that may lie within the range is made a point of the coarsest lattice.
    """
    is_near = limits < 2 * ranges
    wanted = np.where(is_near, limits, ranges) / _COARSEST
    fewest = ranges / wanted * np.ceil(wanted / steps)
    cells = _CELLS[_CELLS.searchsorted(np.minimum(fewest, _CELLS[-1]))]
    to_limit = np.floor(wanted / ranges * cells * (1 + SAME_AMOUNT))
    return np.where(is_near & (to_limit > 0), wanted / to_limit.clip(1), ranges / cells), cells


def _excess(claim: Family, starts: FloatArray) -> FloatArray:
    """At a start past its limit, a layer would integrate to find the 0."""
    out = np.zeros(len(starts))
    if len(rows := np.flatnonzero(starts < claim.highs)):
        out[rows] = claim.take(rows).excess(starts[rows, None])[:, 0]
    return out


def _mean_tails(claim: Family, steps: FloatArray, cells: int) -> tuple[FloatArray, FloatArray]:
    """(rows, cells): the claim's survival function, averaged over each cell; and their sum's error.

    The first cell's is exact, since a density may be singular at 0.
    """
    used = math.ceil(min(float((claim.highs / steps).max()), cells))
    tails, x = np.zeros((len(steps), cells)), np.arange(1, used)
    for point in _GAUSS_POINTS:
        tails[:, 1:used] += claim.sf(np.outer(steps, x + point))
    tails[:, 1:used] /= 2
    past_first, past_last = _excess(claim, steps), _excess(claim, cells * steps)
    tails[:, 0] = (claim.means() - past_first) / steps
    return tails, np.abs(steps * tails[:, 1:used].sum(axis=1) - (past_first - past_last))


def _sum_tails(backend: Backend, count: Count, tails: FloatArray, exponent: float) -> FloatArray:
    """The chance that the sum is above each point of a lattice, from the same for a claim.

    A claim past the last point is left out. It is no part of any sum that lies within the range.
    """
    cells = tails.shape[1]
    damping = np.exp(-exponent / cells * np.arange(cells))
    less_one = np.empty(tails.shape)
    less_one[:, 0] = -tails[:, 0]
    np.subtract(tails[:, :-1], tails[:, 1:], out=less_one[:, 1:])
    less_one *= damping
    spectra = generated(backend, count, backend.fft.rfft(backend.upload(less_one)))
    above = backend.download(backend.fft.irfft(spectra, cells))
    above *= -1 / damping
    above[:, 0] += 1
    np.cumsum(above, axis=1, out=above)
    return np.asarray(above.clip(0, 1, out=above))


def _lattices(
    backend: Backend,
    family: CompoundFamily,
    rows: IntArray,
    steps: FloatArray,
    cells: int,
    depth: Depth,
) -> Lattices:
    sums = family.take(rows)
    of_claim, misses = _mean_tails(sums.severity, steps, cells)
    tails = [_sum_tails(backend, sums.count, of_claim, depth.damping)]
    while len(tails) < len(ROMBERG):
        of_claim = (of_claim[:, ::2] + of_claim[:, 1::2]) / 2
        tails.append(_sum_tails(backend, sums.count, of_claim, depth.damping))
    return Lattices(rows, steps, tails, np.ravel(sums.count.mean()) * misses)


def refined_lattices(
    backend: Backend,
    family: CompoundFamily,
    depth: Depth,
    judge: Callable[[Lattices], Verdict],
    states: int = 1,
) -> Iterator[tuple[Lattices, BoolArray]]:
    """Each set that has been judged, and which of its rows are final.

    Those have passed, or can be made no better. `judge` holds so many `states` for each cell.
    """
    limits = family.severity.highs + np.zeros(family.size)
    ranges = _FIRST_ROOM * family.rough_quantiles(depth.tail)
    steps, is_open = ranges / _FIRST_CELLS, np.ones(family.size, bool)
    for passes in range(1, _MOST_PASSES + 1):
        steps, sizes = _fitted(steps, ranges, limits)
        for cells in np.unique(sizes[is_open]).tolist():
            rows = np.flatnonzero(is_open & (sizes == cells))
            # No claim is evaluated past its limit, so rows of like limits are taken together.
            rows = rows[np.argsort(limits[rows] / steps[rows])]
            for part in slices(len(rows), 2 * costs.MOMENT_POINTS / (cells * states)):
                own = rows[part]
                lattices = _lattices(backend, family, own, steps[own], cells, depth)
                excesses, is_short = judge(lattices)
                may_gain = is_short[:, -1] | ((excesses > 1) & (cells < _CELLS[-1]))
                is_open[own] = may_gain & (passes < _MOST_PASSES)
                yield lattices, ~is_open[own]
                # The estimate of the error goes as the fourth power of the step.
                wanted = _STEP_MARGIN / np.maximum(excesses, TINY) ** 0.25
                steps[own] *= np.where(excesses > 1, wanted.clip(1 / _MOST_REFINING), 1)
                ends = is_short.shape[1]
                needed = (is_short * np.arange(1, ends + 1)).max(axis=1) + 1
                ranges[own] = lattices.ranges * np.where(is_short[:, -1], 2, needed / ends)
        if not is_open.any():
            return
