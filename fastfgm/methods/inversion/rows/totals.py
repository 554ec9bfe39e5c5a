"""Rows that are a portfolio's total, or that pass one on linearly, such as a random sum of them.

Such a total is smoothed to what the rules must resolve (`families.smoothed`). One under a layer
keeps its full table, since the atoms at the layer's ends need its very values. So does any total in
a far tail, where the absolute error of a smoothed one would show.
"""

import math

import numpy as np

from ....families.base import Family
from ....families.claim import ClaimFamily
from ....families.compound import CompoundFamily
from ....families.mixture import MixtureFamily
from ....families.records import Smoothing, SmoothingError
from ....families.scaled import ScaledFamily
from ....numerics.tolerances import HUGE_ROOT
from .rule import Quadrature

# Of a total's own spread, in rules' tolerances. Even if all rows move one way, that is a tenth of
# rtol in a quantile.
_SHIFT = 100.0


def with_smoothed_totals(
    family: Family, quadrature: Quadrature, tolerance: float, is_independent: bool
) -> tuple[Family, SmoothingError] | None:
    """The same risk and what that may do to a sum, or None if it has no total to smooth.

    `tolerance` is that of a table.
    """
    if quadrature.is_tilted or quadrature.reach >= HUGE_ROOT or not any(family.noise()):
        return None
    shift, is_conditioned = _SHIFT * quadrature.tolerance, not is_independent
    need = Smoothing(quadrature.frequency, tolerance, shift, 1.0, is_conditioned, is_conditioned)
    smoothed, error = _smoothed(family, need)
    # The absolute errors of all the book's risks may add up, but only one row's is counted.
    absolute = error.absolute * math.sqrt(quadrature.risks)
    return (smoothed, error._replace(absolute=absolute)) if any(error) else None


def _smoothed(family: Family, need: Smoothing) -> tuple[Family, SmoothingError]:
    if not any(family.noise()):
        return family, SmoothingError()
    match family:
        case CompoundFamily(count, severity):
            claims = max(float(np.max(count.mean())), 1.0)
            of_claim = need._replace(claims=need.claims * claims, is_clipped=False)
            claim, (shift, absolute) = _smoothed(severity, of_claim)
            return CompoundFamily(count, claim), SmoothingError(claims * shift, claims * absolute)
        case ScaledFamily(inner, factor):
            inner, error = _smoothed(inner, need._replace(frequency=need.frequency * float(factor)))
            return family.with_parts([inner]), error._replace(shift=error.shift * float(factor))
        case ClaimFamily() | MixtureFamily():
            parts, errors = zip(*(_smoothed(part, need) for part in family.parts), strict=True)
            return family.with_parts(parts), SmoothingError(*map(max, SmoothingError(), *errors))
    return family.smoothed(need) or (family, SmoothingError())
