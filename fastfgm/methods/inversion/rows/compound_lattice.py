"""What a hidden rank does to the moments of many random sums, from a short lattice for each.

In a state, a risk's survival function is h(S), where S is its own. With c the slope of h at 0,

    E[f(X) | state] = c E[f(X)] + (1 - c) f(0) + ∫ f'(x) (h(S(x)) - c S(x)) dx.

The first term follows from the claim's moments. The other two are the *rank part*. Its integrand
falls as S², so it needs neither the far tail nor any relative accuracy there.

The claim is spread to a lattice so that its mean is kept, and an FFT compounds it. A limit is a
point of the lattice, so the error is a series in the square of the step. Romberg's method takes out
two terms of it, and coarser lattices show what is left.
"""

import math
from typing import NamedTuple

import numpy as np
from fastfgm_kernels.arrays import TINY, FloatArray, IntArray
from fastfgm_kernels.protocol import LAST_MOMENT, Backend
from fastfgm_kernels.threads import slices

from ....copulas.conditioning import FewStates
from ....families.base import Family
from ....families.compound import CompoundFamily
from ....families.counts import Count
from ....numerics.moments import shifted_coefficients
from ....numerics.tolerances import SAME_AMOUNT
from ... import costs
from .compound_series import generated

_LATTICES = 4  # Each has twice the step of the one before. Three give the value, and all its error.
_COARSEST = 2 ** (_LATTICES - 1)
# The gap between two values of the fourth order is taken as three times the error, as it would be
# if only the second order held. It may be 0 by chance, so the next coarser gap counts too, at the
# ratio of 16 that the two should have.
_GAP_OVER_ERROR, _COARSER_GAP_OVER_ERROR = 3.0, 48.0
# Each is a product of 2s and at most one 3. The first serves a claim that is mostly at its limit.
_CELLS = np.array([size << power for power in range(5, 13) for size in (2, 3)] + [2**14])
_FIRST_CELLS = 96
_MOST_PASSES = 8  # Three are usual. The others are for a range that was guessed far too short.
_STEP_MARGIN, _MOST_REFINING = 0.8, 4.0  # On the step that an error asks for, and on one change.
_FIRST_TAIL, _FIRST_ROOM = 1e-5, 1.5  # The first range is the second times a guess at that tail.
# The log of how much the masses are damped across the range. What wraps round is then 6e-6 of the
# tail past it, and undamping lifts the round-off to 2e-11.
_DAMPING = 12.0
_TAIL_SHARE = 1 / 4  # Of the tolerance, for what lies past the range.
# A small row has a variance, so S² falls faster than the fourth power of the amount.
_TAIL_DECAY = 3.0
_GAUSS_POINTS = 0.5 + np.array([-0.5, 0.5]) / math.sqrt(3)  # Those of the two-point rule in a cell.


class RankParts(NamedTuple):
    """All amounts are in one unit, and the last axis is the rows."""

    coefficients: FloatArray
    """(LAST_MOMENT + 1, states, rows): for f(x) = (x - mean) ** n / n!."""
    errors: FloatArray
    """The most by which the mean in any state is likely to be off."""


class _Pass(NamedTuple):
    """What one step and range gave."""

    parts: RankParts
    of_tail: FloatArray
    """The part of each error that is due to the range."""
    allowed: FloatArray
    ranges: FloatArray
    """Those that would be just long enough."""


def slopes_at_zero(laws: FewStates) -> FloatArray:
    """(states,): the c above."""
    return laws.densities(np.ones(1), np.zeros(1))[:, 0]


