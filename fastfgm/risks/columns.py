"""Stacks of risks straight from columns of parameters, with no object for any one row.

Nothing is checked here. Each maker takes flat arrays, and also says which rows are in range; the
caller leaves the others to the risks' own constructors, which name what is wrong.
"""

import math
import sys
from typing import NamedTuple, TypeVar

import numpy as np
from fastfgm_kernels.protocol import BoolArray, FloatArray, IntArray
from scipy import special

from .base import Risk
from .claim import Claim
from .compound import Compound
from .constant import Constant
from .counts import Binomial, Count, Poisson
from .exponential import Exponential
from .gamma import Gamma
from .layer import Layer
from .lognormal import LARGEST_MU, LARGEST_SIGMA, Lognormal
from .pareto import ParetoIV
from .scipy_risk import ScipyFamily
from .weibull import SQUARED_CV_RANGE, Weibull

R = TypeVar("R", bound=Risk)

_NEWTON_STEPS = 12  # from the first guess, five are enough for any Weibull of ordinary spread


class Stacked(NamedTuple):
    risks: Risk
    valid: BoolArray

    def take(self, rows: IntArray) -> Risk:
        return self.risks._take(rows)


def _stack(kind: type[R], **columns: FloatArray) -> R:
    stack = object.__new__(kind)
    stack.__dict__.update({name: column[:, None] for name, column in columns.items()})
    stack.__dict__["_size"] = len(next(iter(columns.values())))
    return stack


def _positive(*columns: FloatArray) -> BoolArray:
    valid: BoolArray = np.logical_and.reduce([(own > 0) & (own < math.inf) for own in columns])
    return valid


def _and(stacked: Stacked, valid: BoolArray) -> Stacked:
    return Stacked(stacked.risks, stacked.valid & valid)


def constants(mean: FloatArray) -> Stacked:
    return Stacked(_stack(Constant, amount=mean), _positive(mean))


def exponentials(rate: FloatArray) -> Stacked:
    return Stacked(_stack(Exponential, rate=rate), _positive(rate))


def gammas(shape: FloatArray, scale: FloatArray) -> Stacked:
    return Stacked(_stack(Gamma, shape=shape, scale=scale), _positive(shape, scale))


def weibulls(shape: FloatArray, scale: FloatArray) -> Stacked:
    return Stacked(_stack(Weibull, shape=shape, scale=scale), _positive(shape, scale))


def lognormals(mu: FloatArray, sigma: FloatArray) -> Stacked:
    valid = (np.abs(mu) <= LARGEST_MU) & (sigma > 0) & (sigma <= LARGEST_SIGMA)
    return Stacked(_stack(Lognormal, mu=mu, sigma=sigma), valid)


def paretos(
    alpha: FloatArray,
    sigma: FloatArray,
    gamma: FloatArray | None = None,
    mu: FloatArray | None = None,
) -> Stacked:
    gamma = np.ones(len(alpha)) if gamma is None else gamma
    mu = np.zeros(len(alpha)) if mu is None else mu
    stack = _stack(ParetoIV, alpha=alpha, sigma=sigma, gamma=gamma, mu=mu)
    return Stacked(stack, _positive(alpha, sigma, gamma) & (mu >= 0) & (mu < math.inf))


def exponentials_by_moments(mean: FloatArray, variance: FloatArray) -> Stacked:
    return _and(exponentials(1 / mean), np.abs(variance / mean**2 - 1) < 1e-7)


def gammas_by_moments(mean: FloatArray, variance: FloatArray) -> Stacked:
    ratio = variance / mean / mean
    shape = 1 / ratio
    whole = np.abs(shape - np.rint(shape)) < 1e-15 * shape
    return gammas(np.where(whole, np.rint(shape), shape), mean * ratio)


def lognormals_by_moments(mean: FloatArray, variance: FloatArray) -> Stacked:
    spread = np.log1p(variance / mean / mean)
    return lognormals(np.log(mean) - spread / 2, np.sqrt(spread))


