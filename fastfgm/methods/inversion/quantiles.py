"""Quantiles within a window: where its curve crosses a level, and how far off that may be."""

import math
from typing import NamedTuple

import numpy as np
from fastfgm_kernels.arrays import BoolArray, FloatArray

from ...numerics.queries import Kind
from ...numerics.tolerances import SAME_AMOUNT
from .estimates import estimate
from .window import JUST_UNDER, Window

_EVEN = np.linspace(0, 1, 9)[1:-1]
_AROUND = np.array([-3e-2, -1e-3, -1e-5, -1e-8, 0, 1e-8, 1e-5, 1e-3, 3e-2])
"""Where to look beside the straight line's root, as parts of the bracket."""

_STRAIGHT = 1e-4  # of the last wavelength: a bracket this narrow is straight to 1e-8 of itself
_SHORT_SCAN = 2048  # terms × levels under which a finer first scan costs less than it saves
_FINE_SCAN, _COARSE_SCAN = 65, 17  # points across the window
_NEAR_EARLIER = np.linspace(-1.5, 1.5, 7)  # where to look beside an earlier root, in its errors
_OVERREACH = 1 / 8  # of a window: how far past its top an error may still be confirmed
_MOST_ROUNDS = 24  # each shrinks a bracket eight times at least
_TIE = 3.0  # times the tolerance of the risks' rules
_BODY_NOISE = 1e-12  # the round-off in a probability from the body of a sum, once undamped
_TIED_ERROR = 1e-5  # of an atom's mass: the most by which its top may be in doubt, for a tie
_RUNGS = 0.9 / 4.0 ** np.arange(8, -1, -1)
"""Errors to try, as parts of the tolerance."""
_WIDER_RUNGS = 0.9 * 4.0 ** np.arange(1, 22)
"""And past it, up to the root itself for any tolerance."""


class Roots(NamedTuple):
    value: FloatArray
    error: FloatArray
    """Infinite where the root is outside the window. `value` is then the nearer end."""
    floored: BoolArray
    """Whether more terms would not help."""


def _gaps(kind: Kind, values: FloatArray, p: FloatArray) -> FloatArray:
    """How far past each level the curve is: it rises with x, and is 0 or more from the root on."""
    return values - p[:, None] if kind is Kind.BELOW else p[:, None] - values


def _ties(window: Window, p: FloatArray) -> FloatArray:
    """A level this near the top of an atom is on it. Round-off could put it on either side."""
    noise = 0.0 if window.resolution.tilted else _BODY_NOISE
    return (_TIE * window.resolution.tolerance * p + noise) * window.has_atoms


def crossings(window: Window, kind: Kind, p: FloatArray, near: Roots | None = None) -> FloatArray:
    """The least x in the window with P(S ≤ x) ≥ p, or P(S > x) ≤ p. `near` holds earlier roots."""
    bottom, top = window.plan.bottom, min(window.plan.top, window.survey.highest)
    if window.rest and not window.has_atoms:
        return window.rest.crossings(kind, p, bottom, top, _STRAIGHT * window.wavelength)
    scanned = _FINE_SCAN if window.terms * len(p) < _SHORT_SCAN else _COARSE_SCAN
    x = np.tile(np.linspace(bottom, top, scanned), (len(p), 1))
    if near is not None:
        spread = np.minimum(near.error, top - bottom)[:, None] * _NEAR_EARLIER
        x = np.hstack([x[:, [0, -1]], np.clip(near.value[:, None] + spread, bottom, top)])
    out, rows, ties = np.empty(len(p)), np.arange(len(p)), _ties(window, p)
    straight = _STRAIGHT * window.wavelength
    for rounds in range(_MOST_ROUNDS + 1):
        x.sort(axis=1)
        values = window.probabilities(kind, x.ravel()).reshape(x.shape)
        gaps = _gaps(kind, values, p[rows]) + ties[rows, None]
        after = np.where((gaps >= 0).any(axis=1), (gaps >= 0).argmax(axis=1), x.shape[1])
        ends = np.stack([after - 1, after]).clip(0, x.shape[1] - 1)
        (left, right), (short, past) = (own[np.arange(len(rows)), ends] for own in (x, gaps))
        share = -short / np.where(past > short, past - short, 1)
        guess = left + share.clip(0, 1) * (right - left)
        # If the bracket holds an atom at all, it holds the one nearest to its middle.
        nearest = window.nearest_atoms(np.append(guess, (left + right) / 2)).reshape(2, -1)
        within = (nearest > left) & (nearest <= right * (1 + SAME_AMOUNT))
        atoms, inside = np.where(within[0], nearest[0], nearest[1]), within.any(axis=0)
        on_atom = inside & (left >= atoms * JUST_UNDER * (1 - SAME_AMOUNT))
        done = on_atom | (~inside & (right - left <= straight)) | (right == left)
        done |= (right - left <= SAME_AMOUNT * right) | (rounds == _MOST_ROUNDS)
        out[rows] = np.where(on_atom, atoms, guess)
        if done.all():
            break
        rows, left, right, guess, atoms = (
            own[~done] for own in (rows, left, right, guess, np.where(inside, atoms, guess))
        )
        left, right, width = left[:, None], right[:, None], (right - left)[:, None]
        tried = left + width * _EVEN, guess[:, None] + width * _AROUND
        x = np.hstack([left, right, *tried, np.outer(atoms, [JUST_UNDER, 1])]).clip(left, right)
    return out


