"""The probabilities of a row of normal laws with evenly spaced means and one variance.

Each is taken as 0 or 1 past `reach` standard deviations, so a point has mass in only a few of them.
"""

import math

from ..arrays import FloatArray
from .jit import kernel, strict_inner_kernel

_ROOT_HALF = math.sqrt(0.5)


@strict_inner_kernel
def _upper_tail(score: float, reach: float) -> float:
    if abs(score) < reach:
        return math.erfc(score * _ROOT_HALF) / 2
    return 0.0 if score > 0 else 1.0


@kernel
def upper_tails(scores: FloatArray, means: FloatArray, reach: float, out: FloatArray) -> None:
    """Fill (states, n) `out` with P(N + mean > score), for N standard normal."""
    for state in range(len(means)):
        mean, of_state = means[state], out[state]
        for i in range(len(scores)):
            of_state[i] = _upper_tail(scores[i] - mean, reach)


@kernel
def between(
    lows: FloatArray, highs: FloatArray, means: FloatArray, reach: float, out: FloatArray
) -> None:
    """Fill (states, n) `out` with P(low < N + mean ≤ high), each from its nearer tail."""
    for state in range(len(means)):
        mean, of_state = means[state], out[state]
        for i in range(len(lows)):
            low, high = lows[i] - mean, highs[i] - mean
            if low > reach or high < -reach or not high > low:
                of_state[i] = 0.0
            elif low > -high:
                of_state[i] = _upper_tail(low, reach) - _upper_tail(high, reach)
            else:
                of_state[i] = _upper_tail(-high, reach) - _upper_tail(-low, reach)
