"""Quantiles at normal scores, for the families that are analytic in them."""

import numpy as np
from fastfgm_kernels.arrays import FloatArray

from ...families.base import Family
from ...families.exponential import ExponentialFamily
from ...families.lognormal import LognormalFamily
from ...families.pareto import ParetoIVFamily
from ...families.weibull import WeibullFamily
from ...numerics import special


def has_smooth_quantile(family: Family) -> bool:
    """Whether its quantile has a closed form, and is analytic in the normal score."""
    return isinstance(family, LognormalFamily | WeibullFamily | ExponentialFamily | ParetoIVFamily)


def at_scores(family: Family, scores: FloatArray) -> FloatArray:
    """(n, m): the quantiles at Φ(score), for sorted scores."""
    with np.errstate(over="ignore"):
        if isinstance(family, LognormalFamily):
            amounts: FloatArray = np.atleast_2d(family.sigma * scores + family.mu)
            np.exp(amounts, out=amounts)
            return amounts
        left, right = scores[None, scores < 0], scores[None, scores >= 0]
        return np.hstack([family.ppf(special.ndtr(left)), family.isf(special.ndtr(-right))])
