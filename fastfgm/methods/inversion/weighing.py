"""A distortion price's shares for a sum with atoms, from cells finer than its series can see.

A share is E[X_k g'(P(S > s))] at s = S, where an atom takes the mean slope over its own mass. If
the tails and the shares are read from one series, an atom that is blurred still gets just that
slope. Only atoms that are blurred into each other are off, and by the product of their masses. So
the series can be far shorter than any one cell's share would need.
"""

import math
from typing import NamedTuple

import numpy as np
from fastfgm_kernels.arrays import ComplexArray, FloatArray

from ...families.records import AtomList
from ...numerics.queries import Kind, Weighed, Weighing
from ...numerics.series import BAND_TO_ERROR, Series
from ...numerics.tolerances import SAME_AMOUNT
from . import listing
from .shares import applied
from .window import JUST_UNDER, Limit, Window
from .windows import Region, Windows

_CELLS_A_WAVE = 4  # of the last term, which the filter has all but taken out
_FEWEST_CELLS = 4096  # in a window; a smooth sum's error goes as their width squared
_WINDOWS_SHARE = 1 / 3  # of the allowed error, for each window; few of them carry much weight
_MOST_WINDOWS = 200  # a far tail takes several to a doubling; what lies under them is one cell
_CLOSE = 0.25  # of the last wavelength; the two filters tell atoms that are further apart
# A hundredth of a second, for atoms whose pairs could matter at any usual tolerance.
_SEARCH = listing.Effort(visits=2e6, outcomes=8192, lightest=1e-7)


class _Stretch(NamedTuple):
    """One window's part of the range."""

    weighed: Weighed
    """With the stretch's own first slope, or that of all the rest if it `is_last`."""
    is_last: bool


def weighed(windows: Windows, weighing: Weighing) -> tuple[Weighed, Limit | None]:
    """Window by window, from the top down. Each takes the weight above it from the one before.

    Also returns what kept a series from growing, if anything did.
    """
    shares, chance, squares = np.zeros(windows.book.d), 0.0, 0.0
    allowed, rest, number, limit = _WINDOWS_SHARE * weighing.allowed, weighing, 0, None
    while True:
        top, number = rest.high * JUST_UNDER, number + 1
        window = windows.at(top, Region.RIGHT_TAIL) if top > rest.far else None
        window = window or windows.at(top, Region.BODY)
        assert window is not None
        heavy = _heaviest_atoms(window, rest)
        while True:
            own, is_last = _stretch(window, rest, heavy, allowed, must_end=number == _MOST_WINDOWS)
            if own.error <= allowed:
                break
            if not window.improve(np.zeros(0), own.error / allowed):
                limit = window.stopped_by or limit
                break
        shares, chance, squares = shares + own.shares, chance + own.chance, squares + own.error**2
        if is_last:
            error = math.sqrt(squares) + window.survey.shift
            return Weighed(shares, chance, own.first_slope, error), limit
        rest = rest._replace(high=window.plan.bottom, last_slope=own.first_slope)


def _heaviest_atoms(window: Window, rest: Weighing) -> AtomList:
    """Those in the window's stretch, flat and in order."""
    survey, bottom = window.survey, max(window.plan.bottom, rest.low)
    if (moves := survey.moves(rest.high, _SEARCH.outcomes)) is None:
        return AtomList(np.zeros(0), np.zeros(0))
    found = listing.list_outcomes(moves, survey.transform.contraction, bottom, rest.high, _SEARCH)
    firsts = np.flatnonzero(np.diff(found.sums, prepend=-math.inf) > SAME_AMOUNT * found.sums)
    return AtomList(found.sums[firsts], np.add.reduceat(found.masses, firsts))


def _error_of_pairs(window: Window, rest: Weighing, atoms: AtomList, tails: FloatArray) -> float:
    """Atoms so close that both filters blur them into one, and so agree on a wrong order.

    Each is off by about half of the slope's change over the mass beside it.
    """
    (amounts, masses), reach = atoms, _CLOSE * window.wavelength
    if window.atoms_are_exact:
        return 0.0
    running = np.append(0.0, np.cumsum(masses))
    first, last = amounts.searchsorted([amounts - reach, amounts + reach])
    beside = np.maximum(running[last] - running[first] - masses, 0)
    upper, lower = np.minimum(tails + beside, 1), np.maximum(tails - beside, tails / 2)
    changes = rest.chords(upper, tails) - rest.chords(tails, lower)
    losses = np.minimum(amounts - window.survey.lowest, np.max(window.survey.book.highs))
    return float(np.linalg.norm(masses * changes * losses)) / 2


def _stretch(
    window: Window, rest: Weighing, heavy: AtomList, allowed: float, must_end: bool
) -> _Stretch:
    """The error is the gap from a coarser filter, or from cells of twice the width."""
    bottom, terms = max(window.plan.bottom, rest.low), max(map(len, window.series))
    waves = terms * (rest.high - bottom) / window.contour.period
    cells = 2 * math.ceil(max(_CELLS_A_WAVE * waves, _FEWEST_CELLS) / 2)
    x = np.linspace(bottom, rest.high, cells + 1)
    fine, bands = window.read_series(Kind.ABOVE, x, with_band=True, at_kink=False)
    fine, coarse = fine.clip(0, 1), (fine - np.sum(bands, axis=0).real).clip(0, 1)
    slopes = [rest.chords(own[:-1], own[1:]) for own in (fine, coarse, fine[::2])]
    slopes[2] = np.repeat(slopes[2], 2)

    # All that lies under the window may be one cell, once its slope or its amounts hardly differ.
    first = float(slopes[0][0])
    chord = float(rest.chords(np.array([rest.above_low]), fine[:1])[0])
    at_low = float(rest.chords(*np.full((2, 1), rest.above_low))[0])
    lumped = (bottom - rest.low) * abs(rest.above_low - fine[0])
    lumped *= max(abs(first - chord), abs(at_low - chord))
    is_last = must_end or lumped <= allowed / 2
    first = chord if is_last else first
    weights = np.diff(slopes, prepend=first, append=rest.last_slope)

    def functionals(series: Series) -> ComplexArray:
        return np.stack([series.summed_functional(Kind.ABOVE, x, own) for own in weights], axis=1)

    values, band = applied(window, functionals).real
    gaps = BAND_TO_ERROR * np.abs(values[0] - values[1] + band[1]) + np.abs(values[0] - values[2])
    shares = values[0] + (rest.last_slope - first) * _whole_means(window)
    of_pairs = _error_of_pairs(window, rest, heavy, np.interp(heavy.amounts, x, fine))
    error = max(float(gaps.max()), of_pairs) + lumped * is_last
    return _Stretch(Weighed(shares, float(weights[0] @ fine), first, error), is_last)


def _whole_means(window: Window) -> FloatArray:
    """What E[X_k; S > x] has besides its series, at any x: the other periods, and the caps."""
    summary, rows = window.survey.risks.summary, window.survey.book.rows
    offset = window.contour.offset(Kind.ABOVE, np.zeros(1))
    return np.asarray((offset * summary.means + summary.beyond)[rows])
