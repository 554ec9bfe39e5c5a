"""VaR and TVaR in the body of lattice sums, from their spectra alone.

Most calls ask for nothing else, and this spares them the inverse FFT and the running sums. It takes
many sums at once. Any level that it cannot answer surely is left to `LatticeSum`.
"""

import math
from typing import NamedTuple

import numpy as np
from fastfgm_kernels.arrays import ComplexArray, FloatArray, IntArray
from fastfgm_kernels.cpu.quantiles import running_sum_error, tail_measures

from ...numerics.queries import TailMeasures
from ...numerics.tolerances import EPSILON, UNSEEN_MASS
from .chernoff import SumRange
from .cut_pmfs import CutPmfs
from .risks import LatticeRisks

TARGET = 2e-9
"""The relative error to aim for. The promise in the tails is 1e-8, and a value may be a ratio."""

MEAN_ULPS = 8 * EPSILON
"""The relative error of a difference between the sum's mean and an amount."""

DRIFT_SAFETY = 300
"""A tilted pmf has a value to within this many times the plain one's drift, and no better."""

_LOOSEST = 1e-7  # This is a tenth of the relative error at which a query warns.
_RISKS_AN_ULP = 50  # The round-off that does not cancel grows by about an ulp for this many risks.
_OWN_ULPS = 3  # The round-off of the FFT or the matrix product that gives a risk's transform.
# Reading the spectrum beats an FFT while levels × frequencies is under the cells over the first, or
# under the second.
_CELLS_A_TERM, _FREE_TERMS = 4, 20_000


class Sums(NamedTuple):
    """Sums whose pmfs lie on circles of one length. All amounts are in cells."""

    spectra: ComplexArray
    """(sums, F), at the first F frequencies. The others are negligible."""
    length: int
    lows: IntArray
    """(sums,): the cell at which each circle is cut open, counted from `offset`."""
    offset: float
    ulps: float
    """The round-off in each frequency."""
    noise: float = 0.0
    """Any other error in a probability."""
    valid_to: float = math.inf
    mean: float | None = None
    """If the pmfs lack a tail, TVaR follows from this and from what lies under VaR."""

    def drift(self, number: int) -> float:
        """The round-off in a running sum of one of them."""
        return running_sum_error(self.spectra[number], self.ulps) + UNSEEN_MASS


def transform_ulps(repeats: IntArray) -> float:
    """The error of the sum's transform. Identical risks' errors add up, and others' cancel."""
    return _OWN_ULPS + math.sqrt(repeats.dot(repeats)) + int(repeats.sum()) / _RISKS_AN_ULP


def sums_of(
    risks: LatticeRisks, pmfs: CutPmfs, ranges: list[SumRange], spectra: ComplexArray, length: int
) -> Sums:
    """Sums of those pmfs, each with its range and its spectrum."""
    lost_mean = pmfs.lost_mean(
        pmfs.offset + max(cells.high for cells in ranges), risks.book.tail_index
    )
    mean = None if lost_mean < EPSILON * length else risks.book.total(risks.means)
    lows, valid_to = (
        np.array([int(cells.low) for cells in ranges]),
        min(cells.valid_to for cells in ranges),
    )
    noise = pmfs.error + max(cells.leak for cells in ranges)
    ulps = transform_ulps(pmfs.repeats)
    return Sums(spectra, length, lows, pmfs.offset, ulps, noise, valid_to, mean)


def fast_path(sums: Sums, levels: FloatArray, span: float) -> list[TailMeasures | None]:
    """For each sum, in the user's units, or None if any level is in doubt."""
    spectra, length, lows, offset, ulps, noise, valid_to, mean = sums
    if len(levels) * spectra.shape[1] > max(length / _CELLS_A_TERM, _FREE_TERMS):
        return [None] * len(lows)
    from_left, tails = mean is not None, [1 - level for level in levels.tolist()]
    by_sum = tail_measures(spectra, length, lows, levels, ulps, noise + UNSEEN_MASS, from_left)

    def measures(first: float, by_level: list[list[float]]) -> TailMeasures | None:
        vars_, tvars, worst = [], [], 0.0
        for cells, premium, doubt, tail in zip(*by_level, tails, strict=True):
            var, error = first + cells, doubt * length / 2
            if not var <= valid_to:
                return None
            if mean is not None:
                premium, error = mean - var + premium, error + MEAN_ULPS * (mean + var)
            tvar = var + premium / tail
            rtol = min(max(TARGET, DRIFT_SAFETY * doubt), _LOOSEST)
            if not error < min(rtol * tvar * tail, premium):
                return None
            vars_.append(var * span)
            tvars.append(tvar * span)
            worst = max(worst, error / (tvar * tail))
        return TailMeasures(np.array(vars_), np.array(tvars), worst)

    return [
        measures(offset + low, of_sum)
        for low, of_sum in zip(lows.tolist(), by_sum.tolist(), strict=True)
    ]