def _lattices(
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


def _sum_tails(backend: Backend, count: Count, tails: FloatArray) -> FloatArray:
    """The chance that the sum is above each point of a lattice, from the same for a claim.

    A claim past the last point is left out. It is no part of any sum that lies within the range.
    """
    cells = tails.shape[1]
    damping = np.exp(-_DAMPING / cells * np.arange(cells))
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


def _powers_by_cell(cells: int) -> FloatArray:
    """(cells, LAST_MOMENT): the rise of x ** n / n! over each cell of the range from 0 to 1."""
    points = np.arange(cells + 1)[:, None] / cells
    return np.diff(np.cumprod(points / np.arange(1, LAST_MOMENT + 1), axis=1), axis=0)


def _extrapolated(values: FloatArray, order: int) -> FloatArray:
    """Along the first axis, on which the step doubles, with the error of that order taken out."""
    return np.asarray(values[:-1] + (values[:-1] - values[1:]) / (2**order - 1))


class _Sums(NamedTuple):
    """What the passes over one family have in common."""

    backend: Backend
    family: CompoundFamily
    laws: FewStates
    means: FloatArray
    spreads: FloatArray
    unit: float
    tolerance: float

    def on(self, rows: IntArray, steps: FloatArray, cells: int) -> _Pass:
        """The steps are in the family's own amounts, and the result is in the unit."""
        family, slopes = self.family.take(rows), slopes_at_zero(self.laws)
        tails, misses = _mean_tails(family.severity, steps, cells)
        above = finest = _sum_tails(self.backend, family.count, tails)
        integrals = np.empty((_LATTICES, len(slopes), len(rows), LAST_MOMENT))
        for number, out in enumerate(integrals):
            if number:
                tails = (tails[:, ::2] + tails[:, 1::2]) / 2
                above = _sum_tails(self.backend, family.count, tails)
            powers = _powers_by_cell(tails.shape[1])
            out[:] = self.laws.sfs(above) @ powers - slopes[:, None, None] * (above @ powers)
        ranges = cells * steps / self.unit
        about_zero = np.empty((LAST_MOMENT + 1, *integrals.shape[:3]))
        about_zero[0] = 1 - slopes[:, None]
        about_zero[1:] = np.moveaxis(
            integrals * np.vander(ranges, LAST_MOMENT + 1, True)[:, 1:], 3, 0
        )
        by_step = shifted_coefficients(about_zero, -self.means[rows]).swapaxes(0, 1)
        fourth = _extrapolated(by_step, 2)
        coefficients = _extrapolated(fourth[:2], 4)[0]
        gaps = np.abs(fourth[:-1, 1:3] - fourth[1:, 1:3]).max(axis=2)
        gaps = np.maximum(gaps[:, 0], gaps[:, 1] / self.spreads[rows])
        errors = np.maximum(gaps[0] / _GAP_OVER_ERROR, gaps[1] / _COARSER_GAP_OVER_ERROR)
        errors += slopes.max() * np.ravel(family.count.mean()) * misses / self.unit
        # The last state's mean lies about ∫ (h(S) - S) dx above the risk's own.
        largest_gaps = np.abs(coefficients[1]).max(axis=0)
        allowed = self.tolerance * largest_gaps
        of_tail, needed = self._tails(finest, ranges, allowed)
        return _Pass(RankParts(coefficients, errors + of_tail), of_tail, allowed, needed)

    def _tails(
        self, above: FloatArray, ranges: FloatArray, allowed: FloatArray
    ) -> tuple[FloatArray, FloatArray]:
        """The integral past each range, and the range that leaves just its share of the error."""
        states, cells = self.laws.states, above.shape[1]
        ends = np.arange(_COARSEST, cells + 1, _COARSEST)
        pairs = states * (states - 1) / 2  # h(S) - c S is no more than so many times S².
        past = above[:, ends - 1] ** 2 * np.outer(ranges, pairs / _TAIL_DECAY / cells * ends)
        is_short = past > _TAIL_SHARE * allowed[:, None]
        last_short = (is_short * np.arange(1, len(ends) + 1)).max(axis=1)
        return past[:, -1], ranges * np.where(is_short[:, -1], 2, (last_short + 1) / len(ends))


def rank_parts(
    backend: Backend,
    family: CompoundFamily,
    laws: FewStates,
    spreads: FloatArray,
    unit: float,
    tolerance: float,
) -> RankParts:
    """`spreads` are the rows' standard deviations, in the unit.

    Each row's step and range are refined until its error is under `tolerance`, relative to the
    distance between its mean in a state and its own. One that never gets there keeps its error.
    """
    count, limits = family.size, family.severity.highs + np.zeros(family.size)
    how = family.means() / unit, np.maximum(spreads, TINY), unit, tolerance
    sums = _Sums(backend, family, laws, *how)
    out = RankParts(np.empty((LAST_MOMENT + 1, laws.states, count)), np.empty(count))
    ranges = _FIRST_ROOM * family.rough_quantiles(_FIRST_TAIL)
    steps, is_open = ranges / _FIRST_CELLS, np.ones(count, bool)
    for _ in range(_MOST_PASSES):
        steps, sizes = _lattices(steps, ranges, limits)
        for cells in np.unique(sizes[is_open]).tolist():
            rows = np.flatnonzero(is_open & (sizes == cells))
            # No claim is evaluated past its limit, so rows of like limits are taken together.
            rows = rows[np.argsort(limits[rows] / steps[rows])]
            for part in slices(len(rows), 2 * costs.MOMENT_POINTS / (cells * laws.states)):
                own = rows[part]
                (coefficients, errors), of_tail, allowed, needed = sums.on(own, steps[own], cells)
                out.coefficients[:, :, own], out.errors[own] = coefficients, errors
                is_open[own] = (errors > allowed) & ((cells < _CELLS[-1]) | (2 * of_tail > errors))
                left = (1 - _TAIL_SHARE) * allowed / np.maximum(errors - of_tail, TINY)
                steps[own] *= np.clip(_STEP_MARGIN * left**0.25, 1 / _MOST_REFINING, 1)
                ranges[own] = unit * needed
        if not is_open.any():
            break
    return out
