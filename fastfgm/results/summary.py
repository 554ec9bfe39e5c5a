"""Each risk's mean, its TVaR on its own, and its share of the sum's."""

from collections.abc import Hashable, Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from fastfgm_kernels.arrays import FloatArray

from ..errors import InputError
from .allocations import tvar_allocation
from .queries import Queries
from .standalone import standalone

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
    place = {name: i for i, name in enumerate(dict.fromkeys(names))}
    owner = np.fromiter(map(place.__getitem__, names), np.int64, len(names))
    return list(place), np.apply_along_axis(lambda row: np.bincount(owner, row), -1, values)


def _standalone_tvars(queries: Queries, level: float) -> FloatArray:
    """Each row's own TVaR, on the same lattice as the sum if that has one."""
    law = queries.law
    if (
        tvars := law.standalone_tvars(level, queries.value_at_risk(np.array([level]))[0])
    ) is not None:
        return tvars
    return standalone(law.book, law.means(), level, law.dispatcher, law.rtol).tvar


def summarize(queries: Queries, names: Sequence[Hashable], level: float) -> Summary:
    if not 0 < level < 1:
        raise InputError(f"level must be strictly between 0 and 1, not {level:g}")
    rows, (shares,) = queries.law.book.rows, tvar_allocation(queries, np.array([level]))
    own = _standalone_tvars(queries, level)[rows]
    with np.errstate(invalid="ignore"):
        columns = np.stack([queries.law.means()[rows], own, shares, own - shares])
        labels, totals = by_name(names, columns)
    return Summary(labels, *totals)
