"""Where one expansion's cdf or tail crosses a level, and how far off that may be.

The root is found by a bracketing search, since the curve may have steps. Its error is not taken
from the density, which an atom would make meaningless. It is the least distance at which the curve,
with its own error, has surely left the level on both sides. The true cdf is monotone, so the true
quantile is then that near.
"""

import math
from typing import NamedTuple

import numpy as np
from fastfgm_kernels.arrays import BoolArray, FloatArray

from ....numerics.queries import Estimate, Kind
from ....numerics.tolerances import SAME_AMOUNT
from ..errors.kinds import Errors
from ..estimate import estimate
from ..expansion import JUST_UNDER, Expansion

# The search. Each round tries even points in a bracket, and others about the straight line's root.
_EVEN = np.linspace(0, 1, 9)[1:-1]
_ABOUT_THE_ROOT = np.array([-3e-2, -1e-3, -1e-5, -1e-8, 0, 1e-8, 1e-5, 1e-3, 3e-2])
_MOST_ROUNDS = 24  # Each shrinks a bracket eight times at least.
_STRAIGHT = 1e-4  # Of the last wavelength. A bracket this narrow is straight to 1e-8 of itself.
_FINE_SCAN, _COARSE_SCAN = 65, 17  # The points of the first round, across the plan's range.
_SHORT_SCAN = 2048  # With fewer terms × levels, the finer scan costs less than it saves.
_ABOUT_EARLIER = np.linspace(-1.5, 1.5, 7)  # Where to look beside an earlier root, in its errors.

# A level that is the top of an atom exactly.
_TIE = 3.0  # Times the tolerance of the risks' rules.
_BODY_NOISE = 1e-12  # The round-off in a probability from the body of a sum, once undamped.
_TIED_ERROR = 1e-5  # Of an atom's mass, the most by which its top may be in doubt.

# The distances that are tried as errors, as parts of the tolerance. The wider ones reach up to the
# root itself for any tolerance.
_DISTANCES, _WIDER_DISTANCES = 0.9 / 4.0 ** np.arange(8, -1, -1), 0.9 * 4.0 ** np.arange(1, 22)
_NEAREST = 1 - JUST_UNDER  # Relatively, the distance to just under an atom.
_OVERREACH = 1 / 8  # Of a plan's range. An error may still be confirmed this far past its top.


class Roots(NamedTuple):
    value: FloatArray
    error: FloatArray
    """Infinite where the root is outside the plan's range. `value` is then the nearer end."""
    is_irreducible: BoolArray
    causes: Errors
    """Those of the curve at each root."""


def _past_level(side: Kind, values: FloatArray, p: FloatArray) -> FloatArray:
    """How far past each level the curve is. It rises with x, and is 0 or more from the root on."""
    return values - p[:, None] if side is Kind.BELOW else p[:, None] - values


def _ties(expansion: Expansion, p: FloatArray) -> FloatArray:
    """A level this near the top of an atom is on it. Round-off could put it on either side."""
    quadrature = expansion.plan.quadrature
    noise = 0.0 if quadrature.is_tilted else _BODY_NOISE
    return (_TIE * quadrature.tolerance * p + noise) * expansion.plan.has_atoms


def crossings(
    expansion: Expansion, side: Kind, p: FloatArray, earlier: Estimate | None = None
) -> FloatArray:
    """The least x in the plan's range with P(S ≤ x) ≥ p, or with P(S > x) ≤ p."""
    plan = expansion.plan
    bottom, top = plan.bottom, min(plan.top, expansion.pilot.highest)
    if expansion.rest and not plan.has_atoms:
        return expansion.rest.crossings(side, p, bottom, top, _STRAIGHT * plan.wavelength)
    scanned = _FINE_SCAN if plan.terms * len(p) < _SHORT_SCAN else _COARSE_SCAN
    x: FloatArray = np.tile(np.linspace(bottom, top, scanned), (len(p), 1))
    if earlier is not None:
        offsets = np.minimum(earlier.error, top - bottom)[:, None] * _ABOUT_EARLIER
        x = np.hstack([x[:, [0, -1]], np.clip(earlier.value[:, None] + offsets, bottom, top)])
    roots, pending, ties = np.empty(len(p)), np.arange(len(p)), _ties(expansion, p)
    for _ in range(_MOST_ROUNDS + 1):
        x.sort(axis=1)
        values = expansion.probabilities(side, x.ravel()).reshape(x.shape)
        bracket = _bracket(
            expansion, x, _past_level(side, values, p[pending]) + ties[pending, None]
        )
        roots[pending] = bracket.root
        if bracket.is_done.all():
            break
        pending, x = pending[~bracket.is_done], bracket.next_points()
    return roots


class _Bracket(NamedTuple):
    """For each level, two amounts between which the curve crosses it."""

    left: FloatArray
    right: FloatArray
    root: FloatArray
    atom: FloatArray
    """One that may lie in the bracket, or else the root."""
    is_done: BoolArray

    def next_points(self) -> FloatArray:
        """For the brackets that are not done."""
        left, right, root, atom = (column[~self.is_done, None] for column in self[:4])
        tried = left + (right - left) * _EVEN, root + (right - left) * _ABOUT_THE_ROOT
        return np.hstack([left, right, *tried, atom * JUST_UNDER, atom]).clip(left, right)


