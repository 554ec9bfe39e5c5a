"""Families straight from columns of parameters, with no object for any one row.

These are the twins of the risks' constructors. Each takes flat arrays, and raises nothing: it says
which rows are in range, and the caller leaves the others to the constructors, which name the fault.
"""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from fastfgm_kernels.arrays import BoolArray, FloatArray
from scipy import special

from ..families.base import Family
from ..families.claim import ClaimFamily
from ..families.constant import ConstantFamily
from ..families.counts import Binomial, Poisson
from ..families.exponential import ExponentialFamily
from ..families.gamma import GammaFamily
from ..families.layer import LayerFamily
from ..families.lognormal import LognormalFamily
from ..families.normal import NormalFamily
from ..families.pareto import ParetoIVFamily
from ..families.scaled import NegatedFamily, ScaledFamily
from ..families.scipy_continuous import NamedScipyFamily
from ..families.treaties import FranchiseFamily, NetFamily
from ..families.weibull import WeibullFamily
from .compound import SolvedCompounds
from .parametric import LARGEST_MU, LARGEST_SIGMA, WEIBULL_SQUARED_CVS, WHOLE_SHAPE

_NEWTON_STEPS = 12  # from the first guess, five are enough for any Weibull of ordinary spread
_LAST_STEP, _SOLVED_STEP = 1e-12, 1e-9  # relatively; a step's own square is the error after it
_EXPONENTIAL_CV = 1e-7  # a squared cv this near 1 is plainly within what a single row is allowed


class Rows(NamedTuple):
    family: Family
    valid: BoolArray

    def where(self, valid: BoolArray) -> "Rows":
        """Valid only there too."""
        return Rows(self.family, self.valid & valid)


def _positive(*columns: FloatArray) -> BoolArray:
    return np.asarray(np.logical_and.reduce([(own > 0) & (own < math.inf) for own in columns]))


def constants(mean: FloatArray) -> Rows:
    return Rows(ConstantFamily(mean[:, None]), np.isfinite(mean) & (mean != 0))


def normals(mean: FloatArray, sd: FloatArray) -> Rows:
    return Rows(NormalFamily(mean[:, None], sd[:, None]), np.isfinite(mean) & _positive(sd))


def exponentials(rate: FloatArray) -> Rows:
    return Rows(ExponentialFamily(rate[:, None]), _positive(rate))


def gammas(shape: FloatArray, scale: FloatArray) -> Rows:
    return Rows(GammaFamily(shape[:, None], scale[:, None]), _positive(shape, scale))


def weibulls(shape: FloatArray, scale: FloatArray) -> Rows:
    return Rows(WeibullFamily(shape[:, None], scale[:, None]), _positive(shape, scale))


def lognormals(mu: FloatArray, sigma: FloatArray) -> Rows:
    valid = (np.abs(mu) <= LARGEST_MU) & (sigma > 0) & (sigma <= LARGEST_SIGMA)
    return Rows(LognormalFamily(mu[:, None], sigma[:, None]), valid)


def paretos(
    alpha: FloatArray,
    sigma: FloatArray,
    gamma: FloatArray | None = None,
    mu: FloatArray | None = None,
) -> Rows:
    gamma = np.ones(len(alpha)) if gamma is None else gamma
    mu = np.zeros(len(alpha)) if mu is None else mu
    family = ParetoIVFamily(alpha[:, None], sigma[:, None], gamma[:, None], mu[:, None])
    return Rows(family, _positive(alpha, sigma, gamma) & (mu >= 0) & (mu < math.inf))


def exponentials_by_moments(mean: FloatArray, variance: FloatArray) -> Rows:
    return exponentials(1 / mean).where(np.abs(variance / mean**2 - 1) < _EXPONENTIAL_CV)


def gammas_by_moments(mean: FloatArray, variance: FloatArray) -> Rows:
    ratio = variance / mean / mean
    shape = 1 / ratio
    is_whole = np.abs(shape - np.rint(shape)) < WHOLE_SHAPE * shape
    return gammas(np.where(is_whole, np.rint(shape), shape), mean * ratio)


def lognormals_by_moments(mean: FloatArray, variance: FloatArray) -> Rows:
    spread = np.log1p(variance / mean / mean)
    return lognormals(np.log(mean) - spread / 2, np.sqrt(spread))


def lognormals_by_quantiles(quantiles: Mapping[float, FloatArray]) -> Rows:
    (first, low), (second, high) = sorted(quantiles.items(), key=lambda pair: pair[0])
    lower, upper = special.ndtri([first, second])
    sigma = np.log(high / low) / (upper - lower)
    return lognormals(np.log(low) - sigma * lower, sigma)


def normals_by_moments(mean: FloatArray, variance: FloatArray) -> Rows:
    return normals(mean, np.sqrt(variance))


def lomaxes_by_moments(mean: FloatArray, variance: FloatArray) -> Rows:
    alpha = 2 * variance / (variance - mean**2)
    return paretos(alpha, mean * (alpha - 1)).where(variance > mean**2)


