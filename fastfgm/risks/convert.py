"""Turning what a user gives as a risk into a `Risk`."""

import math
from typing import Any

import numpy as np

from .. import checks
from ..errors import InputError
from .base import Risk
from .discrete import Points
from .exponential import Exponential
from .gamma import Gamma
from .lognormal import Lognormal
from .pareto import ParetoIV
from .scipy_risk import ScipyContinuous, ScipyDiscrete, ScipyFamily, frozen_parameters
from .weibull import Weibull


def as_risk(given: Any) -> Risk:
    if isinstance(given, Risk):
        return given._resolved()
    if hasattr(given, "freeze") and hasattr(given, "numargs"):
        if given.numargs:
            raise InputError(f"scipy.stats.{given.name} needs its parameters: {given.shapes}")
        given = given.freeze()
    found = frozen_parameters(given)
    if found is None and not all(hasattr(given, name) for name in ("ccdf", "icdf", "support")):
        hint = " (for a pmf or a list of losses, use Discrete or Empirical)"
        raise InputError(
            f"a risk must be a fastfgm risk or a SciPy distribution, not {type(given).__name__}"
            + hint * isinstance(given, list | tuple | np.ndarray)
        )
    low = given.support()[0]
    if np.ndim(low) or np.isnan(low):
        raise InputError("a SciPy distribution needs valid, scalar parameters to be a risk")
    if low < 0:
        raise InputError(
            f"a risk's support must lie in [0, ∞), but this one starts at {low:g}; "
            "shift it with loc, or truncate it at 0"
        )
    if found is None:
        discrete = "DiscreteDistribution" in str(type(given).__mro__)
        return ScipyDiscrete(given) if discrete else ScipyContinuous(given)
    if hasattr(given.dist, "xk"):
        return Points(given.dist.xk + found[2], checks.masses(given.dist.pk, "pk"))
    if hasattr(given.dist, "pmf"):
        return ScipyDiscrete(given)
    return _native(*found) or (ScipyFamily(*found) if found[0] else ScipyContinuous(given))


def _native(name: str, shapes: tuple[float, ...], loc: float, scale: float) -> Risk | None:
    """The same distribution as one of our families, which have closed forms and exact sums."""
    match name, shapes, loc:
        case "expon", (), 0.0:
            return Exponential(1 / scale)
        case "gamma" | "erlang", (shape,), 0.0:
            return Gamma(shape, scale)
        case "weibull_min", (shape,), 0.0:
            return Weibull(shape, scale)
        case "lognorm", (sigma,), 0.0:
            return Lognormal(math.log(scale), sigma)
        case "lomax", (alpha,), _:
            return ParetoIV(alpha, scale, 1.0, loc)
        case "pareto", (alpha,), _:
            return ParetoIV(alpha, scale, 1.0, loc + scale)
        case "burr12", (power, alpha), _:
            return ParetoIV(alpha, scale, 1 / power, loc)
        case "fisk", (power,), _:
            return ParetoIV(1.0, scale, 1 / power, loc)
    return None
