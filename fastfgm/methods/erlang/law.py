"""The law of a sum of mixed Erlang risks.

With L the sum's number of stages and N the Poisson count of events by time x, S ≤ x just if L ≤ N.
So each value of S at x is the mean, over N, of the same value of L at N.
"""

import math

import numpy as np
from fastfgm_kernels.arrays import TINY, FloatArray

from ...copulas.state_law import StateLaw
from ...dispatch import Dispatcher
from ...numerics.queries import Allocation, Estimate, Kind
from ...numerics.tolerances import VANISHING
from ..convolution.shares import allocate
from ..convolution.sum import LatticeSum
from ..law import Law, Method, Sizes, Slack
from .stages import ErlangStages

_TARGET = 5e-11  # This is half of the promise, since a quantile takes two values.
# So many standard deviations and further counts about a Poisson mean hold all but 1e-125 of its
# mass.
_DEVIATIONS, _SPARE_COUNTS = 24, 120
_MOST_COUNTS = 2e6  # At most so many counts are held at once.
# Chernoff's bound at half the lowest rate is 2 ** stages × exp(-x / 2). These put it under 1e-300.
_FAR_EVENTS, _FAR_EVENTS_A_STAGE = 1400, 2.8

_MOST_ROUNDS = 16  # Each round of refining reaches six decades further down a tail.
_ROUND_REACH = 1e-6

_FIRST_GUESS_TAIL = 1e-12  # This is the thinnest tail that the plain pmf can place.
_NEAREST = 1e-305  # This is the lower end of a quantile's first bracket.
# There must be many steps, since a bisection may move by no more than a factor of 4.
_MOST_STEPS = 200
# The bounds on a Newton step in log x. A left tail is a power law, but a right one falls too fast
# for a long step.
_LONGEST_STEPS = -50, 0.7
_SLOPE_RTOL, _SLOPE_SLACK = 1e-3, 1e-6  # The density only steers the steps, so it may be rough.
_LAST_STEP = 1e-13  # After a relative step this small, Newton's next would be under round-off.


def _poisson_range(low: FloatArray, high: FloatArray) -> tuple[FloatArray, FloatArray]:
    """The first and last count that matter, for means from `low` to `high`."""
    first = np.floor(np.maximum(low - _DEVIATIONS * np.sqrt(low), 0))
    return first, np.ceil(high + _DEVIATIONS * np.sqrt(high) + _SPARE_COUNTS)


def _poisson_weights(means: FloatArray, counts: FloatArray) -> FloatArray:
    """(n, m), for runs of counts. Logs are summed outward from the mode, and keep their digits."""
    steps, is_upper = np.log(means[:, None] / np.maximum(counts, 1)), counts > means[:, None]
    logs = np.cumsum(steps * is_upper, axis=1)
    logs[:, :-1] -= np.cumsum((steps * ~is_upper)[:, :0:-1], axis=1)[:, ::-1]
    weights = np.exp(logs)
    return np.asarray(weights / weights.sum(axis=1, keepdims=True))


