"""The choice of a series' damping a and period L.

Three errors pull against one another (see `numerics.series`). Aliasing from the right is about
exp(-a L), and wants a large product. Undamping magnifies round-off by E[exp(-a (S - x))], and wants
a small damping. The number of terms grows with the period. Chernoff's bounds put a figure on each,
and the cheapest contour is the one with the shortest period that meets them all.
"""

import math

import numpy as np

from ...numerics.series import Contour
from .cumulants import Cumulants

_PERIOD_STEP = 2**0.25  # Periods come from one scale, so that the scenarios of a sweep share them.
_CLEARANCE = 1.3  # A period over the distance to the lowest sum, whose atom must not wrap round.
_TAIL_SLACK = 2.0  # The log of the round-off that a tail gives up for a shorter period.
_TAIL_DEPTH = 37.0  # The log of how far a tail's aliasing is kept under its bound: 16 digits.


def body_contour(cumulants: Cumulants, top: float, log_aliasing: float, log_gain: float) -> Contour:
    """The shortest period for amounts up to `top`, with a positive damping.

    Aliasing is under exp(`log_aliasing`), and round-off is magnified by exp(`log_gain`) at most.
    It asks nothing of the right tail, which the damping hides however heavy it is.
    """
    distance, low = top - cumulants.lowest, cumulants.lower_quantile()
    shortest = min(distance, max(top - low, cumulants.origin - low))
    longest = max(-log_aliasing / log_gain, _CLEARANCE) * distance  # This one needs no bound.
    first, last = (math.log(length, _PERIOD_STEP) for length in (shortest, longest))
    periods = _PERIOD_STEP ** np.arange(math.floor(first), math.ceil(last) + 1.0)
    from_left = cumulants.log_below(top - periods / _CLEARANCE) - log_aliasing
    gains = cumulants.exponent_at(-log_aliasing / periods, top)
    will_do = (gains <= log_gain) & (from_left <= log_aliasing)
    period = float(periods[will_do.argmax() if will_do.any() else -1])
    return Contour(-log_aliasing / period, period)


def tail_contour(cumulants: Cumulants, x: float, is_left: bool) -> Contour | None:
    """A damping near the saddle point at x, where round-off is least beside the tail itself.

    None if no damping on that side does any good, as under a heavy right tail.
    """
    t, exponents = cumulants.t, cumulants.exponents(x)
    on_side = t > 0 if is_left else t < 0
    if not on_side.any() or (best := exponents[on_side].min()) >= 0:
        return None
    dampings = t[on_side & (exponents <= best + _TAIL_SLACK)]
    # Each t on the far side of a damping bounds the aliasing from that side.
    with np.errstate(divide="ignore"):
        needed = (exponents - best + _TAIL_DEPTH) / np.abs(t - dampings[:, None])
    from_left = np.where((t > dampings[:, None]) & (t >= 0), needed, math.inf).min(axis=1)
    from_right = np.where((t < dampings[:, None]) & (t <= 0), needed, math.inf).min(axis=1)
    periods = np.maximum(np.minimum(from_left, x - cumulants.lowest) * _CLEARANCE, from_right)
    if periods.min() == math.inf:
        return None
    return Contour(float(dampings[periods.argmin()]), float(periods.min()))
