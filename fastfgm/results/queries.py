"""A law's values at any arguments, with a warning for each that misses the tolerance."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from fastfgm_kernels.arrays import TINY, BoolArray, FloatArray

from ..errors import AccuracyWarning, warn
from ..methods.contraction import Contraction
from ..methods.law import Law, Slack
from ..methods.moments.sum_moments import sum_variance
from ..numerics.queries import Estimate, Kind, Status, TailMeasures
from ..numerics.tolerances import VANISHING
from .moments import expectation

_UNREPORTED = 10 * VANISHING  # No method pursues a smaller error.
_MOST_RECALLED = 8  # That is a VaR and a TVaR for each of a few sets of levels.

_USUAL_REMEDY = "round-off or the memory limit allows no better"
_REMEDY_FOR_TOTALS = (
    "a Sum among the risks, or a side of a treaty with aggregate terms, is tabulated no closer, as "
    "it has many steps or this is far out"
)
_REMEDY_FOR_FACTORS = (
    "the copula's factors are followed far enough for probabilities down to 1e-9; "
    "a smaller rtol (--rtol) follows them further"
)
_REMEDY_FOR_TABLES = (
    "under this copula a compound risk is read from a table, whose probabilities are good to 2e-11"
)
_REMEDIES = {
    Status.OVER_BUDGET: (
        "that is what the work budget buys; raise effort (--effort), which multiplies it"
    ),
    Status.OUT_OF_MEMORY: (
        "that is what the memory limit allows; raise memory_limit (--memory-limit)"
    ),
    Status.NOISY_TABLES: (
        "a compound risk with so many separate amounts cannot be tabulated more finely"
    ),
}
_ON_A_LATTICE = ". A span (--span) gives the exact sum of the rounded amounts, and is far quicker"


class _Recalled(NamedTuple):
    estimate: Estimate
    worst: float
    """Its largest relative error."""


class Queries:
    def __init__(self, law: Law) -> None:
        self.law = law
        self.worst = law.round_off
        """The largest estimated relative error of any VaR or TVaR so far."""
        self._recent: dict[tuple[str, bytes], _Recalled] = {}
        self._fast_result: tuple[bytes, TailMeasures | None] = b"", None
        self._variance: float | None = None

    def mean(self) -> float:
        return self.law.mean()

    def variance(self) -> float:
        if self._variance is None:
            self._variance = self.law.variance()
        if self._variance is None:
            law = self.law

            def under(contraction: Contraction) -> float:
                return sum_variance(contraction, law.second_moments(contraction.conditioning))

            self._variance = float(expectation(law.book, law.contraction, "the variance", 2, under))
        return self._variance

    def _remedy(self, status: Status) -> str:
        book = self.law.book
        if status not in _REMEDIES and self.law.state_law.resolution and not any(book.noise):
            return _REMEDY_FOR_TABLES if book.holds_compounds else _REMEDY_FOR_FACTORS
        if status not in _REMEDIES:
            return _REMEDY_FOR_TOTALS if any(self.law.noise) else _USUAL_REMEDY
        if self.law.state_law.is_approximate:
            return _REMEDIES[status]
        return _REMEDIES[status] + (_ON_A_LATTICE if book.is_discrete else "")

    def warn_of_misses(
        self, name: str, at: FloatArray | None, found: Estimate, atol: Slack = 0.0
    ) -> None:
        (value, error, status), rtol = found, self.law.rtol
        missed = ~(error <= np.maximum(rtol * np.abs(value), atol))
        if not missed.any():
            return
        i = np.flatnonzero(missed)[0]
        others = f" (and at {missed.sum() - 1} more points)" if missed.sum() > 1 else ""
        reached = f", {error[i] / abs(value[i]):.1g} of the value" if value[i] else ""
        query = name if at is None else f"{name}({at[i]:.12g})"
        warn(
            f"{query} = {value[i]:.9g} may be off by {error[i]:.1g}{reached}, "
            f"which misses the tolerance of {rtol:g}{others}; {self._remedy(status)}",
            AccuracyWarning,
        )

    def _with_noise(
        self, found: Estimate, scale: FloatArray | float, of_amounts: bool = False
    ) -> Estimate:
        """`scale` is what an error in a probability is multiplied by, in these values."""
        relative, absolute, in_amounts = noise = self.law.noise
        if not any(noise):
            return found
        relative = in_amounts if of_amounts and in_amounts else relative
        return found._replace(error=found.error + relative * np.abs(found.value) + absolute * scale)

    def beyond_extent(self, x: FloatArray) -> tuple[BoolArray, BoolArray]:
        """Which amounts lie under all of the sum's mass, and which over it."""
        low, high = self.law.extent
        return (x < low) | (x == -math.inf), (x > high) | (x == math.inf)

    def curve(self, kind: Kind, x: FloatArray, atol: Slack = 0.0) -> FloatArray:
        mean = self.mean() if kind is Kind.EXCESS else 0.0
        if mean == math.inf:
            return np.where(x < math.inf, math.inf, 0.0)
        is_under, is_over = self.beyond_extent(x)
        if kind is Kind.DENSITY and (self.law.span or self.law.book.is_discrete):
            is_under, is_over = x == -math.inf, x == math.inf  # The law must say that it has none.
        out = np.where(is_under, mean - x if kind is Kind.EXCESS else kind is Kind.ABOVE, 0.0)
        out[is_over] = kind is Kind.BELOW
        if (inside := ~(is_under | is_over)).any():
            atol = np.broadcast_to(atol, x.shape)[inside]
            found = self.law.curve(kind, x[inside], self.law.rtol, atol)
            found = self._with_noise(
                found, self.law.unit + abs(mean) if kind is Kind.EXCESS else 1.0
            )
            out[inside] = found.value
            slack = np.maximum(atol, _UNREPORTED * (1 + abs(mean) + self.law.unit))
            self.warn_of_misses(kind.label, x[inside], found, slack)
        if kind in (Kind.BELOW, Kind.ABOVE):  # values from different transforms must not cross
            order = np.argsort(x if kind is Kind.BELOW else -x)
            out[order] = np.maximum.accumulate(out[order]).clip(0, 1)
        return out.clip(0, 1 if kind is Kind.MASS else None)

    def _recalled(self, name: str, at: FloatArray, compute: Callable[[], Estimate]) -> FloatArray:
        """A VaR is wanted again for its TVaR, and both for the shares, so the last few are kept."""
        key = name, at.tobytes()
        if (found := self._recent.get(key)) is None:
            value, error, _ = estimate = compute()
            size = np.maximum(np.abs(value), self.law.unit)
            ratios = (error / np.maximum(size, TINY))[(size > 0) & (size < math.inf)]
            found = _Recalled(estimate, float(ratios.max(initial=0)))
            self._recent = {**dict(list(self._recent.items())[1 - _MOST_RECALLED :]), key: found}
        self.worst = max(self.worst, found.worst)
        if found.worst > self.law.rtol or not found.estimate.value.all():
            atol = self.law.rtol * self.law.unit
            self.warn_of_misses(name, at, found.estimate, atol)
        return found.estimate.value.copy()

    def _quantiles(self, q: FloatArray, is_left: BoolArray) -> Estimate:
        """Each level is solved from its nearer tail."""
        tail = np.minimum(q, 1 - q)
        value, error = np.where(is_left, *self.law.support), np.zeros(len(q))
        status = Status.MET
        for side, chosen in (
            (Kind.BELOW, is_left & (tail > 0)),
            (Kind.ABOVE, ~is_left & (tail > 0)),
        ):
            if chosen.any():
                found = self.law.quantile(side, tail[chosen])
                scale = np.maximum(np.abs(found.value), self.law.unit) / tail[chosen]
                value[chosen], error[chosen], _ = self._with_noise(found, scale, True)
                status = max(status, found.status)
        return Estimate(value, error, status)

    def _fast_path(self, level: FloatArray) -> TailMeasures | None:
        key, found = self._fast_result
        if key != level.tobytes():
            found = None if any(self.law.noise) else self.law.fast_path(level)
            self._fast_result = level.tobytes(), found
        if found:
            self.worst = max(self.worst, found.error)
        return found

    def value_at_risk(self, level: FloatArray) -> FloatArray:
        if found := self._fast_path(level):
            return found.value_at_risk.copy()
        return self._recalled("value_at_risk", level, lambda: self._quantiles(level, level <= 0.5))

    def isf(self, q: FloatArray) -> FloatArray:
        return self._recalled("isf", q, lambda: self._quantiles(q, q > 0.5))

    def tvar(self, level: FloatArray) -> FloatArray:
        if found := self._fast_path(level):
            return found.tvar.copy()
        var = self.value_at_risk(level)
        if self.law.tail_index <= 1:
            return np.full(len(level), math.inf)
        return self._recalled("tvar", level, lambda: self._tvars(level, var))

    def tail_measure(self, level: float, is_var: bool) -> Estimate:
        """VaR or TVaR with its own error, and with no warning. The level is between 0 and 1."""
        levels = np.array([level])
        if found := self._fast_path(levels):
            value = found.value_at_risk if is_var else found.tvar
            return Estimate(value, found.error * np.abs(value))
        estimate = self._quantiles(levels, levels <= 0.5)
        if not is_var:
            estimate = self._tvars(levels, estimate.value)
        return estimate._replace(error=estimate.error + self.law.round_off * np.abs(estimate.value))

    def _tvars(self, level: FloatArray, var: FloatArray) -> Estimate:
        """VaR + E[(S - VaR)+] / (1 - level). An error in VaR has only a second-order effect."""
        value, error, law = var.copy(), np.zeros(len(level)), self.law
        if not level.all():
            value[level == 0] = self.mean()
        if (inner := (level > 0) & (level < 1)).any():
            var, tail = var[inner], 1 - level[inner]
            # Where VaR is negative, TVaR may be far nearer to 0 than either of its terms.
            size = np.maximum(var, law.unit)
            rtol = law.target * float(
                (size / np.maximum(size, -var).clip(TINY))[size > 0].min(initial=1)
            )
            excess = law.curve(Kind.EXCESS, var, rtol, law.target * size * tail)
            value[inner] = np.minimum(var + np.maximum(excess.value, 0) / tail, law.support[1])
            error[inner] = self._with_noise(excess, size, True).error / tail
            error[inner] += law.noise.in_amounts * size
            return Estimate(value, error, excess.status)
        return Estimate(value, error)