def lomaxes_by_moments(mean: FloatArray, variance: FloatArray) -> Stacked:
    alpha = 2 * variance / (variance - mean**2)
    return _and(paretos(alpha, mean * (alpha - 1)), variance > mean**2)


def weibulls_by_moments(mean: FloatArray, variance: FloatArray) -> Stacked:
    """Newton's method for p = 1 / shape in log Γ(1 + 2p) - 2 log Γ(1 + p) = log(1 + cv²)."""
    ratio = variance / mean / mean
    goal = np.log1p(ratio)
    power = step = np.sqrt(goal * 6) / math.pi + goal / 2
    for _ in range(_NEWTON_STEPS):
        gap = special.gammaln(1 + 2 * power) - 2 * special.gammaln(1 + power) - goal
        step = gap / (2 * (special.digamma(1 + 2 * power) - special.digamma(1 + power)))
        power = power - step
        if not (np.abs(step) > 1e-12 * power).any():
            break
    least, most = SQUARED_CV_RANGE
    solved = (np.abs(step) <= 1e-9 * power) & (ratio >= least) & (ratio <= most)
    return _and(weibulls(1 / power, mean / special.gamma(1 + power)), solved)


def from_scipy(name: str, shapes: list[FloatArray], loc: FloatArray, scale: FloatArray) -> Stacked:
    """One of SciPy's continuous families, as one of ours where `as_risk` would make it so."""
    plain = not loc.any()
    match name, shapes:
        case "expon", [] if plain:
            return exponentials(1 / scale)
        case "gamma" | "erlang", [shape] if plain:
            return gammas(shape, scale)
        case "weibull_min", [shape] if plain:
            return weibulls(shape, scale)
        case "lognorm", [sigma] if plain:
            return lognormals(np.log(scale), sigma)
        case "burr12", [power, alpha]:
            return paretos(alpha, scale, 1 / power, loc)
        case "fisk", [power]:
            return paretos(np.ones(len(loc)), scale, 1 / power, loc)
    stack = ScipyFamily(name, (), 0.0, 1.0)
    stack.__dict__.update(_values=np.column_stack([*shapes, loc, scale]), _size=len(loc))
    low = getattr(sys.modules["scipy.stats"], name).support(*shapes, loc, scale)[0]
    return Stacked(stack, (low >= 0) & np.isfinite(stack._values).all(axis=1))


def layers(inner: Stacked, deductible: FloatArray, limit: FloatArray, share: FloatArray) -> Stacked:
    """Either every row has a deductible or a limit, or none has."""
    valid = (deductible >= 0) & (deductible < math.inf) & (limit > 0) & (share > 0) & (share <= 1)
    stack = _stack(Layer, deductible=deductible, limit=limit, share=share)._wrap(inner.risks)
    if isinstance(inner.risks, Constant):
        return _and(constants(stack._paid(inner.risks.amount)[:, 0]), inner.valid & valid)
    if not deductible.any() and (limit == math.inf).all():
        stack.__dict__["_continuous"] = inner.risks._continuous
    return Stacked(stack, inner.valid & valid)


def single_claims(inner: Stacked, chance: FloatArray) -> Stacked:
    stack = _stack(Claim, chance=chance)._wrap(inner.risks)
    return Stacked(stack, inner.valid & (chance > 0) & (chance < 1))


def _compounds(inner: Stacked, count: Count, valid: BoolArray) -> Stacked:
    return Stacked(object.__new__(Compound)._hold(count, inner.risks), inner.valid & valid)


def poisson_sums(inner: Stacked, mean: FloatArray) -> Stacked:
    return _compounds(inner, Poisson(mean[:, None]), _positive(mean))


def negative_binomial_sums(inner: Stacked, mean: FloatArray, odds: FloatArray) -> Stacked:
    """The count's variance is its mean times 1 + odds."""
    count = Binomial(-(mean / odds)[:, None], -odds[:, None])
    return _compounds(inner, count, _positive(mean, odds))
