"""Each risk's mean, its TVaR on its own, and its share of the sum's."""

from collections.abc import Hashable, Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from fastfgm_kernels.arrays import FloatArray

from ..errors import InputError
from .allocations import tvar_allocation
from .members import Members
from .queries import Queries
from .segments import Groups

if TYPE_CHECKING:
    import pandas as pd


class Summary(NamedTuple):
    """One entry for each name."""

    names: list[Hashable]
    mean: FloatArray
    standalone_tvar: FloatArray
    allocated_tvar: FloatArray
    diversification_benefit: FloatArray

    @property
    def values(self) -> FloatArray:
        """(names, 4)"""
        return np.column_stack(self[1:])

    def frame(self) -> "pd.DataFrame":
        import pandas as pd

        index = pd.Index(self.names, name="risk", tupleize_cols=False)
        return pd.DataFrame(self.values, index, list(self._fields[1:]))


def by_name(names: Sequence[Hashable], values: FloatArray) -> tuple[list[Hashable], FloatArray]:
    """Values on the last axis, added up over the risks of each name."""
    if len(set(names)) == len(names):
        return list(names), values
    groups = Groups.of(names)
    return groups.labels, groups.totals(values)


def summarize(queries: Queries, members: Members, level: float) -> Summary:
    if not 0 < level < 1:
        raise InputError(f"level must be strictly between 0 and 1, not {level:g}")
    (shares,) = tvar_allocation(queries, np.array([level]))
    own = members.each_alone(queries, level).tvar
    with np.errstate(invalid="ignore"):
        columns = np.stack([queries.law.mean_shares(), own, shares, own - shares])
        labels, totals = by_name(members.names, columns)
    return Summary(labels, *totals)
