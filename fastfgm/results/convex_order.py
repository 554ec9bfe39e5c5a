"""The convex order of two sums (the paper's Section 5), through their stop-loss premiums."""

import math

import numpy as np
from fastfgm_kernels.arrays import FloatArray

from ..errors import InputError
from ..methods.law import Law
from ..numerics import special
from ..numerics.queries import Estimate, Kind
from .queries import Queries

_SAME_MEAN = 1e-10  # relatively: the accuracy of a mean from quadrature
_TAILS = special.expit(np.linspace(-16.1, 0, 24))  # from 1e-7 to 1/2, each about twice the last
_STEPS = 8  # retentions from one quantile to the next
_MOST_CELLS = 2e6  # of a lattice on which every cell is checked
_ROUND_OFF = 1e-13  # of the mean, in a premium
# Approximate states see no thinner tail to three digits. Their premiums may be off by this part of
# the tolerance times the mean, or a far one would take all the points that the budget allows.
_LEAST_SAMPLED_TAIL, _SAMPLED_SLACK = 1e-4, 0.01


def _quantiles(law: Law) -> FloatArray:
    """They need no accuracy, so approximate states are not refined for them."""
    tails = _TAILS
    if law.state_law.is_approximate:
        law, tails = law.coarsest, tails[tails >= _LEAST_SAMPLED_TAIL]
    return np.concatenate([law.quantile(side, tails).value for side in (Kind.BELOW, Kind.ABOVE)])


def _premiums(law: Law, retentions: FloatArray, size: float) -> Estimate:
    share = _SAMPLED_SLACK * law.rtol if law.state_law.is_approximate else _ROUND_OFF
    return law.curve(Kind.EXCESS, retentions, law.rtol, share * size)


def _retentions(laws: list[Law]) -> FloatArray:
    """Two premiums are furthest apart where the cdfs cross, so retentions follow the quantiles."""
    knots = np.unique(np.concatenate([_quantiles(law) for law in laws]))
    places = np.arange(_STEPS * (len(knots) - 1) + 1) / _STEPS
    retentions = np.interp(places, np.arange(len(knots)), knots)
    for span in (law.span for law in laws):  # a premium is straight between two cells
        if span and knots[-1] - knots[0] < _MOST_CELLS * span:
            cells = np.arange(math.floor(knots[0] / span), math.ceil(knots[-1] / span) + 1)
            retentions = np.append(retentions, cells * span)
    return np.asarray(retentions)


def convex_order(first: Queries, second: Queries) -> str:
    means = first.mean(), second.mean()
    if math.inf in means:
        raise InputError("the convex order needs finite means; cap the heavy risks with a Layer")
    size = max(*map(abs, means), first.law.unit, second.law.unit)
    if (gap := abs(means[0] - means[1])) > _SAME_MEAN * size:
        return "not ordered"
    laws, slack = [first.law, second.law], _ROUND_OFF * size
    retentions = _retentions(laws)
    one, other = (_premiums(law, retentions, size) for law in laws)
    difference, noise = one.value - other.value, one.error + other.error + slack + gap
    is_above, is_below = (difference > noise).any(), (difference < -noise).any()
    if is_above:
        return "not ordered" if is_below else "larger"
    return "smaller" if is_below else "equal"
