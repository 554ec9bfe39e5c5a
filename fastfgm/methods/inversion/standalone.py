"""Compound risks on their own, from their tables together: their quantiles and their TVaRs.

    TVaR = VaR + (E[X] - E[min(X, VaR)]) / (1 - level)

That needs the table only up to VaR, where its absolute error does no harm.
"""

import numpy as np
from fastfgm_kernels.arrays import FloatArray
from fastfgm_kernels.threads import slices

from ...dispatch import Dispatcher
from ...families.base import Family
from ...families.compound import CompoundFamily
from .rows.compound_accuracy import NOISE, TableAccuracy
from .rows.compound_table import CompoundTable
from .rows.fitting import limited_means
from .rows.rule import Quadrature
from .rows.tabulated import with_tables

_TOLERANCE = 1e-9  # A table's errors are divided by the tail's probability.
_ROWS_AT_ONCE = 256  # Their tables take some tens of megabytes.


def tabulated(family: Family, dispatcher: Dispatcher) -> Family:
    """The same risks, with a quick cdf."""

    def tabulate(sums: CompoundFamily) -> CompoundTable:
        return CompoundTable(
            sums, tabulate, TableAccuracy(_TOLERANCE, is_for_layer=True), dispatcher
        )

    return with_tables(family, tabulate)


def standalone_measures(
    family: Family, means: FloatArray, level: float, dispatcher: Dispatcher
) -> FloatArray:
    """(2, rows): VaR and TVaR."""

    def of_run(run: slice) -> FloatArray:
        risks = tabulated(family.take(np.arange(run.start, run.stop)), dispatcher)
        var = risks.per_row(risks.isf(np.full((risks.size, 1), 1 - level)))
        quadrature = Quadrature(_TOLERANCE, 1.0, 1 / (var.max() or 1), 0.0, risks=1, noise=NOISE)
        excess = np.maximum(means[run] - limited_means(risks, quadrature, var), 0)
        return np.stack([var, var + excess / (1 - level)])

    return np.hstack(dispatcher.host.map(of_run, slices(family.size, _ROWS_AT_ONCE)))