def _bracket(expansion: Expansion, x: FloatArray, past: FloatArray) -> _Bracket:
    """From each level's sorted amounts, and how far past the level the curve is at each."""
    first_past = np.where((past >= 0).any(axis=1), (past >= 0).argmax(axis=1), x.shape[1])
    ends = np.arange(len(x)), np.stack([first_past - 1, first_past]).clip(0, x.shape[1] - 1)
    (left, right), (at_left, at_right) = x[ends], past[ends]
    share = -at_left / np.where(at_right > at_left, at_right - at_left, 1)
    root = left + share.clip(0, 1) * (right - left)
    # If the bracket holds an atom at all, it holds the one nearest to its middle.
    nearest = expansion.nearest_atoms(np.append(root, (left + right) / 2)).reshape(2, -1)
    is_within = (nearest > left) & (nearest <= right * (1 + SAME_AMOUNT))
    atom, has_atom = np.where(is_within[0], nearest[0], nearest[1]), is_within.any(axis=0)
    is_on_atom = has_atom & (left >= atom * JUST_UNDER * (1 - SAME_AMOUNT))
    is_straight = ~has_atom & (right - left <= _STRAIGHT * expansion.plan.wavelength)
    is_done = is_on_atom | is_straight | (right - left <= SAME_AMOUNT * right) | (right == left)
    root = np.where(is_on_atom, atom, root)
    return _Bracket(left, right, root, np.where(has_atom, atom, root), is_done)


def _verified(
    expansion: Expansion, side: Kind, p: FloatArray, roots: FloatArray, parts: FloatArray
) -> Roots:
    """With the least of the distances `parts` × root that is a sure error. The first is tiny."""
    plan, distances, middle = expansion.plan, np.outer(roots, parts), len(parts)
    x = roots[:, None] + np.hstack([-distances, np.zeros((len(roots), 1)), distances])
    is_served = x <= plan.top + (plan.top - plan.bottom) * _OVERREACH
    values, errors = estimate(expansion, side, np.where(is_served, x, plan.top).ravel())
    errors = Errors(errors.by_kind.reshape(-1, *x.shape))
    past, error = _past_level(side, values.reshape(x.shape), p), errors.total
    is_short = past[:, :middle] < -error[:, :middle]
    is_past = ((past > error) & is_served)[:, middle + 1 :]
    # The top of an atom can be a level exactly, and no error is small enough to confirm that.
    jump = past[:, middle] - past[:, 0]
    is_tied = past[:, middle] >= -_ties(expansion, p)
    is_past[:, 0] |= is_tied & (error[:, middle] <= _TIED_ERROR * np.minimum(jump, p))
    sides = (np.where(is_sure, distances, math.inf).min(axis=1) for is_sure in (is_short, is_past))
    at_root = Errors(errors.by_kind[:, :, [0, middle]])
    is_irreducible = at_root.irreducible.max(axis=1) >= at_root.reducible.max(axis=1)
    return Roots(roots, np.maximum(*sides), is_irreducible, Errors(at_root.by_kind.max(axis=2)))


def verified_to_tolerance(
    expansion: Expansion, side: Kind, p: FloatArray, roots: FloatArray, rtol: float
) -> Roots:
    """An error that is past the tolerance is given as infinite."""
    parts = np.append(_NEAREST, np.maximum(rtol * _DISTANCES, 2 * _NEAREST))
    return _verified(expansion, side, p, roots, parts)


def find_roots(
    expansion: Expansion, side: Kind, p: FloatArray, rtol: float, earlier: Estimate | None
) -> Roots:
    roots = verified_to_tolerance(expansion, side, p, crossings(expansion, side, p, earlier), rtol)
    value, error = roots.value, roots.error
    if len(rest := np.flatnonzero(error == math.inf)):
        parts = np.append(_NEAREST, rtol * _WIDER_DISTANCES[rtol * _WIDER_DISTANCES < 4])
        error[rest] = _verified(expansion, side, p[rest], value[rest], parts).error
    # A level that falls on an atom has that atom as its VaR.
    atoms = expansion.nearest_atoms(value)
    moved = np.abs(atoms - value)
    snaps = (moved <= error) & (moved + error <= rtol * value)
    error = np.where(error <= 2 * _NEAREST * value, 0.0, error)
    value, error = np.where(snaps, atoms, value), np.where(snaps, error + moved, error)
    return roots._replace(value=value, error=error)


def cut_for_tails(
    expansion: Expansion, tails: FloatArray, var: FloatArray, rtol: float
) -> tuple[FloatArray, FloatArray]:
    """Where the expansion's own curve leaves each tail, and what part of an atom there is in it.

    A VaR that is right to `rtol` can leave a tail that is wrong by far more, so it is found again.
    """
    roots = crossings(expansion, Kind.ABOVE, tails, Estimate(var, rtol * var))
    sides = np.append(roots * JUST_UNDER, roots)
    with_atom, above = expansion.probabilities(Kind.ABOVE, sides).reshape(2, -1)
    is_on_atom = (expansion.nearest_atoms(roots) == roots) & (with_atom > above)
    return roots, ((tails - above) / np.where(is_on_atom, with_atom - above, math.inf)).clip(0, 1)
