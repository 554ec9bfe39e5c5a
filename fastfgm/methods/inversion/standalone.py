"""The TVaR of each of many compound risks on its own, from their tables together."""

import numpy as np
from fastfgm_kernels.protocol import Backend, FloatArray
from fastfgm_kernels.threads import slices

from ...risks.family import Family
from .rules import Ranks, Resolution, limited_means
from .sum_tables import NOISE, Accuracy, CompoundTable

_TOLERANCE = 1e-9  # a table's errors are divided by the tail's probability
_ROWS = 256  # whose tables are held at once


def standalone_tvars(family: Family, means: FloatArray, level: float, host: Backend) -> FloatArray:
    """TVaR = VaR + (E[X] - E[min(X, VaR)]) / (1 - level), for each row."""

    def tabulate(sums: Family) -> CompoundTable:
        return CompoundTable(sums, tabulate, Accuracy(_TOLERANCE, for_layer=True), host)

    def of(part: slice) -> FloatArray:
        own = family.take(np.arange(part.start, part.stop)).tabulated(tabulate)
        var = own.isf(1 - level)
        resolution = Resolution(Ranks.RISK, _TOLERANCE, 1.0, 1 / (var.max() or 1), 0.0, 1, NOISE)
        return var + np.maximum(means[part] - limited_means(own, resolution, var), 0) / (1 - level)

    return np.concatenate(host.map(of, slices(family.size, _ROWS)))
