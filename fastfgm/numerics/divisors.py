"""The greatest common divisor of amounts that are exact only to round-off.

Atoms at 0.1 and 0.3 lie on a lattice of span 0.1, though no float divides both. Euclid's algorithm
would end at round-off. So the amounts are tried as short decimals, and then each ratio is replaced
by the simplest fraction near it. A span is accepted only if chance is unlikely to explain it.
"""

import math
from fractions import Fraction

import numpy as np
from fastfgm_kernels.arrays import FloatArray

from .decimals import MOST_DIGITS
from .tolerances import SAME_LOSS

_SLACK = 4 * SAME_LOSS  # Scaling an amount rounds it a few more times.
_MOST_SPANS = 1e9  # With more spans in the largest amount, a chance match becomes likely.
# The fraction that stands for one ratio is bounded for the same reason.
_LARGEST_DENOMINATOR = 100_000


def common_span(amounts: FloatArray) -> float | None:
    """The largest span of which all amounts are multiples: 0 if all are 0, None if none is."""
    values = np.unique(np.abs(amounts[amounts != 0]))
    if len(values) < 2:
        return float(values.sum())
    return _decimal_span(values) or _fractional_span(values)


def _decimal_span(values: FloatArray) -> float | None:
    magnitude = math.log10(values[-1])
    for digits in range(-math.floor(magnitude), MOST_DIGITS - int(magnitude)):
        scaled = values * 10.0**digits if digits >= 0 else values / 10.0**-digits
        whole = np.rint(scaled)
        if (np.abs(scaled - whole) <= _SLACK * scaled[-1]).all() and whole[0]:
            return float(int(np.gcd.reduce(whole.astype(np.int64))) * Fraction(10) ** -digits)
    return None


def _fractional_span(values: FloatArray) -> float | None:
    """For thirds, binary fractions and the like."""
    span = float(values[0])
    while values[-1] / span < _MOST_SPANS:
        scaled = values / span
        off = scaled[np.abs(scaled - np.rint(scaled)) > _SLACK * scaled]
        if not len(off):
            return span
        fraction = Fraction(off[0]).limit_denominator(_LARGEST_DENOMINATOR)
        if abs(fraction - off[0]) > _SLACK * off[0]:
            break
        span /= fraction.denominator
    return None
