"""The choice of a series' damping and period, and of the amounts that risks are measured from.

Three errors pull against one another (see `numerics.series`). Aliasing from the right wants a large
damping × period. Undamping magnifies round-off, which wants a small damping. The work grows with
the period. Chernoff's bounds, from the transform at real arguments, put a figure on each.
"""

import math
from typing import NamedTuple

import numpy as np
from fastfgm_kernels.arrays import TINY, ComplexArray, FloatArray, IntArray

from ...numerics.series import Contour
from ...numerics.tolerances import HUGE

LOG_NEGLIGIBLE = -46.0
"""The log of a probability that no query in the body of a sum can see: 1e-20."""

_PERIOD_STEP = 2**0.25  # periods come from one scale, so that the scenarios of a sweep share them
_CLEARANCE = 1.3  # a period over the distance to the lowest sum, whose atom must not wrap round
_TAIL_SLACK = 2.0  # the log of the round-off that a tail gives up for a shorter period
_TAIL_DEPTH = 37.0  # the log of how far a tail's aliasing is kept under its Chernoff bound


class Growth(NamedTuple):
    """K(t) = log E[exp(-t (S - origin))], at some sorted real t that include 0."""

    t: FloatArray
    logs: FloatArray
    origin: float
    lowest: float
    """The least value of S."""

    @classmethod
    def at_zero(cls, origin: float, lowest: float) -> "Growth":
        return cls(np.zeros(1), np.zeros(1), origin, lowest)

    def extended(self, t: ComplexArray, values: ComplexArray) -> "Growth":
        """With more values, of one sign and growing size, up to the first that is out of range."""
        usable = np.logical_and.accumulate((values.real > TINY) & (values.real < HUGE))
        both = np.concatenate([self.t, t.real[usable]])
        order = np.argsort(both)
        logs = np.concatenate([self.logs, np.log(values.real[usable])])
        return self._replace(t=both[order], logs=logs[order])

    def exponents(self, x: FloatArray | float) -> FloatArray:
        """(..., len(t)): log E[exp(-t (S - x))], which bounds the log of a tail at x."""
        return self.logs + np.multiply.outer(np.subtract(x, self.origin), self.t)

    def exponent_at(self, t: FloatArray, x: float) -> FloatArray:
        """A bound on that at any t ≥ 0: K is convex, and rises no faster than S can be low."""
        chords = np.interp(t, self.t, self.exponents(x))
        return np.asarray(chords + np.maximum(t - self.t[-1], 0) * (x - self.lowest))

    def log_below(self, x: FloatArray) -> FloatArray:
        """A bound on log P(S ≤ x)."""
        return np.where(x < self.lowest, -math.inf, self.exponents(x)[:, self.t >= 0].min(axis=1))

    def log_above(self, x: FloatArray) -> FloatArray:
        """A bound on log P(S > x)."""
        return np.asarray(self.exponents(x)[:, self.t <= 0].min(axis=1))

    def lower_quantile(self, log_probability: float) -> float:
        """An amount with at most that probability under it."""
        up = self.t > 0
        found = self.origin + (log_probability - self.logs[up]) / self.t[up]
        return float(found.max(initial=self.lowest))


def body_contour(growth: Growth, top: float, log_aliasing: float, log_gain: float) -> Contour:
    """The shortest period for amounts up to `top`, with a positive damping.

    Aliasing is under exp(`log_aliasing`), and round-off is magnified by exp(`log_gain`) at most.
    It asks nothing of the right tail, which the damping hides however heavy it is.
    """
    distance, low = top - growth.lowest, growth.lower_quantile(LOG_NEGLIGIBLE)
    shortest = min(distance, max(top - low, growth.origin - low))
    longest = max(-log_aliasing / log_gain, _CLEARANCE) * distance  # this one needs no bound
    steps = (math.log(length, _PERIOD_STEP) for length in (shortest, longest))
    periods = _PERIOD_STEP ** np.arange(math.floor(next(steps)), math.ceil(next(steps)) + 1.0)
    wrapped = growth.log_below(top - periods / _CLEARANCE) - log_aliasing
    fit = (growth.exponent_at(-log_aliasing / periods, top) <= log_gain) & (wrapped <= log_aliasing)
    period = float(periods[fit.argmax() if fit.any() else -1])
    return Contour(-log_aliasing / period, period)


def tail_contour(growth: Growth, x: float, left: bool) -> Contour | None:
    """A damping near the saddle point at x, where round-off is least beside the tail itself.

    None if no damping on that side does any good.
    """
    t, exponents = growth.t, growth.exponents(x)
    side = t > 0 if left else t < 0
    if not side.any() or (best := exponents[side].min()) >= 0:
        return None
    dampings = t[side & (exponents <= best + _TAIL_SLACK)]
    # Each t on the far side of a damping bounds the aliasing from that side.
    with np.errstate(divide="ignore"):
        needed = (exponents - best + _TAIL_DEPTH) / np.abs(t - dampings[:, None])
    from_left = np.where((t > dampings[:, None]) & (t >= 0), needed, math.inf).min(axis=1)
    from_right = np.where((t < dampings[:, None]) & (t <= 0), needed, math.inf).min(axis=1)
    periods = np.maximum(np.minimum(from_left, x - growth.lowest) * _CLEARANCE, from_right)
    if periods.min() == math.inf:
        return None
    return Contour(float(dampings[periods.argmin()]), float(periods.min()))


def _levelled(amounts: FloatArray, repeats: IntArray, total: float) -> FloatArray:
    """The amounts, with the largest cut down to one level so that they add up to `total`."""
    order = np.argsort(amounts)
    sizes, counts = amounts[order], repeats[order]
    under = np.cumsum(sizes * counts) - sizes * counts
    levels = (total - under) / np.cumsum(counts[::-1])[::-1]
    return amounts.clip(max=float(levels.max()))


def centres_below_the_mean(
    lows: FloatArray, medians: FloatArray, means: FloatArray, repeats: IntArray, total: float
) -> FloatArray:
    """An amount for each row, which add up to a `total` that is under the sum's mean.

    Under a damping that suits `total`, each is about its row's mean. What goes first is a mean's
    excess over the median, which is due to a heavy tail that the damping hides.
    """
    typical = np.clip(medians, lows, np.maximum(means, lows))
    if (room := total - float(repeats @ typical)) >= 0:
        return typical + _levelled(np.maximum(means - typical, 0), repeats, room)
    return lows + _levelled(typical - lows, repeats, total - float(repeats @ lows))
