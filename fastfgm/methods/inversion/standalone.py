"""The TVaR of each of many compound risks on its own, from their tables together."""

import numpy as np
from fastfgm_kernels.arrays import FloatArray
from fastfgm_kernels.protocol import Backend
from fastfgm_kernels.threads import slices

from ...families.base import Family
from ...families.compound import CompoundFamily
from .rules import Ranks, Resolution, limited_means
from .sum_tables import NOISE, Accuracy, CompoundTable
from .tabled import with_tables

_TOLERANCE = 1e-9  # a table's errors are divided by the tail's probability
_ROWS = 256  # whose tables are held at once


def standalone_tvars(family: Family, means: FloatArray, level: float, host: Backend) -> FloatArray:
    """TVaR = VaR + (E[X] - E[min(X, VaR)]) / (1 - level), for each row."""

    def tabulate(sums: CompoundFamily) -> CompoundTable:
        return CompoundTable(sums, tabulate, Accuracy(_TOLERANCE, for_layer=True), host)

    def of(part: slice) -> FloatArray:
        own = with_tables(family.take(np.arange(part.start, part.stop)), tabulate)
        var = own.per_row(own.isf(np.full((own.size, 1), 1 - level)))
        resolution = Resolution(Ranks.RISK, _TOLERANCE, 1.0, 1 / (var.max() or 1), 0.0, 1, NOISE)
        return var + np.maximum(means[part] - limited_means(own, resolution, var), 0) / (1 - level)

    return np.concatenate(host.map(of, slices(family.size, _ROWS)))
