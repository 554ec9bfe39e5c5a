"""Pilot estimates for a sum whose small rows are pooled, and so have no laws by state."""

import math

import numpy as np
from fastfgm_kernels.arrays import EPSILON, FloatArray
from fastfgm_kernels.lazy import cached_property

from ....copulas.conditioning import UNCONDITIONAL
from ....families.base import Family
from ....families.records import SecondMoments
from ...book import Book
from ...discretization.moments import second_moments
from ...rough_scales import RoughScales
from ..errors.claim_sample import ClaimSample
from ..pilot import Pilot
from ..rows.book_transforms import uncapped
from .transform import PooledTransform
from .variance import pooled_variance

_WIDER = 1.2  # Than the pool's own spread in a state, for the large rows and the states beside it.
_MOST_RISE = 2.0  # The large rows are taken to rise with the pool, but no more than it does itself.
_THINNING_STEP = 2.0  # The claims of a low sum are thinned by powers of this, so few are sampled.


class PooledPilot(Pilot):
    def __init__(self, transform: PooledTransform, scales: RoughScales) -> None:
        super().__init__(transform, scales)
        self._pooled, self._table = transform, transform.table

    @property
    def _chances(self) -> FloatArray:
        """Those of the coarse rule's nodes."""
        rule = self._pooled.coarse.rule
        return np.outer(rule.scale_chances, rule.factor_chances).ravel()

    def past_the_states(self, tail: float, normal: float, jump: float) -> float | None:
        """From the state of that tail, as if all sectors' factors were at one level."""
        table, unit = self._table, self._table.small.unit
        totals = self._pooled.coarse.fine.forward(table.values[:, 1:3].sum(axis=0))
        shifts, half_variances = totals.reshape(2, -1)
        from_top = np.argsort(-shifts)
        state = from_top[np.argmax(np.cumsum(self._chances[from_top]) >= tail)]
        deviation = 2 * unit * math.sqrt(-math.log(tail) * max(half_variances[state], 0))
        rise = min((self.mean - self.lowest) / (unit * table.above_lowest.sum()), _MOST_RISE)
        return float(self.mean + rise * unit * shifts[state]) + math.hypot(_WIDER * deviation, jump)

    def variance(self, book: Book) -> float | None:
        # A random sum that can be negative has a table only once it has been cut off.
        is_signed = any(own.traits.holds_compounds and own.is_signed for own in book.families)
        if is_signed or self.has_rough_lattices:
            return None
        host, integral = self._pooled.dispatcher.host, self._pooled.with_all_mixed().coarse
        return pooled_variance(integral, book, self._moments_of_large, host)

    def _moments_of_large(self, family: Family) -> SecondMoments:
        """A random sum has its law in each state only from a table."""
        conditioning = self.risks.conditioning
        if not family.traits.holds_compounds:
            return second_moments(family, False, conditioning)
        risks = uncapped(
            Book.of_family(family), conditioning, self.quadrature, self._pooled.dispatcher
        )
        means, cut_off, gaps, *_ = risks.moments
        return SecondMoments(means + cut_off, risks.variances, conditioning.centred(gaps))

    @cached_property
    def rule_shift(self) -> float:
        return self._table.shift

    @cached_property
    def lattice_shift(self) -> float:
        """It includes the bound on the rule's error, since the table has one column for both."""
        return self._table.error_shift

    @property
    def lattice_errors(self) -> float:
        return self._table.error_shift

    @property
    def factor_powers(self) -> FloatArray:
        """The pool is one factor of the transform, however many rows it has."""
        return np.append(1.0, self.book.repeats[self.risks.rows])

    @np.errstate(all="ignore")
    def bound_on_lowest_mass(self) -> float:
        """That of the largest sector's pool alone."""
        if not self.may_have_atoms:
            return 0.0
        pool = self._pooled.coarse.pool(int(self._table.above_lowest.argmax()))
        return float(np.abs(self._chances) @ pool.bounds_on_lowest_mass())

    def state_weights(self, x: float) -> tuple[float, ...]:
        """Each row is taken in its own law, and the one weight is the part of its claims to count.

        A sum under its mean is taken to be so for want of claims, which makes it the roughest.
        """
        part = min(max((x - self.lowest) / (self.mean - self.lowest), EPSILON), 1)
        return (_THINNING_STEP ** math.floor(math.log(part, _THINNING_STEP)),)

    def sampled_claims(self, weights: tuple[float, ...]) -> list[ClaimSample]:
        of_large = self.fitted_claims(np.abs(self.risks.conditioning.chances))
        of_small = self.small_claims(UNCONDITIONAL, np.ones(1))
        return [sample.times(weights[0]) for sample in of_large + of_small]
