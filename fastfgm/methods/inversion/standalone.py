"""The TVaR of each of many compound risks on its own, from their tables together.

    TVaR = VaR + (E[X] - E[min(X, VaR)]) / (1 - level)

That needs the table only up to VaR, where its absolute error does no harm.
"""

import numpy as np
from fastfgm_kernels.arrays import FloatArray
from fastfgm_kernels.protocol import Backend
from fastfgm_kernels.threads import slices

from ...families.base import Family
from ...families.compound import CompoundFamily
from .rows.compound_table import NOISE, CompoundTable, TableAccuracy
from .rows.fitting import limited_means
from .rows.rule import Quadrature
from .rows.tabulated import with_tables

_TOLERANCE = 1e-9  # A table's errors are divided by the tail's probability.
_ROWS_AT_ONCE = 256  # Their tables take some tens of megabytes.


def standalone_tvars(family: Family, means: FloatArray, level: float, host: Backend) -> FloatArray:
    def tabulate(sums: CompoundFamily) -> CompoundTable:
        return CompoundTable(sums, tabulate, TableAccuracy(_TOLERANCE, is_for_layer=True), host)

    def of_run(run: slice) -> FloatArray:
        risks = with_tables(family.take(np.arange(run.start, run.stop)), tabulate)
        var = risks.per_row(risks.isf(np.full((risks.size, 1), 1 - level)))
        quadrature = Quadrature(_TOLERANCE, 1.0, 1 / (var.max() or 1), 0.0, risks=1, noise=NOISE)
        return var + np.maximum(means[run] - limited_means(risks, quadrature, var), 0) / (1 - level)

    return np.concatenate(host.map(of_run, slices(family.size, _ROWS_AT_ONCE)))
