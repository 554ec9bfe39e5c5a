"""The largest of a random number of claims, or 0 if there is none. Each family is one risk."""

import math

import numpy as np
from fastfgm_kernels.arrays import FloatArray
from fastfgm_kernels.lazy import cached_property

from ..numerics.roots import first_true
from .base import Traits
from .columns import Column, columns
from .counts import Count, finite_log
from .records import AtomList, Interval
from .wrapper import Wrapper

_LEVEL_SLACK = 1e-15  # so that a level on the top of an atom has that atom as its quantile


@columns
class LargestClaimFamily(Wrapper):
    count: Count

    @cached_property
    def traits(self) -> Traits:
        traits = self.inner_traits(adds_atoms=not self.count.ends().fewest)
        return traits._replace(has_quick_mean=traits.lists_all_mass)

    def _all_within(self, cdf: FloatArray) -> FloatArray:
        return np.asarray(self.count.pgf_at_log(finite_log(cdf)).real.clip(0, 1))

    def cdf(self, x: FloatArray) -> FloatArray:
        return self._all_within(self.inner.cdf(x))

    def sf(self, x: FloatArray) -> FloatArray:
        return self.count.any_of(self.inner.sf(x))

    def _claim_tail(self, q: FloatArray) -> FloatArray:
        """The tail of one claim at which the largest has the tail q, or 1 if none has."""
        ends = np.zeros(q.shape), np.ones(q.shape)
        return first_true(lambda own: self.count.any_of(own) > q * (1 + _LEVEL_SLACK), *ends)

    def isf(self, q: FloatArray) -> FloatArray:
        tail = self._claim_tail(q)
        return np.where(tail < 1, self.inner.isf(np.where(tail < 1, tail, 0.5)), self.lows[0])

    def ppf(self, q: FloatArray) -> FloatArray:
        return self.isf(1 - q) if q.min(initial=1) > 0.5 else super().ppf(q)

    def rough_isf(self, q: Column) -> Column:
        return self.inner.rough_isf(
            np.minimum(self._claim_tail(np.atleast_2d(q)), np.maximum(q, 0.5))
        )

    def support(self) -> Interval:
        (low, high), (fewest, most, _) = self.inner.support(), self.count.ends()
        return Interval(low if fewest else 0.0, high if most else 0.0)

    def extent(self, least_mass: float) -> Interval:
        claims = max(float(self.count.mean()), 1.0)
        return Interval(self.support().low, self.inner.extent(least_mass / claims).high)

    def tail_index(self) -> Column:
        return self.inner.tail_index() if self.count.ends().most else math.inf

    def mean_claims(self) -> Column:
        return self.count.any_of(np.ones((1, 1)))

    def atoms(self, high: float = math.inf) -> AtomList:
        amounts, masses = self.inner.atoms(high).for_rows(1)
        above = self.inner.sf(amounts) if amounts.size else masses
        if self.traits.is_discrete:
            above = np.cumsum(masses[:, ::-1], axis=1)[:, ::-1] - masses
        reached = np.minimum(above + masses, 1)
        steps = self.count.any_of(reached) - self.count.any_of(above.clip(0, 1))
        no_claim = self._all_within(np.zeros((1, 1)))
        at_zero = no_claim + (steps * (amounts == 0)).sum()
        return AtomList(np.hstack([[[0.0]], amounts]), np.hstack([at_zero, steps * (amounts > 0)]))

    @property
    def has_direct_form(self) -> bool:
        """Its mean is an integral over a whole cdf, for which a total's table is far quicker."""
        return False

    def stacking_key(self) -> None:
        return None

    def __repr__(self) -> str:
        return f"Compound({self.count!r}, {self.inner!r}).largest_claim()"
