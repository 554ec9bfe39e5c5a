"""The power series of some small rows' transforms, in each of their own states."""

import math
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
from fastfgm_kernels.arrays import FLOAT_BYTES, FloatArray
from fastfgm_kernels.protocol import COLUMNS, DEGREE, LAST_MOMENT, Backend
from fastfgm_kernels.threads import slices

from ....copulas.common_state import OwnStates
from ....copulas.conditioning import FewStates
from ....dispatch import Dispatcher, Job
from ....families.base import Family
from ....families.compound import CompoundFamily
from ....families.table import table_length
from ... import costs
from ...book import Group
from .compound_moments import compound_job, compound_moments
from .state_moments import MomentRule, scores_of


class StateSeries(NamedTuple):
    """About the rows' means, and in one unit."""

    coefficients: FloatArray
    """(rows, states, DEGREE + 1)"""
    omitted: FloatArray
    """(orders, states, rows): the coefficients that come after those."""
    misses: FloatArray
    """The rule's error in each mean. It has been taken out of every state's."""
    gap_errors: FloatArray
    """The most by which a random sum's lattices are likely to miss its mean in a state."""

    def take(self, rows: slice) -> "StateSeries":
        """A view of those rows."""
        by_row = self.misses[rows], self.gap_errors[rows]
        return StateSeries(self.coefficients[rows], self.omitted[:, :, rows], *by_row)

    def fill(self, columns: FloatArray, laws: FewStates) -> None:
        """From what `Backend.moment_coefficients` gave, which is overwritten."""
        self.misses[:] = laws.chances @ columns[1]
        columns[0] = 1.0
        columns[1] -= self.misses
        self.coefficients[:] = columns[: DEGREE + 1].T
        self.omitted[:] = columns[DEGREE + 1 : LAST_MOMENT + 1]


def series_by_state(
    groups: Sequence[Group],
    laws: FewStates,
    book_means: FloatArray,
    unit: float,
    lattice_tolerance: float,
    dispatcher: Dispatcher,
) -> StateSeries:
    """Of the rows of each group in turn."""
    count, start = sum(len(group.rows) for group in groups), 0
    out = StateSeries(
        np.empty((count, laws.states, DEGREE + 1)),
        np.empty((LAST_MOMENT - DEGREE, laws.states, count)),
        np.empty(count),
        np.zeros(count),
    )
    for rows, family in groups:
        own, start = out.take(slice(start, start + len(rows))), start + len(rows)
        if isinstance(family, CompoundFamily):
            stage = partial(
                compound_moments, family=family, laws=laws, unit=unit, tolerance=lattice_tolerance
            )
            columns, own.gap_errors[:] = dispatcher.run(
                stage, partial(compound_job, len(rows), laws.states)
            )
            own.fill(columns, laws)
        else:
            _fill_by_rule(own, family, laws, book_means[rows], unit, dispatcher)
    return out


def _fill_by_rule(
    out: StateSeries,
    family: Family,
    laws: FewStates,
    means: FloatArray,
    unit: float,
    dispatcher: Dispatcher,
) -> None:
    scores = scores_of(family, laws.score_step)
    values = len(means) * (max(len(scores), table_length(family)) + COLUMNS)

    def stage(backend: Backend) -> None:
        parts = math.ceil(values / costs.MOMENT_POINTS) if backend is dispatcher.host else 1
        for part in slices(len(means), math.ceil(len(means) / parts)):
            rule = MomentRule.of(backend, family.take(part), scores)
            offsets = rule.offsets(backend, means[part], unit)
            masses = rule.levels.masses(backend, OwnStates(laws))
            out.take(part).fill(
                backend.download(backend.moment_coefficients(offsets, masses)), laws
            )

    def job() -> Job:
        """The points and their masses may have to be sent, and the coefficients come back."""
        in_states = laws.states * values
        return Job.of(
            costs.MOMENT_TERM * in_states, FLOAT_BYTES * in_states, costs.GPU_MOMENT_LAUNCHES
        )

    dispatcher.run(stage, job)
