"""Risks that take a finite list of values."""

import numpy as np
from fastfgm_kernels.arrays import FloatArray
from numpy.typing import ArrayLike

from .. import checks
from ..errors import InputError
from ..families.base import Family
from ..families.constant import ConstantFamily
from ..families.table import DiscreteFamily, EmpiricalFamily, HistoryFamily
from .base import BuiltInRisk, Parameter, family_of


class Discrete(BuiltInRisk, families=(DiscreteFamily,)):
    """A lattice risk: pmf[j] is the probability of a loss of j * span.

    Examples:
        >>> fgm.Discrete([0.5, 0.3, 0.2], span=100).mean()
        70.0
    """

    span = Parameter[float]()

    def __init__(self, pmf: ArrayLike, span: float = 1.0) -> None:
        masses = checks.masses(pmf, "pmf")[None]
        super().__init__(DiscreteFamily(masses, checks.positive(span, "span")))

    @property
    def pmf(self) -> FloatArray:
        """The probabilities of 0, span, 2 span, ..."""
        return family_of(self).atoms().masses.reshape(-1)


class Empirical(BuiltInRisk, families=(EmpiricalFamily, HistoryFamily, ConstantFamily)):
    """The distribution that gives each observed loss the same probability. A gain is negative.

    Examples:
        >>> fgm.Empirical([120, 80, -20, 300]).cdf(100)
        0.5
    """

    def __init__(self, losses: ArrayLike) -> None:
        given = checks.amounts(losses, "losses", signed=True)
        values, counts = np.unique(given, return_counts=True)
        if np.isinf(values).any():
            raise InputError("losses must be finite; remove or cap the infinite ones")
        values += 0.0  # so that -0.0 is 0.0
        if len(values) == 1:
            super().__init__(ConstantFamily(float(values[0])))
        else:
            super().__init__(EmpiricalFamily((counts / counts.sum())[None], values))


def history_column(losses: FloatArray, weights: FloatArray | None, worst_chance: float) -> Family:
    """As `Empirical`, for finite losses that may have `weights`."""
    used = slice(None) if weights is None else weights > 0
    values, at = np.unique(losses[used] + 0.0, return_inverse=True)
    if len(values) == 1 < len(losses):  # A history of one row must still be known as one.
        return ConstantFamily(float(values[0]))
    masses = np.bincount(at, None if weights is None else weights[used])
    return HistoryFamily((masses / masses.sum())[None], values, worst_chance)
