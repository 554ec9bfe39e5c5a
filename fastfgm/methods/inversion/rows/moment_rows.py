"""Rows whose transforms are short polynomials in s, with their moments as the coefficients.

Such a row needs no exponential at a frequency and no rule fitted to it. See `small_rows` for which
rows these are.
"""

import math
from collections.abc import Sequence
from functools import partial

import numpy as np
from fastfgm_kernels.arrays import FLOAT_BYTES, DeviceArray, FloatArray
from fastfgm_kernels.measures import Arguments
from fastfgm_kernels.protocol import COLUMNS, DEGREE, LAST_MOMENT, Backend, Polynomials
from fastfgm_kernels.threads import slices

from ....copulas.common_state import OwnStates
from ....copulas.conditioning import FewStates
from ....dispatch import Dispatcher, Job
from ....families.base import Family
from ....families.compound import CompoundFamily
from ....families.table import table_length
from ... import costs
from ...book import Group
from .compound_moments import compound_job, compound_moments, lowest_masses
from .protocol import Cost, Integrand, RowMoments, Rows
from .small_rows import SmallRows
from .state_moments import MomentRule, StateMoments, scores_of


class MomentRows(Rows):
    def __init__(
        self,
        groups: Sequence[Group],
        small: SmallRows,
        laws: FewStates,
        states: int,
        dispatcher: Dispatcher,
    ) -> None:
        """`laws` has one state if the risks are independent, and `states` is the copula's own."""
        self._groups, self._unit, self._are_discrete = groups, small.unit, small.are_discrete
        self.rows = np.concatenate([group.rows for group in groups])
        means, self._chances = small.known.means[self.rows], laws.chances
        how = small.known.means, small.unit, small.lattice_tolerance, dispatcher
        each = [moments_by_state(group, laws, *how) for group in groups]
        coefficients, gap_errors = StateMoments.joined(each)
        # The rule's error in a mean is known, and is taken out. It stands for that in each state.
        misses = self._chances @ coefficients[1]
        coefficients[1] -= misses
        coefficients[0] = 1.0
        self._coefficients = np.ascontiguousarray(coefficients[: DEGREE + 1].T)
        """(rows, states, orders)"""
        repeats = small.book.repeats[self.rows]
        self.omitted = np.abs(coefficients[DEGREE + 1 : LAST_MOMENT + 1]).max(axis=1) @ repeats
        gaps = np.broadcast_to(self._unit * coefficients[1].T, (len(means), states))
        nothing = np.zeros(len(means))
        errors = nothing, self._unit * misses, self._unit * gap_errors
        self.moments = RowMoments(means, nothing, gaps, *errors)
        work = self._coefficients.size // 2  # The coefficients are real.
        self.cost = Cost(work, work * self._are_discrete, 0, self._coefficients.nbytes)

    def polynomials(self, s: Arguments, integrand: Integrand) -> Polynomials:
        """Its transforms about the means.

        The weighted transform is the mean times the plain one, less that one's derivative.
        """
        coefficients = self._coefficients
        if integrand.atoms_only and not self._are_discrete:
            coefficients = np.zeros(coefficients.shape)
        elif integrand.is_weighted:
            slopes = coefficients[:, :, 1:] * (self._unit * np.arange(1, DEGREE + 1))
            coefficients = coefficients * self.moments.means[:, None, None]
            coefficients[:, :, :-1] += slopes
        return Polynomials.at(coefficients, -self._unit * s.values)

    def transforms(
        self,
        backend: Backend,
        s: Arguments,
        centres: FloatArray,
        integrand: Integrand,
        negligible: float,
    ) -> DeviceArray:
        out, means = self.polynomials(s, integrand).values(backend), self.moments.means
        if not np.array_equal(centres, means):
            out *= backend.xp.exp(backend.upload(np.outer(centres - means, s.values)))[:, None]
        return out

    def variances(self) -> FloatArray:
        return np.asarray(2 * self._unit**2 * self._coefficients[:, :, 2] @ self._chances)

    def lowest_masses(self) -> FloatArray:
        return np.concatenate([_lowest_masses(group.family) for group in self._groups])


def _lowest_masses(family: Family) -> FloatArray:
    if isinstance(family, CompoundFamily):
        return lowest_masses(family)
    return family.cdf(family.lows[:, None])[:, 0]


def moments_by_state(
    group: Group,
    laws: FewStates,
    book_means: FloatArray,
    unit: float,
    lattice_tolerance: float,
    dispatcher: Dispatcher,
) -> StateMoments:
    """About the rows' means and in that unit."""
    family, means = group.family, book_means[group.rows]
    if isinstance(family, CompoundFamily):
        stage = partial(
            compound_moments, family=family, laws=laws, unit=unit, tolerance=lattice_tolerance
        )
        return dispatcher.run(stage, partial(compound_job, len(means), laws.states))
    scores = scores_of(family, laws.score_step)
    points = max(len(scores), table_length(family))

    def of_part(backend: Backend, part: slice) -> FloatArray:
        rule = MomentRule.of(backend, family.take(part), scores)
        offsets = rule.offsets(backend, means[part], unit)
        masses = rule.levels.masses(backend, OwnStates(laws))
        return backend.download(backend.moment_coefficients(offsets, masses))

    def by_rule(backend: Backend) -> FloatArray:
        size = (
            costs.MOMENT_POINTS / (points + COLUMNS) if backend is dispatcher.host else len(means)
        )
        count = math.ceil(len(means) / size)
        each = [
            of_part(backend, part) for part in slices(len(means), math.ceil(len(means) / count))
        ]
        return each[0] if count == 1 else np.concatenate(each, axis=2)

    def job() -> Job:
        """The points and their masses may have to be sent, and the coefficients come back."""
        values = len(means) * laws.states * (points + COLUMNS)
        return Job.of(costs.MOMENT_TERM * values, FLOAT_BYTES * values, costs.GPU_MOMENT_LAUNCHES)

    return StateMoments(dispatcher.run(by_rule, job), np.zeros(len(means)))
