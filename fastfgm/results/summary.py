"""Each risk's mean, its TVaR on its own, and its share of the sum's."""

from collections.abc import Hashable, Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from fastfgm_kernels.arrays import FloatArray

from ..copulas.markov import ONE_RISK
from ..dispatch import Dispatcher
from ..errors import InputError
from ..families.base import Family
from ..methods.book import Book
from ..methods.choose import solve
from ..methods.inversion.standalone import standalone_tvars
from .allocations import tvar_allocation
from .queries import Queries

if TYPE_CHECKING:
    import pandas as pd

_FEW_SUMS = 100  # compound risks that are worth solving one by one, each with its error checked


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


def alone(risk: Family, dispatcher: Dispatcher, rtol: float) -> Queries:
    """A single risk as a sum in itself."""
    return Queries(solve(Book.of_family(risk.simplified()), ONE_RISK, dispatcher, rtol))


def _standalone_tvars(queries: Queries, level: float) -> FloatArray:
    """Each row's own TVaR, on the same lattice as the sum if that has one."""
    law, levels = queries.law, np.array([level])
    if (found := law.standalone_tvars(level, queries.value_at_risk(levels)[0])) is not None:
        return found
    out, means, settings = np.empty(len(law.book.repeats)), law.means(), law.dispatcher.settings
    for rows, family in law.book.groups:
        if not family.traits.holds_compounds:
            var = family.isf(np.full((family.size, 1), 1 - level))
            out[rows] = family.per_row(var + family.excess(var) / (1 - level))
        elif family.size > _FEW_SUMS and not family.is_signed:
            out[rows] = standalone_tvars(family, means[rows], level, law.dispatcher.host)
        else:
            each = (alone(risk, Dispatcher(settings), law.rtol) for risk in family.rows())
            out[rows] = [own.tvar(levels)[0] for own in each]
    return out


def summarize(queries: Queries, names: Sequence[Hashable], level: float) -> Summary:
    if not 0 < level < 1:
        raise InputError(f"level must be strictly between 0 and 1, not {level:g}")
    rows, (shares,) = queries.law.book.rows, tvar_allocation(queries, np.array([level]))
    own = _standalone_tvars(queries, level)[rows]
    with np.errstate(invalid="ignore"):
        columns = np.stack([queries.law.means()[rows], own, shares, own - shares])
        labels, totals = by_name(names, columns)
    return Summary(labels, *totals)
