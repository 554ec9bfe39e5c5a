"""One mixture of risks."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Self

import numpy as np
from fastfgm_kernels.arrays import FloatArray
from fastfgm_kernels.lazy import cached_property

from ..numerics.divisors import common_span
from .base import Family, Traits, at_any_amount, excess_over_any_amount
from .columns import Column, columns
from .records import AtomList, Interval


@columns
class MixtureFamily(Family):
    components: tuple[Family, ...]
    """Each is a single risk."""
    weights: tuple[float, ...]

    @property
    def size(self) -> int:
        return 1

    @cached_property
    def traits(self) -> Traits:
        each = [part.traits for part in self.components]
        holds_compounds = any(own.holds_compounds for own in each)
        return Traits(
            has_atoms=any(own.has_atoms for own in each),
            is_discrete=all(own.is_discrete for own in each),
            holds_compounds=holds_compounds,
            is_table=any(own.is_table for own in each),
            is_unimodal=False,
            has_many_kinks=any(own.has_many_kinks for own in each),
            has_quick_mean=not holds_compounds,
        )

    def average(self, value: Callable[[Family], Column]) -> FloatArray:
        pairs = zip(self.weights, self.components, strict=True)
        return np.asarray(sum(weight * value(part) for weight, part in pairs))

    def _hull(self, intervals: Sequence[Interval]) -> Interval:
        low = min(float(np.min(own.low)) for own in intervals)
        return Interval(low, max(float(np.max(own.high)) for own in intervals))

    def cdf(self, x: FloatArray) -> FloatArray:
        if self.is_signed:
            return self.average(lambda part: at_any_amount(part, part.cdf, x, 0.0, 1.0)).clip(0, 1)
        return np.minimum(self.average(lambda part: part.cdf(x)), 1)

    def sf(self, x: FloatArray) -> FloatArray:
        if self.is_signed:
            return self.average(lambda part: at_any_amount(part, part.sf, x, 1.0, 0.0)).clip(0, 1)
        return np.minimum(self.average(lambda part: part.sf(x)), 1)

    def pdf(self, x: FloatArray) -> FloatArray:
        return self.average(lambda part: at_any_amount(part, part.pdf, x, 0.0, 0.0))

    def support(self) -> Interval:
        return self._hull([part.support() for part in self.components])

    def extent(self, least_mass: float) -> Interval:
        return self._hull([part.extent(least_mass) for part in self.components])

    def rough_isf(self, q: Column) -> Column:
        pairs, tail = zip(self.weights, self.components, strict=True), float(np.max(q))
        guesses = (part.rough_isf(min(tail / weight, max(tail, 0.5))) for weight, part in pairs)
        return max(float(np.max(guess)) for guess in guesses)

    def rough_ppf(self, q: Column) -> Column:
        return min(float(np.min(part.rough_ppf(q))) for part in self.components)

    def left_tail_index(self) -> Column:
        return min(float(np.min(part.left_tail_index())) for part in self.components)

    def tail_index(self) -> Column:
        return min(float(np.min(part.tail_index())) for part in self.components)

    def atoms(self, high: float = math.inf) -> AtomList:
        each = [part.atoms(high).for_rows(1) for part in self.components]
        amounts, at = np.unique(
            np.concatenate([own.amounts[0] for own in each]), return_inverse=True
        )
        masses = np.concatenate(
            [w * own.masses[0] for w, own in zip(self.weights, each, strict=True)]
        )
        return AtomList(amounts[None], np.bincount(at, masses, len(amounts)).astype(float)[None])

    def lattice_span(self) -> float | None:
        spans = [part.lattice_span() for part in self.components]
        return None if None in spans else common_span(np.array(spans))

    def mean(self) -> Column:
        return self.average(lambda part: part.mean())

    def excess(self, start: FloatArray) -> FloatArray:
        return self.average(lambda part: excess_over_any_amount(part, start))

    def draw(self, n: int, rng: np.random.Generator) -> FloatArray:
        picks, out = rng.choice(len(self.components), n, p=self.weights), np.empty((1, n))
        for i, part in enumerate(self.components):
            out[:, picks == i] = part.draw(int((picks == i).sum()), rng)
        return out

    @property
    def parts(self) -> Sequence[Family]:
        return self.components

    def with_parts(self, parts: Sequence[Family]) -> Self:
        return replace(self, components=tuple(parts))

    def stacking_key(self) -> None:
        return None

    def __repr__(self) -> str:
        return f"RiskMixture(risks={self.components!r}, weights={self.weights!r})"
