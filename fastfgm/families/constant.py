"""Losses that are certain. Unlike tables of one value, they can be stacked."""

import math

import numpy as np
from fastfgm_kernels.arrays import FloatArray

from ..numerics.tolerances import just_above
from .base import Family, Traits
from .columns import Column, columns
from .records import AtomList, Interval

_TRAITS = Traits(has_atoms=True, is_discrete=True)


@columns
class ConstantFamily(Family):
    amount: Column

    @property
    def traits(self) -> Traits:
        return _TRAITS

    def cdf(self, x: FloatArray) -> FloatArray:
        return np.where(just_above(x) >= self.amount, 1.0, 0.0)

    def sf(self, x: FloatArray) -> FloatArray:
        return np.where(just_above(x) >= self.amount, 0.0, 1.0)

    def ppf(self, q: FloatArray) -> FloatArray:
        return self.amount + np.zeros(q.shape)

    def isf(self, q: FloatArray) -> FloatArray:
        return self.ppf(q)

    def support(self) -> Interval:
        return Interval(self.amount, self.amount)

    def atoms(self, high: float = math.inf) -> AtomList:
        return AtomList(self.per_row(self.amount)[:, None], np.ones((self.size, 1)))

    def mean(self) -> Column:
        return self.amount

    def __repr__(self) -> str:
        return f"Empirical([{self.amount!r}])"
