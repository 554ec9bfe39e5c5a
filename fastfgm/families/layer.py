"""Deductibles, limits and shares."""

import math

import numpy as np
from fastfgm_kernels.arrays import BoolArray, FloatArray
from fastfgm_kernels.lazy import cached_property

from ..numerics.decimals import nearest_decimal
from ..numerics.divisors import common_span
from ..numerics.tolerances import SAME_LOSS
from .base import Family, Traits
from .columns import Column, columns
from .constant import ConstantFamily
from .records import AtomList
from .wrapper import RisingFunction

_THINNEST_GUESS = 1e-100  # a tail that every family's quantile can still be found at
# A layer's mean is a difference of two premiums, unless they are so large or so near that it would
# lose three digits.
_LEAST_TAIL_INDEX, _NEAREST_RATIO = 1.01, 0.999


@columns
class LayerFamily(RisingFunction):
    """share × min(max(X - deductible, 0), limit), where X is the inner risk."""

    deductible: Column
    limit: Column
    share: Column
    has_cuts: bool = True
    """False if no row has a deductible or a limit, so that the layer adds no atom."""

    @cached_property
    def traits(self) -> Traits:
        return self.inner_traits(adds_atoms=self.has_cuts)

    def paid(self, loss: Column) -> FloatArray:
        excess = np.asarray(loss - self.deductible)
        if self.inner.traits.has_atoms and np.any(self.deductible):
            excess = nearest_decimal(excess, np.maximum(np.abs(loss), self.deductible))
        return np.asarray(self.share * np.clip(excess, 0, self.limit))

    def ground_up(self, paid: Column) -> FloatArray:
        """The loss at which that much is paid."""
        return self.deductible + np.minimum(paid / self.share, self.limit)

    def offset(self, x: FloatArray) -> FloatArray:
        """A payment at the limit is exact, so only the inner risk's atoms feel the deductible."""
        size = self.share * (self.deductible + self.inner.offset(self.ground_up(x)))
        return np.asarray(size * self.inner.traits.has_atoms)

    def _is_exhausted(self, paid: FloatArray) -> BoolArray:
        return paid >= self.share * self.limit * (1 - SAME_LOSS)

    def cdf(self, x: FloatArray) -> FloatArray:
        return np.where(self._is_exhausted(x), 1.0, self.inner.cdf(self.ground_up(x)))

    def sf(self, x: FloatArray) -> FloatArray:
        return np.where(self._is_exhausted(x), 0.0, self.inner.sf(self.ground_up(x)))

    def pdf(self, x: FloatArray) -> FloatArray:
        if self.traits.has_atoms:
            return super().pdf(x)
        return self.inner.pdf(x / self.share) / self.share

    def rough_isf(self, q: Column) -> Column:
        """A layer that is seldom reached gives its median payment at least."""
        reached: Column = 1.0
        may_miss = np.any(self.deductible) or self.inner.traits.has_atoms or self.inner.is_signed
        if may_miss and not self.traits.holds_compounds:
            reached = self.inner.sf(np.atleast_2d(self.deductible))
        tail = np.maximum(np.minimum(q, reached / 2), _THINNEST_GUESS)
        return self.paid(self.inner.rough_isf(tail))

    def tail_index(self) -> Column:
        return np.where(self.limit < math.inf, math.inf, self.inner.tail_index())

    def atoms(self, high: float = math.inf) -> AtomList:
        """One at 0, those of the inner risk that lie within the layer, and one at the limit."""
        amounts, masses = self.inner.atoms(float(np.max(self.ground_up(high))))
        if self.traits.is_discrete:
            return AtomList(self.paid(amounts), masses)
        start = self.per_row(self.deductible)[:, None]
        end = start + self.limit
        inside = (amounts > start * (1 + SAME_LOSS)) & (amounts < end * (1 - SAME_LOSS))
        paid = np.broadcast_to(self.paid(amounts), inside.shape)
        capped = end < math.inf
        at_end = (masses * (np.abs(amounts - end) <= SAME_LOSS * amounts)).sum(1, keepdims=True)
        exhausted = np.where(capped, self.inner.sf(np.where(capped, end, start)) + at_end, 0.0)
        last = np.where(capped, self.share * self.limit, paid.max(axis=1, initial=0)[:, None])
        return AtomList(
            np.hstack([0 * start, paid, last]),
            np.hstack([self.inner.cdf(start), masses * inside, exhausted]),
        )

    def lattice_span(self) -> float | None:
        if not self.traits.holds_compounds:
            return Family.lattice_span(self)
        if (inner := self.inner.lattice_span()) is None:
            return None
        cuts = inner, self.deductible, np.where(self.limit < math.inf, self.limit, 0.0)
        return common_span(np.concatenate([np.ravel(self.share * cut) for cut in cuts]))

    def mean(self) -> Column:
        if not self.traits.lists_all_mass:
            return self.excess(np.zeros((1, 1)))
        if self.traits.is_table and self.highs.max() == math.inf and not self.inner.is_signed:
            # There are too many atoms to list.
            retained = LayerFamily(self.inner, 0.0, self.deductible, 1.0)
            return self.share * (self.inner.mean() - (retained.mean() if self.deductible else 0.0))
        return super().mean()

    def excess(self, start: FloatArray) -> FloatArray:
        if self.traits.lists_all_mass:
            return super().excess(start)
        end = self.per_row(self.deductible + self.limit)[:, None]
        begin, capped = self.ground_up(start) + np.zeros_like(end), end < math.inf
        out, rows = np.empty(end.shape), np.arange(self.size)
        if np.any(is_light := self.inner.tail_index() > _LEAST_TAIL_INDEX):
            whole = self.inner.excess(begin)
            with np.errstate(invalid="ignore"):  # an infinite mean gives NaN, and is integrated
                above = self.inner.excess(np.where(capped, end, begin)) * capped
                out[:] = self.share * (whole - above)
            rows = np.flatnonzero(~((above <= _NEAREST_RATIO * whole) & is_light))
        if len(rows):
            out[rows] = Family.excess(self.take(rows), self.per_row(start)[rows])
        return out

    def simplified(self) -> Family:
        if isinstance(self.inner, ConstantFamily):
            return ConstantFamily(float(self.paid(self.inner.amount)))
        return self if self.has_cuts or self.share != 1 else self.inner

    def __repr__(self) -> str:
        terms = f"deductible={self.deductible!r}, limit={self.limit!r}, share={self.share!r}"
        return f"Layer(risk={self.inner!r}, {terms})"
