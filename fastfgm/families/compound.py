"""Random sums of claims.

Their distribution functions have no closed form, so each method works from the count and the claim
in its own way. `fastfgm.risks.compound` adds a cdf, which it gets from the methods.
"""

import math
from collections.abc import Callable, Iterator

import numpy as np
from fastfgm_kernels.arrays import FloatArray, IntArray
from fastfgm_kernels.lazy import cached_property
from fastfgm_kernels.threads import slices

from ..numerics import special
from .base import Family, Traits
from .claim import ClaimFamily
from .columns import Column, Key, columns
from .counts import Binomial, Count, Listed
from .records import Interval, Noise
from .table import DiscreteFamily

_LARGE_CLAIM = 0.02  # the mean number of claims above the size that counts as large
_SLABS = (0.5, 0.75), (0.35, 0.3), (0.13, 0.065), (0.02, 0.007)
"""A claim's law in four slabs: each one's mass, and the tail at which its mean lies, roughly."""

_TILTS = 2.0 ** np.arange(-30.0, 9.0)[None]
"""Values of t b for Chernoff's bound, from that for 1e18 claims to that for a very rare one."""

_CLAIMS_AT_ONCE = 2_000_000  # drawn together, in some 50 MB


@columns
class CompoundFamily(Family):
    count: Count
    severity: Family

    @cached_property
    def traits(self) -> Traits:
        claim = self.severity.traits
        return Traits(
            has_atoms=True,
            is_discrete=claim.is_discrete,
            holds_compounds=True,
            has_quick_mean=claim.has_quick_mean and not claim.holds_compounds,
        )

    def support_given(self, claim: Interval) -> Interval:
        """The sum's support, were that the claim's."""
        fewest, most = self.count.support()
        has_losses = np.logical_and(most > 0, claim.high > 0)  # otherwise the product is 0 × ∞
        low = fewest * claim.low
        high = np.where(has_losses, most, 0) * np.where(has_losses, claim.high, 0)
        if self.size > 1:
            return Interval(low, high)
        return Interval(float(np.max(low)), float(np.max(high)))

    def support(self) -> Interval:
        return self.support_given(self.severity.support())

    def extent(self, least_mass: float) -> Interval:
        """By Chernoff's bound, once the claims past their own extent b have been set aside.

        A claim up to b with mean m has E[exp(t X)] ≤ 1 + (exp(t b) - 1) m / b, by convexity.
        """
        (low, high), claims, claim = self.support(), self.count.mean(), self.severity
        largest = claim.per_row(claim.extent(least_mass / 2 / max(float(np.max(claims)), 1)).high)[
            :, None
        ]
        if not 0 < least_mass < 1 or not np.all((largest > 0) & (largest < math.inf)):
            return Interval(low, high)
        is_quick = claim.traits.has_quick_mean and not claim.traits.holds_compounds
        fullness = np.minimum(self._claim_mean / largest, 1) if is_quick else 1.0
        growth = self.count.log_mgf(np.log1p(fullness * np.expm1(_TILTS) + 0 * largest))
        far = largest * ((growth - math.log(least_mass / 2)) / _TILTS).min(axis=1, keepdims=True)
        return Interval(low, np.minimum(far if self.size > 1 else far.item(), high))

    def tail_index(self) -> Column:
        return self.severity.tail_index() if np.max(self.count.support().high) else math.inf

    def lattice_span(self) -> float | None:
        return self.severity.lattice_span()

    def mean_claims(self) -> Column:
        return self.count.mean() * self.severity.mean_claims()

    @cached_property
    def _claim_mean(self) -> Column:
        return self.severity.mean()

    def mean(self) -> Column:
        return self.count.mean() * self._claim_mean if np.max(self.count.mean()) else 0.0

    def _rough_claim_mean(self) -> Column:
        """From four quantiles, where the true mean would cost a lattice or many integrals."""
        claim = self.severity.traits
        if claim.has_quick_mean or (self.size == 1 and not claim.holds_compounds):
            return self._claim_mean
        return sum(mass * self.severity.rough_isf(tail) for mass, tail in _SLABS)

    def rough_isf(self, q: Column) -> Column:
        """A normal sum of the claims short of a large one, and then the largest claim."""
        claims, severity = self.count.mean(), self.severity
        many = np.maximum(claims, 1)
        largest = severity.rough_isf(np.minimum(q / claims, np.maximum(q, 0.5)))
        large = severity.rough_isf(_LARGE_CLAIM / many)
        mean = np.minimum(self._rough_claim_mean(), np.where(large > 0, large, math.inf))
        if np.min(index := severity.tail_index()) <= 1:  # the largest few claims are the sum
            typical = severity.rough_isf(0.5 / many) * (1 + np.log(many)) / many
            mean = np.where((index <= 1) & (typical > 0), typical, mean)
        # A loss under `large` has a variance of mean × (large - mean) at most. A quarter is usual.
        variance = claims * mean * np.maximum(large - mean, 0) / 4 + self.count.variance() * mean**2
        excess = -special.ndtri(q) * np.sqrt(variance) + np.maximum(largest - mean, 0)
        return np.asarray(
            np.minimum(np.maximum(claims * mean + excess, largest), self.support().high)
        )

    def rough_ppf(self, q: Column) -> Column:
        """0, if a year with no claim is that likely."""
        no_claim = self.count.pgf(np.full((1, 1), -1 + 0j)).real
        return np.where(no_claim >= q, 0.0, super().rough_ppf(q))

    def noise(self) -> Noise:
        noise, claims = self.severity.noise(), max(float(np.max(self.count.mean())), 1)
        return noise._replace(absolute=noise.absolute and noise.absolute * claims)

    def cumulants_given(self, claim: FloatArray) -> FloatArray:
        """A single sum's cumulants from its claim's, by composing their power series."""
        m = len(claim) - 1
        factorials = special.factorial(np.arange(m + 1))
        series, total = claim / factorials, np.zeros(m + 1)
        for term in (self.count.cumulants(m) / factorials)[:0:-1]:
            total[0] += term
            total = np.convolve(total, series)[: m + 1]
        return total * factorials

    def draw_claims(
        self, n: int, rng: np.random.Generator
    ) -> Iterator[tuple[slice, IntArray, FloatArray]]:
        """For n draws of a single sum, in runs: the run, each claim's draw, and the claims."""
        counts = self.count.draw(n, rng)
        for part in slices(n, _CLAIMS_AT_ONCE // max(counts.max(initial=0), 1)):
            owner = np.repeat(np.arange(part.stop - part.start), counts[part])
            yield part, owner, self.severity.draw(len(owner), rng)[0]

    def draw(self, n: int, rng: np.random.Generator) -> FloatArray:
        out = np.zeros((1, n))
        for part, owner, claims in self.draw_claims(n, rng):
            out[0, part] = np.bincount(owner, claims, part.stop - part.start)
        return out

    def simplified(self) -> Family:
        count, severity = self.count, self.severity
        if not count.ends().most or (self.traits.is_discrete and not severity.highs.max()):
            return DiscreteFamily(np.ones((1, 1)), 1.0)
        if isinstance(count, Binomial) and count.n == 1:
            return severity if count.p == 1 else ClaimFamily(severity, count.p)
        return self

    def stacking_key(self) -> Key | None:
        claim = self.severity.stacking_key()
        if claim is None or self.severity.traits.is_table or isinstance(self.count, Listed):
            return None
        return type(self), type(self.count), claim

    def __repr__(self) -> str:
        return f"Compound({self.count!r}, {self.severity!r})"


def with_compounds(family: Family, replace: Callable[[CompoundFamily], Family]) -> Family:
    """The family with each outermost random sum in it replaced."""
    if isinstance(family, CompoundFamily):
        return replace(family)
    if not family.traits.holds_compounds:
        return family
    return family.with_parts([with_compounds(part, replace) for part in family.parts])


def compounds_in(family: Family) -> list[CompoundFamily]:
    """The outermost random sums that the family is, or is built on."""
    if isinstance(family, CompoundFamily):
        return [family]
    return [compound for part in family.parts for compound in compounds_in(part)]
