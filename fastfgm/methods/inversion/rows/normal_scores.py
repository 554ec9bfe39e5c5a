"""The trapezoidal rule in the normal score, for smooth risks that are small beside the sum.

With Q the quantile function, E[f(X)] = ∫ f(Q(Φ(z))) φ(z) dz. If Q(Φ(z)) is analytic, the
trapezoidal rule in z converges geometrically. It needs no cdf, no fitting and no cap, and all risks
share its nodes. It serves only while f turns little from one node to the next, which holds for the
slow waves that a long book's series is made of.
"""

import math

import numpy as np
from fastfgm_kernels.arrays import FloatArray, IntArray
from fastfgm_kernels.measures import Measures

from ....copulas.conditioning import Conditioning
from ....families.base import Family
from ....families.exponential import ExponentialFamily
from ....families.lognormal import LognormalFamily
from ....families.pareto import ParetoIVFamily
from ....families.weibull import WeibullFamily
from ....numerics import special
from .rule import Rule

_STEP = 0.45  # The rule's error is then exp(-π² / step²), or 1e-21.
_LAST_CHECKED = 6.0  # Past this score lies 1e-9 of the mass, too little for its spacing to matter.
# The radians between two nodes there, at the fastest wave. That is 0.8 of the sum's spread.
_MOST_TURN = 32.0
_MOST_HALVINGS = 3  # Of the step. With any more, panels are cheaper.


def has_smooth_quantile(family: Family) -> bool:
    """Whether its quantile has a closed form, and is analytic in the normal score."""
    return isinstance(family, LognormalFamily | WeibullFamily | ExponentialFamily | ParetoIVFamily)


def _quantiles_at(family: Family, scores: FloatArray) -> FloatArray:
    """(n, m): the quantiles at Φ(score), for sorted scores."""
    with np.errstate(over="ignore"):
        if isinstance(family, LognormalFamily):
            amounts: FloatArray = np.atleast_2d(family.sigma * scores + family.mu)
            np.exp(amounts, out=amounts)
            return amounts
        left, right = scores[None, scores < 0], scores[None, scores >= 0]
        return np.hstack([family.ppf(special.ndtr(left)), family.isf(special.ndtr(-right))])


def _rule(family: Family, conditioning: Conditioning, rows: IntArray, step: float) -> Rule:
    """For a family that holds just those rows."""
    scores, masses = conditioning.score_rule(step)
    amounts, states = _quantiles_at(family, scores), len(masses)
    if masses.shape[1] == 1:  # All rows have the same masses.
        means, masses = masses[:, 0] @ amounts.T, np.tile(masses[:, 0], len(rows))
    else:
        means, masses = (masses * amounts).sum(axis=2), masses.reshape(states, -1)
    starts, totals = np.arange(len(rows) + 1) * len(scores), np.ones((states, len(rows)))
    measures = Measures.of_points(starts, amounts.ravel(), masses, totals)
    cut_off, unknown = family.means() - conditioning.mean_of(means), np.full(len(rows), math.nan)
    return Rule(rows, measures, None, means, unknown, cut_off, np.zeros(len(rows)))


def normal_score_rules(
    family: Family, conditioning: Conditioning, frequency: float
) -> tuple[list[Rule], IntArray]:
    """One rule for each step that some rows need, and the rows that no step suits."""
    checked = _LAST_CHECKED + _STEP * np.array([-0.5, 0.5])
    turns = np.diff(_quantiles_at(family, checked))[:, 0] * frequency
    halvings = np.ceil(np.log2(np.fmax(turns / _MOST_TURN, 1)))
    halvings[~np.isfinite(turns) | (family.tail_indices <= 2)] = math.inf
    rules = []
    for count in range(_MOST_HALVINGS + 1):
        if len(rows := np.flatnonzero(halvings == count)):
            chosen = family if len(rows) == family.size else family.take(rows)
            rules.append(_rule(chosen, conditioning.take(rows), rows, _STEP * 0.5**count))
    return rules, np.flatnonzero(halvings > _MOST_HALVINGS)
