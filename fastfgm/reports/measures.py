"""The figures that a command or a batch gives for one aggregation."""

from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np
from fastfgm_kernels.arrays import FloatArray, IntArray

from ..results.distribution import Diagnostics, Distribution
from ..results.summary import by_name


class Shares(NamedTuple):
    names: list[Hashable]
    values: FloatArray
    """(levels, names)"""

    def as_dicts(self) -> list[dict[Hashable, float]]:
        return [dict(zip(self.names, row, strict=True)) for row in self.values.tolist()]


class Level(NamedTuple):
    level: float
    value_at_risk: float
    tvar: float


class Measures(NamedTuple):
    mean: float
    std: float
    diagnostics: Diagnostics
    levels: list[Level]


def shares_of(total: Distribution, levels: Sequence[float]) -> Shares:
    return Shares(*by_name(total.names, total.tvar_allocation(levels)))


def measures_of(total: Distribution, levels: Sequence[float]) -> Measures:
    """The diagnostics are read last, so that they cover these queries."""
    rows = map(Level, levels, total.value_at_risk(levels).tolist(), total.tvar(levels).tolist())
    return Measures(total.mean(), total.std(), total.diagnostics, list(rows))


def largest(shares: FloatArray, count: int) -> IntArray:
    """The places of that many, the largest first."""
    return np.argsort(-shares, kind="stable")[:count]