class ErlangLaw(Law):
    method = Method.ERLANG
    rtol = 1e-8

    def __init__(self, stages: ErlangStages, state_law: StateLaw, dispatcher: Dispatcher) -> None:
        super().__init__(stages.book, state_law, dispatcher)
        self.sum, self.rate = LatticeSum(stages, state_law, dispatcher), stages.rate
        self.round_off = self.sum.plain().least_drift
        slowest = stages.rates.min()
        slow_stages = self.book.total(stages.largest_shapes * slowest / stages.rates)
        self._far = (_FAR_EVENTS + _FAR_EVENTS_A_STAGE * slow_stages) / slowest
        """Every tail past this amount has underflowed."""

    @property
    def target(self) -> float:
        return _TARGET

    def sizes(self) -> Sizes:
        return self.sum.sizes()

    def weights(self) -> FloatArray:
        """The sum's own, at `rate`. weights[0] is that of shape 1."""
        plain = self.sum.plain()
        weights = self.sum.values(Kind.MASS, plain.first + np.arange(plain.size)).value
        return np.pad(np.trim_zeros(weights, "b"), (int(plain.first) - 1, 0))

    def _average(self, kind: Kind, means: FloatArray, rtol: float, atol: float = 0.0) -> Estimate:
        """For sorted Poisson means."""
        first, last = _poisson_range(means[0], means[-1])
        if last - first > _MOST_COUNTS and len(means) > 1:
            low, high = (self._average(kind, half, rtol, atol) for half in np.array_split(means, 2))
            return Estimate(np.append(low.value, high.value), np.append(low.error, high.error))
        counts = np.arange(float(first), float(last) + 1)
        if kind is Kind.DENSITY:  # The sum is at x if the next event ends its last stage.
            kind, counts = Kind.MASS, counts + 1

        def average(table: FloatArray) -> FloatArray:
            arguments = table, int(first), table[-1], means
            return self.dispatcher.run(
                lambda backend: backend.poisson_average(*arguments), is_short=True
            )

        value, error, _ = self.sum.values(kind, counts, rtol, atol)
        return Estimate(average(value), average(error))

    def _refined(self, kind: Kind, means: FloatArray, rtol: float, atol: FloatArray) -> Estimate:
        """Each round asks the stages for just the accuracy that the next few values need."""
        value, error, _ = self._average(kind, means, math.inf)
        for _ in range(_MOST_ROUNDS):
            allowed = np.maximum(self.sum.attainable(rtol) * value, np.maximum(atol, VANISHING))
            if not (pending := error > allowed).any():
                break
            least = (rtol * np.maximum(value, _ROUND_REACH * error))[pending].min()
            slack, before = max(least / 4, VANISHING / 10), error[pending]
            value[pending], error[pending], _ = self._average(kind, means[pending], rtol / 2, slack)
            if (error[pending] > before / 2).all():
                break
        return Estimate(value, error)

    def curve(self, kind: Kind, x: FloatArray, rtol: float, atol: Slack = 0.0) -> Estimate:
        if kind is Kind.MASS:
            return Estimate(np.zeros(len(x)), np.zeros(len(x)))
        rtol = self.target if rtol <= self.rtol else rtol
        unit = {Kind.DENSITY: self.rate, Kind.EXCESS: 1 / self.rate}.get(kind, 1.0)
        order = np.argsort(x)
        means, slack = (
            self.rate * x[order].clip(0, self._far),
            np.broadcast_to(atol, x.shape)[order],
        )
        in_stages = self._refined(kind, means, rtol, slack / unit)
        value, error = (
            part[np.argsort(order)] * unit for part in (in_stages.value, in_stages.error)
        )
        value = np.where(value > error / 2, value, 0.0)
        if kind is Kind.EXCESS:
            return Estimate(value - np.minimum(x, 0), error)
        return Estimate(np.where(x < 0, kind is Kind.ABOVE, value), error * (x >= 0))

    def quantile(self, side: Kind, p: FloatArray) -> Estimate:
        """Newton's method on the log of the tail against the log of x, kept within a bracket."""
        sign = 1 if side is Kind.BELOW else -1
        x = (
            np.maximum(self.sum.plain().search(side, np.maximum(p, _FIRST_GUESS_TAIL)), 1)
            / self.rate
        )
        low, high = np.full(len(p), _NEAREST), np.full(len(p), self._far)
        error, at = np.full(len(p), math.inf), np.arange(len(p))
        for _ in range(_MOST_STEPS):
            guess, goal = x[at], p[at]
            tail, noise, _ = self.curve(side, guess, self.rtol, self.target * goal)
            density = self.curve(
                Kind.DENSITY, guess, _SLOPE_RTOL, _SLOPE_SLACK * goal / guess
            ).value
            short = sign * (tail - goal) < 0
            low[at], high[at] = np.where(short, guess, low[at]), np.where(short, high[at], guess)
            with np.errstate(all="ignore"):
                step = sign * np.log(goal / tail) * tail / (density * guess)
                newton, error[at] = guess * np.exp(np.clip(step, *_LONGEST_STEPS)), noise / density
            inside = (newton >= low[at]) & (newton <= high[at])
            middle = np.clip(np.sqrt(low[at]) * np.sqrt(high[at]), guess / 4, 2 * guess)
            is_root = np.abs(tail - goal) <= noise
            x[at] = np.where(is_root, guess, np.where(inside, newton, middle))
            at = at[~is_root & (np.abs(x[at] - guess) > _LAST_STEP * guess)]
            if not len(at):
                break
        return Estimate(x, np.fmin(error, x))

    def allocation(self, kind: Kind, x: FloatArray) -> Allocation:
        """The paper's Proposition 3: each stage of risk k adds 1 / rate to its share."""
        means = self.rate * x.clip(TINY, self._far)
        first, last = _poisson_range(means, means)
        shares, error = np.empty((len(x), self.book.d)), np.empty(len(x))
        size = max(int(_MOST_COUNTS // (last - first).max()), 1)
        for at in np.array_split(np.arange(len(x)), -(-len(x) // size)):
            counts = first[at, None] + np.arange((last - first)[at].max() + 1)
            weights, start = _poisson_weights(means[at], counts), first[at] - (kind is Kind.ABOVE)
            shares[at], error[at], _ = allocate(self.sum, kind, start, weights, self.target)
        return Allocation(shares / (self.rate if kind is Kind.ABOVE else 1), error)
