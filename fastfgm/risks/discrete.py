"""Risks that take a finite list of values."""

import numpy as np
from fastfgm_kernels.arrays import FloatArray
from numpy.typing import ArrayLike

from .. import checks
from ..errors import InputError
from ..families.constant import ConstantFamily
from ..families.table import DiscreteFamily, EmpiricalFamily
from .base import BuiltInRisk, Parameter, family_of


class Discrete(BuiltInRisk, families=(DiscreteFamily,)):
    """A lattice risk: pmf[j] is the probability of a loss of j * span."""

    span = Parameter[float]()

    def __init__(self, pmf: ArrayLike, span: float = 1.0) -> None:
        masses = checks.masses(pmf, "pmf")[None]
        super().__init__(DiscreteFamily(masses, checks.positive(span, "span")))

    @property
    def pmf(self) -> FloatArray:
        """The probabilities of 0, span, 2 span, ..."""
        return family_of(self).atoms().masses.reshape(-1)


class Empirical(BuiltInRisk, families=(EmpiricalFamily, ConstantFamily)):
    """The distribution that gives each observed loss the same probability. A gain is negative."""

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
