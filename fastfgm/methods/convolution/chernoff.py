"""The cells that hold a sum, from Chernoff's bound P(S > x) ≤ E[exp(t S)] exp(-t x).

A circular transform of that many cells is enough, and for a large book they are few.
"""

import math
from collections.abc import Sequence
from functools import reduce
from typing import NamedTuple

import numpy as np
from fastfgm_kernels.arrays import TINY, FloatArray, IntArray
from fastfgm_kernels.protocol import Backend
from fastfgm_kernels.threads import slices

from ...dispatch import Dispatcher
from ...numerics.order_statistics import FGM
from ...numerics.tolerances import DEEPEST, UNSEEN_MASS
from .. import costs
from ..contraction import Contraction, log_expectations
from .cut_pmfs import CutPmfs

_DEPTH = 41.0  # A range may leave out exp(-41) of the mass, which is 2e-18.
# With fewer cells in all, or a shorter reach, transforming the whole reach costs less than finding
# the bounds.
_FEW_CELLS, _SHORT_REACH = 20_000, 64
# Steeper tilts are tried if the last doubling shortened the range by this part.
_WORTH_STEEPER = 0.1
# FGM dependence moves the best tilt by a doubling or two at most, so only tilts within these ratios
# of it are contracted.
_NEAR_BEST = 0.24, 2.1
# The chance that the other risks add less than is counted on, for far tails and for the body.
_DEEP_SHORTFALL, _SHORTFALL = 1e-13, 1e-6


class SumRange(NamedTuple):
    low: float
    high: float
    """Both are counted from the pmfs' offset."""
    valid_to: float
    """The last cell at which the cut rows give the sum's true pmf, but for `leak`."""
    leak: float = 0.0


def sum_ranges(
    dispatcher: Dispatcher,
    pmfs: CutPmfs,
    contractions: Sequence[Contraction],
    gains: FloatArray | None = None,
) -> list[SumRange]:
    """Under each of some copulas. `gains` is a (rows, ranks) factor on the pmfs.

    It is one pass over the cells, which would take as long to send to a GPU, so it asks for none.
    """
    if len(pmfs.repeats) * pmfs.reach < _FEW_CELLS or pmfs.reach < _SHORT_REACH:
        return [SumRange(0.0, pmfs.reach, pmfs.exact_to)] * len(contractions)
    return dispatcher.run(lambda backend: _ranges(pmfs, contractions, backend, gains))


def _ranges(
    pmfs: CutPmfs, contractions: Sequence[Contraction], backend: Backend, gains: FloatArray | None
) -> list[SumRange]:
    tilts, logs, growth = _growth(pmfs, contractions, backend, gains)
    down, ends = tilts < 0, (growth + _DEPTH) / tilts
    lows = np.minimum(np.maximum(np.floor(ends[:, down].max(axis=1)), 0), pmfs.reach)
    highs = np.maximum(np.minimum(np.ceil(ends[:, ~down].min(axis=1)), pmfs.reach), lows)
    added, leak = np.zeros(len(contractions)), 0.0
    # If one risk is past its cut, the others all but surely add something more. So the sum's pmf is
    # right for that much further than the cut.
    if pmfs.exact_to < math.inf and (lift := pmfs.conditioning.greatest_lift) < math.inf:
        shortfall = _DEEP_SHORTFALL if pmfs.least_mass <= DEEPEST else _SHORTFALL
        chance = min(shortfall, UNSEEN_MASS / pmfs.lost)
        of_others = growth[:, down] - logs.min(axis=0).min(axis=0)[down]
        # They may be past their own cuts too, and `growth` lacks that mass.
        of_others -= pmfs.repeats @ np.log(np.maximum(1 - pmfs.beyond.max(axis=1), TINY))
        added = np.floor(((of_others - math.log(chance)) / tilts[down]).max(axis=1)).clip(0)
        leak = lift * pmfs.lost * chance
    by_copula = zip(lows.tolist(), highs.tolist(), (pmfs.exact_to + added).tolist(), strict=True)
    return [SumRange(*ends_of_one, leak) for ends_of_one in by_copula]


def _under_any_copula(logs: FloatArray, repeats: IntArray, host: Backend) -> FloatArray:
    """A bound on the sum's log mgf: each risk takes the rank that has the larger."""

    def of_rows(rows: slice) -> FloatArray:
        return np.asarray(repeats[rows] @ reduce(np.maximum, logs[rows].swapaxes(0, 1)))

    return reduce(np.add, host.map(of_rows, slices(len(logs), costs.CACHED_ROWS)))


def _growth(
    pmfs: CutPmfs, contractions: Sequence[Contraction], backend: Backend, gains: FloatArray | None
) -> tuple[FloatArray, FloatArray, FloatArray]:
    """Tilts, the rows' log mgfs there, and a bound on the sum's under each copula.

    A bound that holds for any copula shows which tilts are worth the exact contraction.
    """
    for with_steepest in (False, True):
        tilts, logs, has_steepest = pmfs.on(backend).mgfs(with_steepest)
        if gains is not None:
            logs = logs + np.log(np.maximum(gains, TINY))[:, :, None]
        under_any = _under_any_copula(logs, pmfs.repeats, contractions[0].host)
        distances, down = (under_any + _DEPTH) / np.abs(tilts), tilts < 0
        best = [np.flatnonzero(side)[distances[side].argmin()] for side in (down, ~down)]
        last_gains = distances[[1, -2]] - distances[[0, -1]]
        if has_steepest or last_gains.max() < _WORTH_STEEPER * distances[best].sum():
            break
    ratio = tilts / np.where(down, *tilts[best])
    near = np.flatnonzero((ratio > _NEAR_BEST[0]) & (ratio < _NEAR_BEST[1]) | (pmfs.states > FGM))
    growth = np.tile(under_any, (len(contractions), 1))
    exact = log_expectations(contractions, logs, near)
    growth[:, near] = np.fmin(under_any[near], exact)
    return tilts, logs, growth
