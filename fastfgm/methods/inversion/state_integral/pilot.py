"""Pilot estimates for a sum of two-valued risks, which spare it the copula's own contraction."""

import numpy as np
from fastfgm_kernels.arrays import PAIR_BYTES, FloatArray, IntArray
from fastfgm_kernels.lazy import cached_property
from fastfgm_kernels.threads import slices

from ...rough_scales import RoughScales
from ..atoms.deviations import Deviations
from ..pilot import Pilot
from .transform import StateTransform

_MASS_MARGIN = 1e-9  # It is ten times the difference that two rules over the state may have.
# Two rules must agree on outcomes' masses to their usual part of this, which leaves round-off.
_LIGHT_OUTCOME = 1e-6
_OUTCOME_BYTES = 4 * PAIR_BYTES  # For each risk: its two values, and the copies made of them.


class StatePilot(Pilot):
    def __init__(self, transform: StateTransform, scales: RoughScales) -> None:
        super().__init__(transform, scales)
        self._integrated, self._two_valued = transform, transform.two_valued

    def log_moments_of_rise(self, gaps: FloatArray, t: FloatArray) -> FloatArray:
        """A two-valued risk counts with its own amounts, under the greatest of its gaps."""
        rows, mixed_gaps = self._two_valued.rows, gaps[self._integrated.mixed_rows]
        rises = self._two_valued.amounts - self.risks.moments.means[rows, None]
        rises = np.minimum(rises, gaps[rows].max(axis=1, keepdims=True))
        with np.errstate(all="ignore"):  # A moment that overflows just gives no bound.
            exponentials = (np.exp(own[:, :, None] * t) for own in (mixed_gaps, rises))
            return np.log(self._integrated.rough_expectation(*exponentials))

    def bound_on_lowest_mass(self) -> float:
        """That of the two-valued risks alone."""
        if not self.may_have_atoms:
            return 0.0
        amounts, rows = self._two_valued.amounts, self._two_valued.rows
        is_lowest = amounts <= self.book.lows[rows, None]
        (mass,) = self._integrated.chances_of(is_lowest[:, :, None])
        return min(float(mass) + _MASS_MARGIN, 1.0)

    @cached_property
    def _by_risk(self) -> StateTransform:
        return self._integrated.by_risk()

    def outcome_masses(self, deviations: Deviations, chosen: IntArray) -> FloatArray:
        if not len(chosen) or len(self._by_risk.mixed_rows):
            return super().outcome_masses(deviations, chosen)
        fitting = self.transform.dispatcher.host.block_bytes / (_OUTCOME_BYTES * self.book.d)
        runs = slices(len(chosen), fitting)
        return np.concatenate([self._masses(deviations, chosen[run]) for run in runs])

    def _masses(self, deviations: Deviations, chosen: IntArray) -> FloatArray:
        amounts, risks = np.tile(deviations.mode[:, None], len(chosen)), self._by_risk.two_valued
        outcomes, depths = np.nonzero(chosen >= 0)
        taken = chosen[outcomes, depths]
        amounts[deviations.risks[taken], outcomes] += deviations.shifts[taken]
        is_upper = amounts[risks.members] > risks.amounts.mean(axis=1, keepdims=True)
        return self._by_risk.chances_of(np.stack([~is_upper, is_upper], axis=1), _LIGHT_OUTCOME)
