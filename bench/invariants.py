"""Cheap checks that hold for every distribution, and so need no reference.

They catch a wrong answer that a comparison at one level misses, such as a VaR that falls as the
level rises. Each is asked in a call of its own, since one call with many levels may sort them.
"""

import numpy as np

import fastfgm as fgm
from fastfgm.errors import collected_warnings
from fastfgm.results.distribution import law_of

LEVELS = 0.001, 0.05, 0.1, 0.52, 0.9, 0.99
"""Not 0.5, where the cdf of two equally likely outcomes is flat and VaR is ill-conditioned."""

_LEAST_JUMP = 0.05  # More than a density is likely to add within the tolerance of a VaR.


@collected_warnings()
def violations(total: fgm.Distribution, rtol: float = 1e-6) -> list[str]:
    """The rules that the distribution breaks by more than its tolerance `rtol` explains.

    Probabilities are compared absolutely, so a warning about the digits of a tiny one is dropped.
    """
    levels = np.array(LEVELS)
    var, tvar = (np.array([ask(own) for own in LEVELS]) for ask in (total.ppf, total.tvar))
    # Two answers may each be off by the tolerance, in opposite directions.
    slack = 2 * rtol * np.maximum(np.abs([var, tvar]).max(axis=0), law_of(total).unit)
    below, at, above = (np.array([total.cdf(x) for x in var + k * slack]) for k in (-2, 0, 2))
    below = np.where(slack > 0, below, 0.0)  # A sum that is surely 0 has no scale to step by.
    tails = np.array([total.sf(x) for x in var])
    low, high = total.ppf([0, 1])
    shares = total.tvar_allocation(LEVELS[-1])
    apart = np.append(True, np.diff(var) > 2 * slack[1:])
    # A mass is asked for only where the cdf jumps, since proving that there is none takes seconds.
    is_jump = apart & (above - below > _LEAST_JUMP)
    masses = total.pmf(var[is_jump])
    rules = {
        "VaR rises with the level": np.diff(var) >= -slack[1:],
        "TVaR rises with the level": np.diff(tvar) >= -slack[1:],
        "VaR lies in the support": (var >= low - slack) & (var <= high + slack),
        "TVaR is at least VaR": tvar >= var - slack,
        "TVaR is at least the mean": tvar >= total.mean() - slack,
        "the cdf reaches the level at VaR": above >= levels - 2 * rtol,
        "the cdf is under the level before VaR": below <= levels + 2 * rtol,
        "the cdf and the tail add up to 1": np.abs(at + tails - 1) <= 2 * rtol,
        "masses add up to at most 1": masses.sum() <= 1 + 2 * rtol,
        "no mass is above the jump of the cdf": masses <= (above - below)[is_jump] + 4 * rtol,
        "shares add up to TVaR": abs(shares.sum() - tvar[-1]) <= slack[-1],
    }
    return [rule for rule, holds in rules.items() if not np.all(holds)]
