"""Capital, which is VaR or TVaR less the mean, for each risk and for each segment.

A segment's *share* is the sum of its risks' Euler shares, less its mean. Its *stand-alone* capital
is that of its own sum, under the copula's margin. The gap between the two is its diversification.
"""

from collections.abc import Sequence
from enum import StrEnum
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from fastfgm_kernels.arrays import FloatArray, IntArray
from fastfgm_kernels.lazy import cached_property

from .. import checks, progress
from ..errors import InputError
from .allocations import tvar_allocation
from .members import Members
from .queries import Queries
from .segments import Groups, Labels, nested, segment_index
from .var_shares import var_allocation

if TYPE_CHECKING:
    import pandas as pd

# The stand-alone figures of single risks are found for all at once, which costs about as much as
# one segment's own sum for each so many risks.
_RISKS_FOR_ONE_SUM = 1000


class Measure(StrEnum):
    VAR = "var"
    TVAR = "tvar"

    @classmethod
    def checked(cls, given: object) -> "Measure":
        spelled = given.lower() if isinstance(given, str) else given
        return cls(checks.choice(spelled, "measure", [measure.value for measure in cls]))

    @property
    def label(self) -> str:
        return "VaR" if self is Measure.VAR else "TVaR"


def capital_of_sum(queries: Queries, measure: Measure, levels: FloatArray) -> FloatArray:
    for outside in levels[(levels == 0) | (levels == 1)][:1]:
        raise InputError(f"capital needs a level strictly between 0 and 1, not {outside:g}")
    if not np.isfinite(mean := queries.mean()):
        raise InputError(
            "capital is VaR or TVaR less the mean, and this sum's mean is infinite; cap the heavy "
            "risks with a limit"
        )
    return (queries.value_at_risk if measure is Measure.VAR else queries.tvar)(levels) - mean


class CapitalTable(NamedTuple):
    """One column for each risk or segment."""

    labels: list[Any]
    mean: FloatArray
    standalone: FloatArray
    """(levels, labels), less the mean."""
    share: FloatArray
    """Likewise."""


class Capital:
    """That of one sum, by one measure at some levels. Each segment is solved once."""

    def __init__(
        self, queries: Queries, members: Members, measure: Measure, levels: FloatArray
    ) -> None:
        self._queries, self._members, self.measure, self.levels = queries, members, measure, levels
        self.mean, self.total = queries.mean(), capital_of_sum(queries, measure, levels)
        """(levels,)"""
        self._of_segments = {np.arange(queries.law.d).tobytes(): self.total}

    @cached_property
    def means(self) -> FloatArray:
        return self._queries.law.mean_shares()

    @cached_property
    def shares(self) -> FloatArray:
        """(levels, members)"""
        allocation = var_allocation if self.measure is Measure.VAR else tvar_allocation
        return allocation(self._queries, self.levels) - self.means

    @cached_property
    def _each_alone(self) -> FloatArray:
        """(levels, members)"""
        each = (self._members.each_alone(self._queries, level) for level in self.levels.tolist())
        is_var = self.measure is Measure.VAR
        return np.array([(one.value_at_risk if is_var else one.tvar) - one.mean for one in each])

    def _of_segment(self, chosen: IntArray) -> FloatArray:
        if (key := chosen.tobytes()) not in self._of_segments:
            alone = Queries(self._members.sum_of(chosen, self._queries.law.rtol))
            self._of_segments[key] = capital_of_sum(alone, self.measure, self.levels)
        return self._of_segments[key]

    def _table(self, groups: Groups, standalone: FloatArray) -> CapitalTable:
        means, shares = groups.totals(self.means), groups.totals(self.shares)
        return CapitalTable(groups.labels, means, standalone, shares)

    def by_name(self, columns: Sequence[Groups] = ()) -> CapitalTable:
        """The risks of one name are added up, each with its own stand-alone capital.

        Each label is a tuple of a label from each column, and then the name.
        """
        groups = nested([*columns, Groups.of(self._members.names)])
        return self._table(groups, groups.totals(self._each_alone))

    def by_segment(self, columns: Sequence[Groups]) -> CapitalTable:
        """Each label is a tuple, with one of each column's."""
        groups = nested(columns)
        segments, standalone = groups.members(), np.empty((len(self.levels), len(groups.labels)))
        singles = sum(len(chosen) == 1 for chosen in segments)
        are_at_once = singles * _RISKS_FOR_ONE_SUM > len(groups.of_row)
        step = progress.stage(f"summing {len(segments):,} segments", len(segments))
        for number, chosen in enumerate(segments):
            with progress.hidden():
                if len(chosen) == 1 and are_at_once:
                    standalone[:, number] = self._each_alone[:, chosen[0]]
                else:
                    standalone[:, number] = self._of_segment(chosen)
            step()
        return self._table(groups, standalone)

    def frame(self, columns: Labels | None) -> "pd.DataFrame":
        """At the first level, by those columns or else by name."""
        import pandas as pd

        table = self.by_segment(list(columns.values())) if columns else self.by_name()
        index = segment_index(table.labels, list(columns or ["risk"]))
        values = {"mean": table.mean, "standalone": table.standalone[0], "share": table.share[0]}
        return pd.DataFrame(values, index)