def _verified(
    window: Window, kind: Kind, p: FloatArray, roots: FloatArray, distances: FloatArray
) -> tuple[FloatArray, BoolArray]:
    """The least of each row's distances at which the curve has surely left the level on both sides.

    The true cdf is monotone, so the true quantile is then that near. Also says where the floor, and
    not the blur, is the larger error at the root.
    """
    x = roots[:, None] + np.hstack([-distances, 0 * distances[:, :1], distances])
    reachable = x <= window.plan.top + (window.plan.top - window.plan.bottom) * _OVERREACH
    found = estimate(window, kind, np.where(reachable, x, window.plan.top).ravel())
    value, blur, floor = (own.reshape(x.shape) for own in found)
    gaps, error, count = _gaps(kind, value, p), blur + floor, distances.shape[1]
    short = gaps[:, :count] < -error[:, :count]
    past = (gaps > error)[:, count + 1 :] & reachable[:, count + 1 :]
    # The top of an atom can be a level exactly, and no error is small enough to confirm that.
    rise = gaps[:, count] - gaps[:, 0]
    tied = gaps[:, count] >= -_ties(window, p)
    past[:, 0] |= tied & (error[:, count] <= _TIED_ERROR * np.minimum(rise, p))
    sides = (np.where(sure, distances, math.inf).min(axis=1) for sure in (short, past))
    return np.maximum(*sides), floor[:, [0, count]].max(axis=1) >= blur[:, [0, count]].max(axis=1)


def errors_within(
    window: Window, kind: Kind, p: FloatArray, roots: FloatArray, rtol: float
) -> tuple[FloatArray, BoolArray]:
    """As `_verified`, at distances up to the tolerance. An error past that is infinite."""
    parts = np.append(1 - JUST_UNDER, np.maximum(rtol * _RUNGS, 2 * (1 - JUST_UNDER)))
    return _verified(window, kind, p, roots, np.outer(roots, parts))


def solve(window: Window, kind: Kind, p: FloatArray, rtol: float, near: Roots | None) -> Roots:
    roots = crossings(window, kind, p, near)
    error, floored = errors_within(window, kind, p, roots, rtol)
    if len(rest := np.flatnonzero(error == math.inf)):
        wider = rtol * _WIDER_RUNGS[rtol * _WIDER_RUNGS < 4]
        distances = np.outer(roots[rest], np.append(1 - JUST_UNDER, wider))
        error[rest] = _verified(window, kind, p[rest], roots[rest], distances)[0]
    # A level that falls on an atom has that atom as its VaR.
    atoms = window.nearest_atoms(roots)
    moved = np.abs(atoms - roots)
    snaps = (moved <= error) & (moved + error <= rtol * roots)
    error = np.where(error <= 2 * (1 - JUST_UNDER) * roots, 0.0, error)
    return Roots(np.where(snaps, atoms, roots), np.where(snaps, error + moved, error), floored)


def cut_for_tails(
    window: Window, tails: FloatArray, near: FloatArray, rtol: float
) -> tuple[FloatArray, FloatArray]:
    """Where the window's own curve leaves each tail, and what part of an atom there is in it.

    A VaR that is right to `rtol` can leave a tail that is wrong by far more, so it is found again.
    """
    roots = crossings(window, Kind.ABOVE, tails, Roots(near, rtol * near, near < 0))
    sides = np.append(roots * JUST_UNDER, roots)
    under, above = window.probabilities(Kind.ABOVE, sides).reshape(2, -1)
    on_atom = (window.nearest_atoms(roots) == roots) & (under > above)
    part = (tails - above) / np.where(on_atom, under - above, math.inf)
    return roots, part.clip(0, 1)
