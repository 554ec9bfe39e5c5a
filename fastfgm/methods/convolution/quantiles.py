"""Quantiles of a lattice sum: the first cells with P(S ≤ j) ≥ p, or with P(S > j) ≤ p.

Each is a binary search in a running sum of the pmf. It is exact unless round-off could move the
running sum across p. The search is then repeated on a pmf that is tilted toward that cell.
"""

import math
from typing import NamedTuple

import numpy as np
from fastfgm_kernels.arrays import BoolArray, FloatArray

from ...numerics.queries import Estimate, Kind
from ..law import is_complement
from .sum import LatticeSum
from .sum_pmf import SumPmf

_HARMLESS_CUT = 1e-15  # Cutting off less mass moves no quantile that the plain pmf can see.
# Where the user gave a tail and not a level, a tie may be off by this part of that tail at most.
_LEVEL_FUZZ = 1e-3
# A level is on the top of an atom if it is within round-off, and within this part of the atom's
# mass.
_CLEAR_JUMP = 0.01
_SURE_TIE = 1e-4  # Such a tie is taken as certain if the noise is under this part of the level.
# Times the plain pmf's drift: the thinnest tail that it is trusted to start from.
_CLEAR_OF_DRIFT = 1e3
_MOST_STEPS = 60  # The search for one quantile takes at most so many doublings and halvings.


class _Found(NamedTuple):
    cells: FloatArray
    noise: FloatArray
    """The error of the probability at each."""
    in_doubt: BoolArray
    """Whether that error could make it another cell."""


def quantiles(total: LatticeSum, side: Kind, p: FloatArray, rtol: float) -> Estimate:
    """The errors are in cells."""
    _widen_to_hold(total, side, p)
    rtol = total.attainable(rtol)
    best = _search(total, side, p, rtol)
    pending = best.in_doubt.copy()
    while pending.any():
        level = p[pending].max()
        _pursue(total, side, level, rtol)
        best = _search(total, side, p, rtol)
        pending &= best.in_doubt & (p < level)
    off, doubt = np.zeros(len(p)), best.in_doubt
    if doubt.any():
        levels, noise = p[doubt], best.noise[doubt]
        one, other = (_search(total, side, levels + sign * noise, rtol).cells for sign in (-1, 1))
        off[doubt] = np.where(noise < levels, np.abs(other - one), math.inf)
    low, high = total.ends
    return Estimate(np.minimum(np.maximum(best.cells, low), high), off)


def _widen_to_hold(total: LatticeSum, side: Kind, p: FloatArray) -> None:
    plain = total.plain()
    while plain.valid_to < math.inf and plain.risks.lost > _HARMLESS_CUT:
        if (reach := float(plain.search(side, p).max())) <= plain.valid_to:
            return
        # If the quantile is past the pmf's end, nothing says how far out it is, so the cut is
        # doubled.
        is_past_end = reach >= plain.first + plain.size
        plain = total.plain(plain.valid_to + total.cut if is_past_end else reach)


def _search(total: LatticeSum, side: Kind, p: FloatArray, rtol: float) -> _Found:
    """Each from the pmf that has the least error there."""
    best = _Found(np.zeros(len(p)), np.full(len(p), math.inf), np.ones(len(p), bool))
    for pmf in total.pmfs:
        if pmf.serves(side):
            candidate = _search_one(total, pmf, side, p, rtol)
            better = candidate.noise < best.noise
            best = _Found(
                *(np.where(better, new, old) for new, old in zip(candidate, best, strict=True))
            )
    return best


def _search_one(total: LatticeSum, pmf: SumPmf, side: Kind, p: FloatArray, rtol: float) -> _Found:
    sign, cells = (1 if side is Kind.BELOW else -1), pmf.search(side, p)
    noise = pmf.errors(side, cells)
    # The quantile also depends on the cell before, whose error can be far larger under a tilt.
    if pmf.tilt:
        earlier = pmf.errors(side, cells - 1)
        unsure = np.abs(pmf.values(side, cells - 1) - p) <= earlier
        noise = np.where(unsure, np.maximum(noise, earlier), noise)
        noise[(cells < pmf.first) | (cells >= pmf.first + pmf.size)] = math.inf
    # A level within round-off of the top of a jump is on it, if the jump is far larger than that.
    fuzz = np.where(is_complement(p), 1, np.maximum(noise, _LEVEL_FUZZ * p))
    fuzz = np.minimum(total.pmfs[0].drift, fuzz) + total.tie * p
    early = pmf.search(side, p - sign * fuzz)
    if (early != cells).any():
        short = sign * (p - pmf.values(side, early))
        cells = np.where(short <= _CLEAR_JUMP * pmf.values(Kind.MASS, early), early, cells)
    is_clear = noise <= rtol * p
    if not is_clear.all():
        low, high = total.ends
        before, at = (sign * (pmf.values(side, cells - i) - p) for i in (1, 0))
        reached = (at > noise) | ((at > -fuzz) & (noise < _SURE_TIE * p)) | (cells == high)
        is_clear |= reached & ((before < -noise) | (cells == low))
    return _Found(cells, noise, ~is_clear)


def _pursue(total: LatticeSum, side: Kind, p: float, rtol: float) -> None:
    """Step outward and then bisect, tilting on the way, until some pmf holds the quantile."""
    plain, (low, high) = total.plain(), total.ends
    median, inner = plain.search(side, np.array([0.5, max(p, _CLEAR_OF_DRIFT * plain.drift)]))
    outer, step = None, max(abs(inner - median), 1) / 4
    for _ in range(_MOST_STEPS):
        if outer is None:
            target = min(inner + step, high - 1) if side is Kind.ABOVE else max(inner - step, low)
            step *= 2
        else:
            target = (inner + outer) // 2
        target = math.floor(target)
        (tail,), _, _ = total.values(side, np.array([target], float), rtol)
        if not _search(total, side, np.array([p]), rtol).in_doubt[0] or target in (inner, outer):
            return
        inner, outer = (target, outer) if tail > p else (inner, target)