def weibulls_by_moments(mean: FloatArray, variance: FloatArray) -> Rows:
    """Newton's method for p = 1 / shape in log Γ(1 + 2p) - 2 log Γ(1 + p) = log(1 + cv²)."""
    ratio = variance / mean / mean
    goal = np.log1p(ratio)
    power = step = np.sqrt(goal * 6) / math.pi + goal / 2
    for _ in range(_NEWTON_STEPS):
        gap = special.gammaln(1 + 2 * power) - 2 * special.gammaln(1 + power) - goal
        step = gap / (2 * (special.digamma(1 + 2 * power) - special.digamma(1 + power)))
        power = power - step
        if not (np.abs(step) > _LAST_STEP * power).any():
            break
    least, most = WEIBULL_SQUARED_CVS
    solved = (np.abs(step) <= _SOLVED_STEP * power) & (ratio >= least) & (ratio <= most)
    return weibulls(1 / power, mean / special.gamma(1 + power)).where(solved)


def from_scipy(name: str, shapes: list[FloatArray], loc: FloatArray, scale: FloatArray) -> Rows:
    """One of SciPy's continuous families, as one of ours where `as_family` would make it so."""
    unshifted = not loc.any()
    match name, shapes:
        case "expon", [] if unshifted:
            return exponentials(1 / scale)
        case "gamma" | "erlang", [shape] if unshifted:
            return gammas(shape, scale)
        case "weibull_min", [shape] if unshifted:
            return weibulls(shape, scale)
        case "lognorm", [sigma] if unshifted:
            return lognormals(np.log(scale), sigma)
        case "norm", []:
            return normals(loc, scale)
        case "burr12", [power, alpha] if loc.min() >= 0:
            return paretos(alpha, scale, 1 / power, loc)
        case "fisk", [power] if loc.min() >= 0:
            return paretos(np.ones(len(loc)), scale, 1 / power, loc)
    parameters = *shapes, loc, scale
    family = NamedScipyFamily(name, tuple(own[:, None] for own in parameters))
    return Rows(family, ~np.isnan(family.lows) & np.isfinite(parameters).all(axis=0))


def _are_terms(deductible: FloatArray, limit: FloatArray, share: FloatArray) -> BoolArray:
    return (deductible >= 0) & (deductible < math.inf) & (limit > 0) & (share > 0) & (share <= 1)


def layers(inner: Rows, deductible: FloatArray, limit: FloatArray, share: FloatArray) -> Rows:
    """Either every row has a deductible or a limit, or none has."""
    valid = inner.valid & _are_terms(deductible, limit, share)
    has_cuts = bool(deductible.any() or (limit != math.inf).any() or (inner.family.lows < 0).any())
    family = LayerFamily(
        inner.family, deductible[:, None], limit[:, None], share[:, None], has_cuts
    )
    if isinstance(inner.family, ConstantFamily):
        return constants(family.paid(inner.family.amount)[:, 0]).where(valid)
    return Rows(family, valid)


def nets(inner: Rows, deductible: FloatArray, limit: FloatArray, share: FloatArray) -> Rows:
    """Either every row has a limit, or none has."""
    family = NetFamily(inner.family, deductible[:, None], limit[:, None], share[:, None])
    return Rows(family, inner.valid & _are_terms(deductible, limit, share))


def franchises(inner: Rows, deductible: FloatArray, limit: FloatArray, share: FloatArray) -> Rows:
    """Likewise."""
    family = FranchiseFamily(inner.family, deductible[:, None], limit[:, None], share[:, None])
    return Rows(family, inner.valid & _are_terms(deductible, limit, share))


def scaled(inner: Rows, factor: FloatArray, shift: FloatArray) -> Rows:
    """Only the rows whose factors have the commoner sign are valid."""
    sign = 1 if (factor > 0).mean() >= 0.5 else -1
    signed = inner.family if sign > 0 else NegatedFamily(inner.family)
    family = ScaledFamily(signed, sign * factor[:, None], shift[:, None])
    return Rows(family, inner.valid & _positive(sign * factor) & np.isfinite(shift))


def _are_claims(inner: Rows) -> BoolArray:
    return inner.valid & (inner.family.lows >= 0)


def single_claims(inner: Rows, chance: FloatArray) -> Rows:
    family = ClaimFamily(inner.family, chance[:, None])
    return Rows(family, _are_claims(inner) & (chance > 0) & (chance < 1))


def poisson_sums(inner: Rows, mean: FloatArray) -> Rows:
    family = SolvedCompounds(Poisson(mean[:, None]), inner.family)
    return Rows(family, _are_claims(inner) & _positive(mean))


def negative_binomial_sums(inner: Rows, mean: FloatArray, odds: FloatArray) -> Rows:
    family = SolvedCompounds(Binomial.negative(mean[:, None], odds[:, None]), inner.family)
    return Rows(family, _are_claims(inner) & _positive(mean, odds))
