"""The thresholds that several parts must agree on. Any other stands beside its use."""

import numpy as np
from fastfgm_kernels.arrays import EPSILON as EPSILON
from fastfgm_kernels.arrays import FloatArray

DEFAULT_RTOL = 1e-6
"""The relative error that a query is to meet, unless the user sets another."""

APPROXIMATE_RTOL = 1e-3
"""The same, under a copula whose states are quasi-random or which must be regularized."""

WHAT_IF_RTOL = 1e-4
"""That of a rise in capital, and of a derivative beside the largest of its kind."""

SAME_LOSS = 2e-15
"""Two amounts this near, relatively, are one. A layer's arithmetic moves an atom by a few ulps."""

SAME_AMOUNT = 1e-14
"""Likewise for two sums, which have had more roundings."""

HUGE = 1e300
"""Stands in for infinity where arithmetic must go on. Floats end at 1.8e308."""

HUGE_ROOT = 1e150
"""As `HUGE`, for an amount that will be squared."""

LEAST_TOTAL = 1e-290
"""Of some shares. Dividing by less could overflow."""

VANISHING = 1e-115
"""Probabilities under this are not pursued. The promises reach to 1e-100, with 15 digits."""

DEEPEST = 1e-130
"""The mass that may be cut off a risk that serves a far tail. Its square is a normal float."""

UNSEEN_MASS = 1e-17
"""The mass that may be cut off in the body of a sum, being under the round-off of 1."""

LARGEST_EXPONENT = 600.0
"""exp() overflows at 709. The rest is room for sums and products of such values."""


def just_above(x: FloatArray | float) -> FloatArray:
    """The largest amount that is the same loss as x, which may have either sign."""
    return np.asarray(x * (1 + np.copysign(SAME_LOSS, x)))
