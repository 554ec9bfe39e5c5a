"""From whatever a user gives as a risk to a family of one row."""

import copy
import dataclasses
import math
from typing import Any, TypeAlias

import numpy as np

from .. import checks
from ..errors import InputError
from ..families.base import Family
from ..families.normal import NormalFamily
from ..families.scipy_base import Frozen, ScipyDistribution, frozen_parameters
from ..families.scipy_continuous import ContinuousObject, NamedScipyFamily
from ..families.scipy_discrete import DiscreteObject
from ..families.table import EmpiricalFamily
from .base import Risk, family_of
from .parametric import Exponential, Gamma, Lognormal, ParetoIV, Weibull

RiskLike: TypeAlias = Any
"""A `Risk`, a SciPy distribution, or a frozen dataclass with `cdf` and `sf`."""


def as_family(given: RiskLike) -> Family:
    """In the form that is cheapest to compute with."""
    if isinstance(given, Risk):
        return family_of(given).simplified()
    if dataclasses.is_dataclass(given) and hasattr(given, "cdf") and not isinstance(given, type):
        return family_of(copy.copy(given)).simplified()
    if hasattr(given, "freeze") and hasattr(given, "numargs"):
        if given.numargs:
            raise InputError(f"scipy.stats.{given.name} needs its parameters: {given.shapes}")
        given = given.freeze()
    frozen = frozen_parameters(given)
    if frozen is None and not all(hasattr(given, name) for name in ("ccdf", "icdf", "support")):
        is_list = isinstance(given, list | tuple | np.ndarray)
        hint = " (for a pmf or a list of losses, use Discrete or Empirical)" if is_list else ""
        name = type(given).__name__
        raise InputError(f"a risk must be a fastfgm risk or a SciPy distribution, not {name}{hint}")
    _check_support(given)
    if frozen:
        return _of_frozen(given, frozen)
    # One of SciPy's newer kind, which is immutable. Its base classes are not public.
    is_discrete = "DiscreteDistribution" in str(type(given).__mro__)
    return DiscreteObject(given) if is_discrete else ContinuousObject(given)


def _check_support(given: ScipyDistribution) -> None:
    low = given.support()[0]
    if np.ndim(low) or np.isnan(low):
        raise InputError("a SciPy distribution needs valid, scalar parameters to be a risk")


def _of_frozen(given: ScipyDistribution, frozen: Frozen) -> Family:
    if hasattr(given.dist, "xk"):
        masses = checks.masses(given.dist.pk, "pk")
        return EmpiricalFamily(masses[None], given.dist.xk + frozen.loc)
    if given.dist.name == "poisson_binom":
        return _poisson_binomial(given)
    if hasattr(given.dist, "pmf"):
        return DiscreteObject(copy.deepcopy(given))
    if frozen.name == "norm":
        return NormalFamily(frozen.loc, frozen.scale)
    if own := _as_own(frozen):
        return family_of(own)
    if frozen.name:
        return NamedScipyFamily(frozen.name, (*frozen.shapes, frozen.loc, frozen.scale))
    return ContinuousObject(copy.deepcopy(given))


def _poisson_binomial(given: ScipyDistribution) -> Family:
    """By direct convolution. SciPy's own cannot be pickled, and its `sf` loses the far tail."""
    masses = np.ones(1)
    for chance in np.ravel(given.args[0] if given.args else given.kwds["p"]):
        masses = np.convolve(masses, [1 - chance, chance])
    counts = np.flatnonzero(masses)
    return EmpiricalFamily(masses[None, counts], counts + float(given.support()[0]))


def _as_own(frozen: Frozen) -> Risk | None:
    """The same distribution as one of ours, which have closed forms and exact sums."""
    if frozen.loc < 0:
        return None
    match frozen:
        case "expon", (), 0.0, scale:
            return Exponential(1 / scale)
        case "gamma" | "erlang", (shape,), 0.0, scale:
            return Gamma(shape, scale)
        case "weibull_min", (shape,), 0.0, scale:
            return Weibull(shape, scale)
        case "lognorm", (sigma,), 0.0, scale:
            return Lognormal(math.log(scale), sigma)
        case "lomax", (alpha,), loc, scale:
            return ParetoIV(alpha, scale, 1.0, loc)
        case "pareto", (alpha,), loc, scale:
            return ParetoIV(alpha, scale, 1.0, loc + scale)
        case "burr12", (power, alpha), loc, scale:
            return ParetoIV(alpha, scale, 1 / power, loc)
        case "fisk", (power,), loc, scale:
            return ParetoIV(1.0, scale, 1 / power, loc)
    return None
