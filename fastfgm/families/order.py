"""The minimum or the maximum of two independent copies of a risk, as a risk itself."""

import math

import numpy as np
from fastfgm_kernels.arrays import FloatArray
from fastfgm_kernels.lazy import cached_property

from ..numerics.order_statistics import FGM, both_copies, either_copy, rank_masses, rank_pmfs
from .base import Traits
from .columns import Column, Key, columns
from .records import AtomList, Interval
from .wrapper import Wrapper


def _one_copy(either: FloatArray) -> FloatArray:
    """The inverse of `either_copy`, in a form that does not cancel."""
    return np.asarray(either / (1 + np.sqrt(1 - either)))


@columns
class OrderFamily(Wrapper):
    is_maximum: bool

    @property
    def rank(self) -> int:
        return int(self.is_maximum)

    @cached_property
    def traits(self) -> Traits:
        return self.inner_traits(adds_atoms=False)

    def cdf(self, x: FloatArray) -> FloatArray:
        return (both_copies if self.is_maximum else either_copy)(self.inner.cdf(x))

    def sf(self, x: FloatArray) -> FloatArray:
        return (either_copy if self.is_maximum else both_copies)(self.inner.sf(x))

    def pdf(self, x: FloatArray) -> FloatArray:
        other_copy = self.inner.cdf(x) if self.is_maximum else self.inner.sf(x)
        return 2 * self.inner.pdf(x) * other_copy

    def ppf(self, q: FloatArray) -> FloatArray:
        return self.inner.ppf(np.sqrt(q) if self.is_maximum else _one_copy(q))

    def isf(self, q: FloatArray) -> FloatArray:
        return self.inner.isf(_one_copy(q) if self.is_maximum else np.sqrt(q))

    def rough_isf(self, q: Column) -> Column:
        return self.inner.rough_isf(q / 2 if self.is_maximum else np.sqrt(q))

    def rough_ppf(self, q: Column) -> Column:
        return self.inner.rough_ppf(np.sqrt(q) if self.is_maximum else q / 2)

    def extent(self, least_mass: float) -> Interval:
        low, high = self.inner.extent(least_mass / 2)
        return Interval(
            low, high if self.is_maximum else self.inner.extent(math.sqrt(least_mass)).high
        )

    def support(self) -> Interval:
        return self.inner.support()

    def tail_index(self) -> Column:
        return self.inner.tail_index() * (1 if self.is_maximum else 2)

    def left_tail_index(self) -> Column:
        return self.inner.left_tail_index() * (2 if self.is_maximum else 1)

    def atoms(self, high: float = math.inf) -> AtomList:
        amounts, masses = np.broadcast_arrays(*self.inner.atoms(high))
        if self.inner.traits.is_discrete:
            return AtomList(amounts, rank_pmfs(masses, FGM)[:, self.rank])
        below, above = np.maximum(self.inner.cdf(amounts) - masses, 0), self.inner.sf(amounts)
        return AtomList(amounts, rank_masses(masses, below, above, FGM)[:, self.rank])

    def mean(self) -> Column:
        if self.inner.moment_indices.min() <= 1:
            return super().mean()
        return self.inner.mean() + self.inner.rank_moments(1)[:, self.rank, 1:]

    def draw(self, n: int, rng: np.random.Generator) -> FloatArray:
        first, second = self.inner.draw(n, rng), self.inner.draw(n, rng)
        return np.maximum(first, second) if self.is_maximum else np.minimum(first, second)

    @property
    def has_direct_form(self) -> bool:
        """Its mean is an integral over a whole cdf, for which a total's table is far quicker."""
        return False

    def stacking_key(self) -> Key | None:
        key = super().stacking_key()
        return None if key is None else (key, self.is_maximum)

    def __repr__(self) -> str:
        return f"{self.inner!r}.{'maximum' if self.is_maximum else 'minimum'}()"
