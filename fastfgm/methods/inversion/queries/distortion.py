"""A distortion price's shares for a sum with atoms, from cells finer than its series can see.

A share is E[X_k g'(P(S > s))] at s = S, where an atom takes the mean slope over its own mass. If
the tails and the shares are read from one series, an atom that is smeared still gets just that
slope. Only atoms that are smeared into each other are off, and by the product of their masses. So
the series can be far shorter than any one cell's share would need.

The range is taken from the top down, one plan's stretch at a time.
"""

import math
from typing import NamedTuple

import numpy as np
from fastfgm_kernels.arrays import ComplexArray, FloatArray, IntArray

from ....families.records import AtomList
from ....numerics.queries import DistortionRange, DistortionShares, Kind, Status
from ....numerics.series import GAP_TO_ERROR, Series
from ....numerics.tolerances import SAME_AMOUNT
from ... import costs
from ..atoms.enumeration import SearchLimits, enumerate_outcomes
from ..errors.kinds import Errors
from ..expansion import JUST_UNDER, Expansion
from ..plan import Region
from ..solve import Answers, Solver
from .shares import applied_to_each_risk

_CELLS_A_WAVE = 4  # Of the last term, which the filter has all but taken out.
_FEWEST_CELLS = 4096  # In a stretch. A smooth sum's error goes as their width squared.
_STRETCH_SHARE = 1 / 3  # Of the allowed error, for each stretch. Few of them carry much weight.
_MOST_STRETCHES = 200  # A far tail takes several to a doubling. What lies under them is one cell.
_CLOSE = 0.25  # Of the last wavelength. The two filters tell apart atoms that are further apart.
# This takes a hundredth of a second, and finds the atoms whose pairs matter at a usual tolerance.
_SEARCH = SearchLimits(steps=2e6, outcomes=8192, lightest=1e-7)


class _Stretch(NamedTuple):
    """One plan's part of the range."""

    part: DistortionShares
    """With the stretch's own first slope, or that of all the rest if it `is_last`."""
    bottom: float
    is_last: bool
    shift: float
    """How far the risks' tables and rules may have moved the sum."""


class _StretchQuery:
    """The top stretch of what is left of the range."""

    name = "distortion shares"
    shape: tuple[int, ...] = ()
    uses_enumeration = False

    def __init__(self, rest: DistortionRange, must_end: bool) -> None:
        self._rest, self._must_end = rest, must_end
        self._heaviest: AtomList | None = None
        self.latest: _Stretch | None = None

    def read(self, expansion: Expansion, chosen: IntArray) -> Answers:
        rest, allowed = self._rest, _STRETCH_SHARE * self._rest.allowed
        self._heaviest = self._heaviest or _heaviest_atoms(expansion, rest)
        self.latest = _stretch(expansion, rest, self._heaviest, allowed, self._must_end)
        errors = Errors.zeros(1).scaled_to(np.array([self.latest.part.error]))
        amounts = np.array([rest.high * JUST_UNDER])
        answers = Answers(np.zeros(1), errors, np.array([allowed]), np.zeros(1, bool), amounts)
        return answers._replace(reading=costs.PRICE_SHARES_TERM)


def distortion_shares(solver: Solver, whole: DistortionRange) -> DistortionShares:
    """Each stretch takes the weight of all above it from the one before."""
    rest, stretches, status = whole, list[_Stretch](), Status.MET
    shares = np.zeros(solver.problem.book.d)
    while not (stretches and stretches[-1].is_last):
        query = _StretchQuery(rest, must_end=len(stretches) + 1 == _MOST_STRETCHES)
        top = np.array([rest.high * JUST_UNDER])
        result = solver.solve(query, top, Region.RIGHT_TAIL) if top[0] > rest.far else None
        if result is None or query.latest is None:  # That tail has no plan of its own.
            result = solver.solve(query, top, Region.BODY)
        assert query.latest is not None
        part, status = query.latest.part, max(status, result.status)
        shares += part.shares
        stretches.append(query.latest._replace(part=part._replace(shares=shares)))
        rest = rest._replace(high=query.latest.bottom, last_slope=part.first_slope)
    chance = sum(stretch.part.chance for stretch in stretches)
    error = math.hypot(*(stretch.part.error for stretch in stretches)) + stretches[-1].shift
    return DistortionShares(shares, chance, rest.last_slope, error, status)


