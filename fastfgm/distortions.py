"""Distortions of the survival function, for `Distribution.distorted_mean`.

Any rising function from 0 to 1 serves as one. These three are the usual families.
"""

from collections.abc import Callable
from functools import partial
from typing import TypeAlias

import numpy as np
from fastfgm_kernels.arrays import FloatArray

from . import checks
from .numerics import special

__all__ = ["dual_power", "proportional_hazard", "wang"]

Distortion: TypeAlias = Callable[[FloatArray], FloatArray]


def wang(shift: float) -> Distortion:
    """Φ(Φ⁻¹(u) + shift). It prices a normal loss at its mean plus `shift` standard deviations.

    Examples:
        >>> total = fgm.Portfolio([stats.norm(10, 2)]).aggregate()
        >>> round(total.distorted_mean(fgm.distortions.wang(0.5)), 4)
        11.0
    """
    return partial(_wang, checks.number(shift, "shift"))


def proportional_hazard(power: float) -> Distortion:
    """u ** power. A power under 1 loads the price.

    Examples:
        >>> total = fgm.Portfolio([fgm.Exponential(1)]).aggregate()
        >>> round(total.distorted_mean(fgm.distortions.proportional_hazard(0.5)), 4)
        2.0
    """
    return partial(_proportional_hazard, checks.positive(power, "power"))


def dual_power(power: float) -> Distortion:
    """1 - (1 - u) ** power: the mean of the largest of that many copies of the loss.

    Examples:
        >>> total = fgm.Portfolio([fgm.Exponential(1)]).aggregate()
        >>> round(total.distorted_mean(fgm.distortions.dual_power(2)), 4)
        1.5
    """
    return partial(_dual_power, checks.positive(power, "power"))


def _wang(shift: float, u: FloatArray) -> FloatArray:
    return np.asarray(special.ndtr(special.ndtri(u) + shift))


def _proportional_hazard(power: float, u: FloatArray) -> FloatArray:
    return np.asarray(np.power(u, power))


def _dual_power(power: float, u: FloatArray) -> FloatArray:
    with np.errstate(divide="ignore"):
        return np.asarray(0.0 - np.expm1(power * np.log1p(np.negative(u))))
