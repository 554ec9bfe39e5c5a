"""Where the transform of a random sum may come back, after its table's series has ended.

If the claims are nearly equal, or round, or mostly at their limit, then a sum of many has its mass
in even steps. Its transform dies away and comes back where that of one claim is near 1 again. A
series that ends in between sees a smooth cdf, and its two filters agree. A rank's law is not linear
in the cdf, so the steps would move its mean however slow the waves of the whole book's sum are.

The claim's transform is scanned once for such frequencies. `compound_table` then measures the sum's
own at the likeliest one, for each series that would end short of it.
"""

import math
from typing import NamedTuple

import numpy as np
from fastfgm_kernels.arrays import EPSILON, FloatArray, IntArray
from fastfgm_kernels.measures import Measures, Placement
from fastfgm_kernels.protocol import Backend

from ....families.compound import CompoundFamily
from ....numerics.series import FILTER_GAP, Contour
from ....numerics.tolerances import HUGE_ROOT
from .compound_series import CONTOUR, SCALE_RATIO

# In medians of a claim. The median is a multiple of any unit that the claims have, so the scan
# meets that unit's frequency exactly.
_SCAN = Contour(damping=0.0, period=8.0)
# A claim with one peak and a limit comes back within the first. Any other is followed to steps of a
# two-thousandth of the median, and smaller ones would move a mean by under 1e-8 of itself.
_SHORT_SCAN, _LONG_SCAN = 64, 2**14
_FEW_ATOMS = 3  # Those of a layer on a claim that may be 0.
# The claim's transform has come back if its real part is this far above 0, and twice as far above
# its least so far. With less, the sum's has no trough that could hide what follows.
_LEAST_RETURN = 0.1
_DEAD = 50.0  # A decay of exp(-25) is under a table's noise, and few claims may halve the decay.
_LAST_PLACE = 1e10  # A ripple is under 1 over its term, so a later one is lost in that noise too.
# The filter gap stands for what follows it, if that is under so many times it.
_REPRESENTATIVE = 3.0


class Returns(NamedTuple):
    """For the rows of one table."""

    medians: FloatArray
    """Those of the claims that are above 0."""
    counts: FloatArray
    """The mean numbers of such claims."""
    shortfalls: FloatArray
    """(rows, terms of the scan): 1 less the real part of such a claim's transform.

    It is infinite where that has not come back.
    """

    @classmethod
    def of(
        cls,
        backend: Backend,
        family: CompoundFamily,
        claim: Measures,
        at_zero: FloatArray,
        atoms: int,
    ) -> "Returns":
        """`claim` is the claims' rule. They have that mass at 0, and so many atoms in all."""
        severity, rows = family.severity, np.arange(family.size)
        chances = np.maximum(1 - at_zero, EPSILON)
        medians = family.per_row(severity.rough_isf(chances[:, None] / 2)).clip(1 / HUGE_ROOT)
        is_plain = atoms <= _FEW_ATOMS and severity.traits.is_unimodal
        s = _SCAN.arguments(1, _SHORT_SCAN if is_plain else _LONG_SCAN)
        placement = Placement(rows, np.zeros(len(rows)), 1 / medians, less=1.0)
        less_one = backend.download(backend.transforms(claim, placement, s))[:, 0].real
        shortfalls = -less_one / chances[:, None]
        rises = np.maximum.accumulate(shortfalls, axis=1) - shortfalls
        shortfalls[(shortfalls > 1 - _LEAST_RETURN) | (rises < 2 * _LEAST_RETURN)] = math.inf
        return cls(medians, family.per_row(family.count.mean()) * chances, shortfalls)

    def suspects(self, rows: IntArray, scales: FloatArray, terms: int) -> FloatArray:
        """For some series of that length, the term that is to be measured, or 0 if none is."""
        medians, shortfalls = self.medians[rows], self.shortfalls[rows]
        places = np.outer(
            CONTOUR.period * scales / (_SCAN.period * medians),
            1 + np.arange(shortfalls.shape[1]),
        )
        claims = np.minimum(self.counts[rows], scales / SCALE_RATIO / medians).clip(1)
        decays = claims[:, None] * shortfalls
        sizes = np.where(
            (decays < _DEAD) & (places < _LAST_PLACE), -decays - np.log(places), -math.inf
        )
        start, end = (part * terms for part in FILTER_GAP)
        seen = sizes.max(axis=1, where=(places >= start) & (places <= end), initial=-math.inf)
        sizes[places <= end] = -math.inf
        likeliest = np.arange(len(rows)), sizes.argmax(axis=1)
        return np.where(sizes[likeliest] > seen + math.log(_REPRESENTATIVE), places[likeliest], 0.0)
