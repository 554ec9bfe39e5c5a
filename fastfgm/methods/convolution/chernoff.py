"""The cells that hold a sum, from Chernoff's bound P(S > x) ≤ E[exp(t S)] exp(-t x).

A circular transform of that many cells is enough, and for a large book they are few.
"""

import math
from typing import NamedTuple

import numpy as np
from fastfgm_kernels.arrays import TINY, FloatArray
from fastfgm_kernels.protocol import Backend

from ...numerics.tolerances import DEEPEST, UNSEEN_MASS
from ..contraction import Contraction
from .cut_pmfs import CutPmfs

_DEPTH = 41.0  # minus the log of the mass that a range may leave out: 2e-18
_FEW_CELLS, _SHORT_REACH = 20_000, 64  # under either, the whole reach costs less than the bounds
_WORTH_STEEPER = 0.1  # of the range: what the last doubling must have gained for more to be tried
_NEAR_BEST = 0.24, 2.1  # dependence moves the best tilt by a doubling or two at most
# The chance that the other risks add less than is counted on, for far tails and for the body.
_DEEP_SHORTFALL, _SHORTFALL = 1e-13, 1e-6


class SumRange(NamedTuple):
    low: float
    high: float
    """Both are counted from the pmfs' offset."""
    valid_to: float
    """The last cell at which the cut rows give the sum's true pmf, but for `leak`."""
    leak: float = 0.0


def sum_range(
    pmfs: CutPmfs, contraction: Contraction, backend: Backend, gains: FloatArray | None = None
) -> SumRange:
    """`gains` is a (rows, ranks) factor on the pmfs."""
    if len(pmfs.repeats) * pmfs.reach < _FEW_CELLS or pmfs.reach < _SHORT_REACH:
        return SumRange(0.0, pmfs.reach, pmfs.exact_to)
    tilts, logs, growth = _growth(pmfs, contraction, backend, gains)
    down, ends = tilts < 0, (growth + _DEPTH) / tilts
    low = min(max(math.floor(ends[down].max()), 0), pmfs.reach)
    high = max(min(math.ceil(ends[~down].min()), pmfs.reach), low)
    if pmfs.exact_to == math.inf:
        return SumRange(low, high, math.inf)
    # With one risk past its cut, the others still add at least this much.
    chance = min(_DEEP_SHORTFALL if pmfs.floor <= DEEPEST else _SHORTFALL, UNSEEN_MASS / pmfs.lost)
    of_others = growth[down] - logs[:, :, down].min(axis=(0, 1))
    added = max(math.floor(((of_others - math.log(chance)) / tilts[down]).max()), 0)
    return SumRange(low, high, pmfs.exact_to + added, 2 * pmfs.lost * chance)


def _growth(
    pmfs: CutPmfs, contraction: Contraction, backend: Backend, gains: FloatArray | None
) -> tuple[FloatArray, FloatArray, FloatArray]:
    """Tilts, the rows' log mgfs there, and a bound on the sum's.

    A bound that holds for any copula shows which tilts are worth the exact contraction.
    """
    for with_steepest in (False, True):
        tilts, logs, has_steepest = pmfs.on(backend).mgfs(with_steepest)
        if gains is not None:
            logs = logs + np.log(np.maximum(gains, TINY))[:, :, None]
        growth = pmfs.repeats @ logs.max(axis=1)
        distances, down = (growth + _DEPTH) / np.abs(tilts), tilts < 0
        best = [np.flatnonzero(side)[distances[side].argmin()] for side in (down, ~down)]
        last_gains = distances[[1, -2]] - distances[[0, -1]]
        if has_steepest or last_gains.max() < _WORTH_STEEPER * distances[best].sum():
            break
    ratio = tilts / np.where(down, *tilts[best])
    near = (ratio > _NEAR_BEST[0]) & (ratio < _NEAR_BEST[1])
    growth[near] = np.fmin(growth[near], contraction.log_expect(logs[:, :, near]).logs)
    return tilts, logs, growth
