"""Weighted sums of tail allocations: Σ weights[j] × E[X_k; S > amounts[j]].

Each risk's part in E[X_k w(S)] is such a sum, by parts, for a step function w. Most of its terms
are small, so each is asked for only the digits that it adds.
"""

import math

import numpy as np
from fastfgm_kernels.arrays import TINY, FloatArray
from fastfgm_kernels.threads import slices

from ..methods.law import Law
from ..numerics.queries import Estimate, Kind, Status
from .price_panels import ROUGH

_SHARES_AT_ONCE = 2**21  # amounts times risks: 16 MiB


def weighted_tails(
    law: Law, amounts: FloatArray, weights: FloatArray, sizes: FloatArray, allowed: float
) -> Estimate:
    """`weights` has the amounts on its last axis, and the result has the risks there.

    `sizes` holds about the size of each term. Their errors are unrelated, and share `allowed`.
    """
    (low, high), error, status = law.support, 0.0, Status.MET
    is_whole = (amounts < low) | (amounts == -math.inf)
    shares = weights[..., is_whole].sum(axis=-1)[..., None] * law.mean_shares()
    each = allowed / math.sqrt(np.count_nonzero(sizes) or 1)
    digits = np.ceil(np.log10((sizes / each).clip(TINY)))
    used = (digits > -1) & ~is_whole & (amounts < high)
    for of_some in np.unique(digits[used]):
        chosen = np.flatnonzero(used & (digits == of_some))
        loose = law.loosened(min(10.0**-of_some, ROUGH))
        for at in (chosen[part] for part in slices(len(chosen), _SHARES_AT_ONCE // law.d)):
            found = loose.allocation(Kind.ABOVE, amounts[at])
            shares = shares + weights[..., at] @ found.shares
            error = math.hypot(error, *(sizes[at] * found.error.clip(0, 1)))
            status = max(status, found.status)
    return Estimate(shares, np.array(error), status)
