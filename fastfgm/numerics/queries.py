"""What can be asked of a distribution at an amount, and what an answer consists of."""

from collections.abc import Callable
from enum import IntEnum, StrEnum
from typing import NamedTuple

from fastfgm_kernels.arrays import FloatArray, IntArray


class Kind(StrEnum):
    """A value of the law of S at x."""

    BELOW = "below"
    """P(S ≤ x)"""
    ABOVE = "above"
    """P(S > x)"""
    MASS = "mass"
    """P(S = x)"""
    DENSITY = "density"
    """The density at x, apart from any atoms."""
    EXCESS = "excess"
    """E[(S - x)+], the stop-loss premium."""
    SHORTFALL = "shortfall"
    """E[(x - S)+]. It is only a step on the way to the premium under a heavy tail."""

    @property
    def label(self) -> str:
        """The name by which a user asks for it."""
        names = {
            "below": "cdf",
            "above": "sf",
            "mass": "pmf",
            "density": "pdf",
            "excess": "stop_loss",
        }
        return names.get(self.value, self.value)


class Status(IntEnum):
    """How the work on a value stands. Of two, the later says more about a missed tolerance."""

    MET = 0
    TRUNCATED = 1
    """A longer series would make its error smaller."""
    OUTSIDE = 2
    """It lies outside the range of the series in hand."""
    IRREDUCIBLE = 3
    """The method can do no better. An exact method always says this."""
    NOISY_TABLES = 4
    OUT_OF_MEMORY = 5
    OVER_BUDGET = 6


class Estimate(NamedTuple):
    """Values, and an estimate of the absolute error of each."""

    value: FloatArray
    error: FloatArray
    status: Status = Status.IRREDUCIBLE


class Allocation(NamedTuple):
    shares: FloatArray
    """(amounts, d)"""
    error: FloatArray
    """(amounts,): relative to the total of the shares."""
    status: Status = Status.IRREDUCIBLE


class DistortionRange(NamedTuple):
    """A range of sums, each to be weighted by a distortion's slope at its own tail probability."""

    low: float
    far: float
    """From here on, the tail is too thin for a method's absolute error."""
    high: float
    chords: Callable[[FloatArray, FloatArray], FloatArray]
    """The distortion's mean slope between two tails."""
    above_low: float
    """P(S > low)"""
    last_slope: float
    """The weight of all sums above the range."""
    allowed: float
    """The error in a share that is good enough."""


class DistortionShares(NamedTuple):
    """E[X_k × (the weight of S less `first_slope`); S > low]."""

    shares: FloatArray
    """(d,)"""
    chance: float
    """The same with 1 in place of X_k."""
    first_slope: float
    error: float
    """Absolute, in any share."""
    status: Status = Status.IRREDUCIBLE


class Standalone(NamedTuple):
    """Each risk's or row's figures on its own, at one level."""

    mean: FloatArray
    value_at_risk: FloatArray
    tvar: FloatArray

    def take(self, chosen: IntArray) -> "Standalone":
        return Standalone(*(values[chosen] for values in self))


class TailMeasures(NamedTuple):
    """VaR and TVaR at some levels."""

    value_at_risk: FloatArray
    tvar: FloatArray
    error: float
    """The largest relative error of any."""
