"""The weights of a mixture, when some of them are changed."""

import numpy as np
from fastfgm_kernels.arrays import FloatArray


def rebalanced(weights: FloatArray, changed: FloatArray) -> FloatArray:
    """Those that were not changed keep their proportions, and fill what the others leave.

    If they are all 0 they stay so, and the result does not add up to 1.
    """
    is_kept = weights == changed
    if not (kept := weights[is_kept].sum()) or is_kept.all():
        return changed
    return np.where(is_kept, weights * (1 - changed[~is_kept].sum()) / kept, changed)
