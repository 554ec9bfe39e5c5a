"""Policies that have one claim at most. Unlike mixtures, they can be stacked."""

import math

import numpy as np
from fastfgm_kernels.arrays import FloatArray
from fastfgm_kernels.lazy import cached_property

from ..numerics.moments import shift_moments
from .base import Traits
from .columns import Column, columns
from .records import AtomList, Interval
from .wrapper import Wrapper

_ROUND_OFF = 1e-15  # in the ratio of a tail to the chance of a claim
_LEVEL_ULP = 1e-16  # what taking a level from 1 can lose
_THIN_TAIL = 1e-9  # a tail under this would be moved too much by making up for that


@columns
class ClaimFamily(Wrapper):
    """The inner risk with probability `chance`, and otherwise 0."""

    chance: Column

    @cached_property
    def traits(self) -> Traits:
        return self.inner_traits(adds_atoms=True)

    def cdf(self, x: FloatArray) -> FloatArray:
        return 1 - self.chance + self.chance * self.inner.cdf(x)

    def sf(self, x: FloatArray) -> FloatArray:
        return self.chance * self.inner.sf(x)

    def isf(self, q: FloatArray) -> FloatArray:
        given_a_claim = q / self.chance
        has_claim = given_a_claim < 1 - _ROUND_OFF
        return np.where(has_claim, self.inner.isf(np.where(has_claim, given_a_claim, 0.5)), 0.0)

    def ppf(self, q: FloatArray) -> FloatArray:
        return self.isf(np.minimum(1 - q + _LEVEL_ULP * (q < 1 - _THIN_TAIL), 1))

    def rough_isf(self, q: Column) -> Column:
        return self.inner.rough_isf(np.minimum(q / self.chance, np.maximum(q, 0.5)))

    def rough_ppf(self, q: Column) -> Column:
        given_a_claim = (q - 1 + self.chance) / self.chance
        has_claim = given_a_claim > 0
        return has_claim * self.inner.rough_ppf(np.where(has_claim, given_a_claim, 0.5))

    def support(self) -> Interval:
        return Interval(0.0, self.inner.support().high)

    def extent(self, least_mass: float) -> Interval:
        return Interval(0.0, self.inner.extent(least_mass).high)

    def atoms(self, high: float = math.inf) -> AtomList:
        claim, chance = self.inner.atoms(high), self.per_row(self.chance)[:, None]
        amounts, masses = np.broadcast_arrays(claim.amounts, claim.masses * chance)
        at_zero = 1 - chance + (masses * (amounts == 0)).sum(axis=1, keepdims=True)
        return AtomList(
            np.hstack([0 * at_zero, amounts]), np.hstack([at_zero, masses * (amounts > 0)])
        )

    def mean_claims(self) -> Column:
        return self.chance * self.inner.mean_claims()

    def mean(self) -> Column:
        return self.chance * self.inner.mean()

    def excess(self, start: FloatArray) -> FloatArray:
        return self.chance * self.inner.excess(start)

    def rank_moments(self, m: int) -> FloatArray:
        return self.rank_moments_given(self.inner.mean(), self.inner.rank_moments(m))

    def rank_moments_given(self, claim_mean: Column, of_claim: FloatArray) -> FloatArray:
        """From a claim's mean and `rank_moments`. Of two copies, none, one or both have a claim."""
        p = self.per_row(self.chance)[:, None]
        mean = p * claim_mean
        with np.errstate(invalid="ignore"):
            claims = shift_moments(of_claim, mean / p - mean)
            none = (-mean) ** np.arange(of_claim.shape[2])
            lower = p * p * claims[:, 0] + (1 - p * p) * none
            upper = p * p * claims[:, 1] + 2 * p * (1 - p) * claims.mean(1) + (1 - p) ** 2 * none
        return np.stack([lower, upper], axis=1)

    def draw(self, n: int, rng: np.random.Generator) -> FloatArray:
        return np.where(rng.random((self.size, n)) < self.chance, self.inner.draw(n, rng), 0.0)

    def __repr__(self) -> str:
        return f"Compound(Bernoulli({self.chance!r}), {self.inner!r})"
