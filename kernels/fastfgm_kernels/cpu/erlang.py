"""Poisson and negative binomial sums.

Each starts at the mode with weight 1, walks outward and divides by the weight that it met. So no
factorial is formed, nothing underflows, and the error does not grow with the shape.
"""

import numpy as np

from ..arrays import TINY, FloatArray
from .jit import kernel

# Past a term with this part of the mode's weight, all further terms together are under round-off.
_NEGLIGIBLE = 1e-19


@kernel
def poisson_average(
    values: FloatArray,
    first: int,
    right: float,
    means: FloatArray,
    out: FloatArray,
    lo: int,
    hi: int,
) -> None:
    """`Backend.poisson_average`, for means[lo:hi]."""
    largest = max(values.max(), right)
    for i in range(lo, hi):
        mean = means[i]
        total = mass = 0.0
        for direction in (1, -1):
            n = int(mean) if direction > 0 else int(mean) - 1
            weight = 1.0 if direction > 0 else (n + 1) / mean
            while n >= 0 and weight > TINY:
                at = n - first
                value = values[0] if at < 0 else right
                if 0 <= at < len(values):
                    value = values[at]
                total += weight * value
                mass += weight
                if weight < _NEGLIGIBLE and weight * largest <= _NEGLIGIBLE * total:
                    break
                weight *= mean / (n + 1) if direction > 0 else n / mean
                n += direction
        out[i] = total / mass


@kernel
def spread_shapes(
    weights: FloatArray,
    first: int,
    success: float,
    factor: FloatArray,
    least_mass: float,
    out: FloatArray,
    start: int,
) -> None:
    """out[a + i - start] += weights[a - first] NB(i; a, success) factor[i - first + 1].

    NB(i; a, p) is the chance of i failures before success number a. `factor` is held at its end
    values. Terms under `least_mass` are left out, and those off the ends of `out` go to its ends.
    """
    failure = 1 - success
    terms = np.zeros(len(out))
    for index in range(len(weights)):
        if weights[index] <= least_mass:
            continue
        shape = first + index
        mode = int((shape - 1) * failure / success)
        least = least_mass / weights[index]
        mass, low, high = 0.0, len(out), -1
        for direction in (1, -1):
            i = mode if direction > 0 else mode - 1
            term = 1.0 if direction > 0 else mode / ((shape + mode - 1) * failure)
            while i >= 0 and term > min(least, _NEGLIGIBLE) * success:
                at = min(max(shape + i - start, 0), len(out) - 1)
                terms[at] += term * factor[min(max(i - first + 1, 0), len(factor) - 1)]
                mass += term
                low, high = min(low, at), max(high, at)
                if direction > 0:
                    term *= (shape + i) * failure / (i + 1)
                else:
                    term *= i / ((shape + i - 1) * failure)
                i += direction
        for at in range(low, high + 1):
            out[at] += terms[at] * (weights[index] / mass)
            terms[at] = 0.0
