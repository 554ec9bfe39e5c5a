"""Sums and differences of amounts that were typed as decimals.

In binary floats 1000.1 - 1000 is 0.10000000000002274. Its error is tiny beside the two operands,
but a thousand ulps of the result, so the result would no longer tie with a loss of 0.1. That splits
one atom of a sum in two, and a share of TVaR depends on which outcomes tie. So where a result is
within its operands' round-off of a short decimal, it is taken to be that decimal.
"""

import numpy as np
from fastfgm_kernels.arrays import FloatArray

from .tolerances import SAME_LOSS

MOST_DIGITS = 12
"""Of an amount that counts as a decimal. With many more, any float would pass for one."""

_EXACT_POWERS = 22  # Floats hold the powers of ten exactly up to this one.


def nearest_decimal(values: FloatArray, sizes: FloatArray) -> FloatArray:
    """The values, each on a short decimal if only round-off keeps it from there.

    `sizes` holds the modulus of the largest operand from which each value was worked out.
    """
    with np.errstate(all="ignore"):  # A size of 0 or infinity gives no match, and no change.
        places = MOST_DIGITS - 1 - np.floor(np.log10(sizes))
        scale = 10.0 ** np.clip(places, 0, _EXACT_POWERS)
        rounded = np.rint(values * scale) / scale + 0.0
        is_near = (np.abs(rounded - values) <= SAME_LOSS * sizes) & np.isfinite(sizes)
    return np.where(is_near, rounded, values)