def _heaviest_atoms(expansion: Expansion, rest: DistortionRange) -> AtomList:
    """Those in the plan's stretch, flat and in order."""
    pilot, bottom = expansion.pilot, max(expansion.plan.bottom, rest.low)
    if (deviations := pilot.deviations(rest.high, _SEARCH.outcomes)) is None:
        return AtomList(np.zeros(0), np.zeros(0))
    outcomes = enumerate_outcomes(deviations, pilot.outcome_masses, bottom, rest.high, _SEARCH)
    sums, masses = outcomes.sums, outcomes.masses
    firsts = np.flatnonzero(np.diff(sums, prepend=-math.inf) > SAME_AMOUNT * sums)
    return AtomList(sums[firsts], np.add.reduceat(masses, firsts))


def _error_of_pairs(
    expansion: Expansion, rest: DistortionRange, atoms: AtomList, tails: FloatArray
) -> float:
    """Of atoms so close that both filters smear them into one, and so agree on a wrong order.

    Each is off by about half of the slope's change over the mass beside it.
    """
    if expansion.plan.atoms_are_exact:
        return 0.0
    (amounts, masses), distance = atoms, _CLOSE * expansion.plan.wavelength
    running = np.append(0.0, np.cumsum(masses))
    first, last = amounts.searchsorted([amounts - distance, amounts + distance])
    beside = np.maximum(running[last] - running[first] - masses, 0)
    upper, lower = np.minimum(tails + beside, 1), np.maximum(tails - beside, tails / 2)
    changes = rest.chords(upper, tails) - rest.chords(tails, lower)
    losses = np.minimum(amounts - expansion.pilot.lowest, np.max(expansion.pilot.book.highs))
    return float(np.linalg.norm(masses * changes * losses)) / 2


def _stretch(
    expansion: Expansion, rest: DistortionRange, heaviest: AtomList, allowed: float, must_end: bool
) -> _Stretch:
    """The error is the change from a coarser filter, plus that from cells of twice the width."""
    plan = expansion.plan
    bottom, terms = max(plan.bottom, rest.low), max(map(len, expansion.series))
    waves = terms * (rest.high - bottom) / plan.contour.period
    cells = 2 * math.ceil(max(_CELLS_A_WAVE * waves, _FEWEST_CELLS) / 2)
    x = np.linspace(bottom, rest.high, cells + 1)
    fine, gaps = expansion.read_series(Kind.ABOVE, x, with_gap=True, at_kink=False)
    fine, coarse = fine.clip(0, 1), (fine - np.sum(gaps, axis=0).real).clip(0, 1)
    slopes = [rest.chords(tails[:-1], tails[1:]) for tails in (fine, coarse, fine[::2])]
    slopes[2] = np.repeat(slopes[2], 2)

    # All that lies under the plan may be one cell, once its slope or its amounts hardly differ.
    first_slope = float(slopes[0][0])
    chord = float(rest.chords(np.array([rest.above_low]), fine[:1])[0])
    at_low = float(rest.chords(*np.full((2, 1), rest.above_low))[0])
    lumping_error = (bottom - rest.low) * abs(rest.above_low - fine[0])
    lumping_error *= max(abs(first_slope - chord), abs(at_low - chord))
    is_last = must_end or lumping_error <= allowed / 2
    first_slope = chord if is_last else first_slope
    weights = np.diff(slopes, prepend=first_slope, append=rest.last_slope)

    def functionals(series: Series) -> ComplexArray:
        each = [series.summed_functional(Kind.ABOVE, x, of_cells) for of_cells in weights]
        return np.stack(each, axis=1)

    values, value_gaps = applied_to_each_risk(expansion, functionals).real
    errors = GAP_TO_ERROR * np.abs(values[0] - values[1] + value_gaps[1])
    errors += np.abs(values[0] - values[2])
    of_pairs = _error_of_pairs(expansion, rest, heaviest, np.interp(heaviest.amounts, x, fine))
    error = max(float(errors.max()), of_pairs) + lumping_error * is_last
    shares = values[0] + (rest.last_slope - first_slope) * _outside_the_series(expansion)
    part = DistortionShares(shares, float(weights[0] @ fine), first_slope, error)
    return _Stretch(part, plan.bottom, is_last, expansion.pilot.shift + expansion.pilot.small_shift)


def _outside_the_series(expansion: Expansion) -> FloatArray:
    """What E[X_k; S > x] has besides its series, at any x: the other periods, and the caps."""
    moments, rows = expansion.pilot.risks.moments, expansion.pilot.book.rows
    offset = expansion.plan.contour.offset(Kind.ABOVE, np.zeros(1))
    return np.asarray((offset * moments.means + moments.cut_off_means)[rows])
