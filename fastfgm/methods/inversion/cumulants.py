"""The cumulant generating function of a sum, and Chernoff's bounds on its tails.

With K(t) = log E[exp(-t (S - origin))], Markov's inequality gives, for t ≥ 0,

    log P(S ≤ x) ≤ K(t) + t (x - origin),

and the same bound on log P(S > x) for t ≤ 0. K is the sum's transform at real arguments.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
from fastfgm_kernels.arrays import TINY, ComplexArray, FloatArray

from ...numerics.tolerances import HUGE

LOG_NEGLIGIBLE = -46.0
"""The log of a probability that no query in the body of a sum can see, which is 1e-20."""


@dataclass(frozen=True, eq=False)
class Cumulants:
    """K at some sorted values of t, which include 0."""

    t: FloatArray
    logs: FloatArray
    origin: float
    lowest: float
    """The least value of S."""

    @classmethod
    def at_zero(cls, origin: float, lowest: float) -> "Cumulants":
        return cls(np.zeros(1), np.zeros(1), origin, lowest)

    def extended(self, t: ComplexArray, transform: ComplexArray) -> "Cumulants":
        """With more values, of one sign and growing size, up to the first that is out of range."""
        usable = np.logical_and.accumulate((transform.real > TINY) & (transform.real < HUGE))
        both = np.concatenate([self.t, t.real[usable]])
        order = np.argsort(both)
        logs = np.concatenate([self.logs, np.log(transform.real[usable])])
        return replace(self, t=both[order], logs=logs[order])

    def exponents(self, x: FloatArray | float) -> FloatArray:
        """(..., len(t)): log E[exp(-t (S - x))], which is Chernoff's bound at each t."""
        return self.logs + np.multiply.outer(np.subtract(x, self.origin), self.t)

    def exponent_at(self, t: FloatArray, x: float) -> FloatArray:
        """A bound on that at any t ≥ 0. K is convex, and rises no faster than S can be low."""
        chords = np.interp(t, self.t, self.exponents(x))
        return np.asarray(chords + np.maximum(t - self.t[-1], 0) * (x - self.lowest))

    def log_below(self, x: FloatArray) -> FloatArray:
        """A bound on log P(S ≤ x)."""
        return np.where(x < self.lowest, -math.inf, self.exponents(x)[:, self.t >= 0].min(axis=1))

    def log_above(self, x: FloatArray) -> FloatArray:
        """A bound on log P(S > x)."""
        return np.asarray(self.exponents(x)[:, self.t <= 0].min(axis=1))

    def lower_quantile(self, log_probability: float = LOG_NEGLIGIBLE) -> float:
        """An amount with at most that probability under it."""
        positive = self.t > 0
        amounts = self.origin + (log_probability - self.logs[positive]) / self.t[positive]
        return float(amounts.max(initial=self.lowest))
