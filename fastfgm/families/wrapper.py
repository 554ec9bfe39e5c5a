"""The common part of families that are built on one other family."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Self

import numpy as np
from fastfgm_kernels.arrays import FloatArray

from .base import Family, Traits
from .columns import Column, Key, columns
from .records import Interval


@columns
class Wrapper(Family):
    inner: Family

    def inner_traits(self, adds_atoms: bool) -> Traits:
        """The inner family's traits, as they carry over."""
        inner = self.inner.traits
        return inner._replace(
            has_atoms=inner.has_atoms or adds_atoms,
            has_quick_mean=inner.has_quick_mean and not inner.holds_compounds,
        )

    def tail_index(self) -> Column:
        return self.inner.tail_index()

    def mean_claims(self) -> Column:
        return self.inner.mean_claims()

    def lattice_span(self) -> float | None:
        return self.inner.lattice_span()

    @property
    def parts(self) -> Sequence[Family]:
        return (self.inner,)

    def with_parts(self, parts: Sequence[Family]) -> Self:
        return self if parts[0] is self.inner else replace(self, inner=parts[0])

    def stacking_key(self) -> Key | None:
        inner, traits = self.inner.stacking_key(), self.traits
        return None if inner is None or traits.is_table else (type(self), traits.has_atoms, inner)


@columns
class RisingFunction(Wrapper):
    """A function of the inner risk that never falls, so that it carries quantiles over."""

    def paid(self, loss: Column) -> FloatArray:
        """The function itself."""
        raise NotImplementedError

    def ppf(self, q: FloatArray) -> FloatArray:
        return self.paid(self.inner.ppf(q))

    def isf(self, q: FloatArray) -> FloatArray:
        return self.paid(self.inner.isf(q))

    def rough_ppf(self, q: Column) -> Column:
        return self.paid(self.inner.rough_ppf(q))

    def support(self) -> Interval:
        return Interval(*map(self.paid, self.inner.support()))

    def extent(self, least_mass: float) -> Interval:
        return Interval(*map(self.paid, self.inner.extent(least_mass)))

    def draw(self, n: int, rng: np.random.Generator) -> FloatArray:
        return self.paid(self.inner.draw(n, rng))
