"""One derivative from whole runs of the changed model, which also tell whether there is one."""

import math
from collections.abc import Callable
from contextlib import suppress
from functools import cache

from ..errors import InputError
from .subject import Value

RUNS = 4
"""The most that one derivative takes at one step."""

# In the input's unit. The second is for a kink that lies near the value, and not on it.
_STEPS = 2e-3, 6e-5

NO_DERIVATIVE = Value(math.nan, 0.0)


def _central(at: Callable[[float], Value], step: float) -> Value:
    low, high = at(-step), at(step)
    return Value((high.value - low.value) / (2 * step), (low.error + high.error) / (2 * step))


def _one_sided(at: Callable[[float], Value], step: float) -> tuple[Value, float]:
    """That of the parabola through three values, and how far it is from that of a line."""
    here, near, far = at(0.0), at(step), at(2 * step)
    slope = (4 * near.value - 3 * here.value - far.value) / (2 * step)
    error = (4 * near.error + 3 * here.error + far.error) / abs(2 * step)
    return Value(slope, error), abs(slope - (near.value - here.value) / step)


def derivative(
    measure_at: Callable[[float], Value],
    unit: float,
    allowed: float,
    tolerance: float,
    may_bend: bool,
) -> Value:
    """`measure_at` takes a change in the input, and raises `InputError` if that is not valid.

    An error of `allowed`, or of `tolerance` times the derivative, is good enough. If the measure
    `may_bend`, the slopes on the two sides are found apart, and there is none if they differ.
    """
    at = cache(measure_at)
    if not may_bend:
        with suppress(InputError):
            near, far = (_central(at, times * _STEPS[0] * unit) for times in (1, 2))
            excess = (far.value - near.value) / 3  # The error goes as the step squared.
            if abs(excess) <= max(allowed, tolerance * abs(near.value)):
                return Value(near.value - excess, abs(excess) + near.error)
    best = Value(math.nan, math.inf)
    for step in (unit * own for own in _STEPS):
        sides = []
        for way in -1, 1:
            with suppress(InputError):
                sides.append(_one_sided(at, way * step))
        if not sides:
            continue
        (left, bend), (right, _) = sides[0], sides[-1]
        slope, noise = (left.value + right.value) / 2, (left.error + right.error) / 2
        doubt = abs(left.value - right.value) / 2
        if len(sides) == 1:
            # The third derivative is taken as the square of the second over the first.
            doubt = 4 * bend * min(bend / abs(slope), 1) if slope else bend
        best = min(best, Value(slope, doubt + noise), key=lambda found: found.error)
        if doubt <= max(allowed, tolerance * abs(slope)) + noise:
            return best
    return NO_DERIVATIVE if not sides or len(sides) == 2 else best
