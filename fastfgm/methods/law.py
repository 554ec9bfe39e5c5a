"""The law of the sum in the user's units: what the methods have in common."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np
from fastfgm_kernels.protocol import Array

from ..copulas.base import Copula
from ..dispatch import Dispatcher
from ..errors import AccuracyWarning, InputError, LimitError, warn
from .book import Book
from .moments import sum_variance
from .structure import Structure

_NAMES = {"mass": "pmf", "density": "pdf", "below": "cdf", "above": "sf", "excess": "stop_loss"}


def is_complement(p: Array) -> Array:
    """Whether each tail is 1 less a level, and so only as exact as a number near 1."""
    return np.asarray(1 - (1 - p) == p)


class Law(ABC):
    """Kinds of value are those of a frame, and "density". Errors are absolute unless named."""

    method: str
    note = ""
    rtol: float
    """The relative error above which a query warns."""
    remedy = "round-off or the memory limit allows no better"
    """How such a warning ends."""

    def __init__(self, book: Book, copula: Copula, dispatcher: Dispatcher) -> None:
        self.book, self.copula, self.dispatcher = book, copula, dispatcher
        self.structure = Structure(copula, book.rows, book.repeats, dispatcher.host)
        self._recent: dict[tuple[str, bytes], tuple[Array, Array, float]] = {}
        self.worst = 0.0
        """The largest estimated relative error of any VaR or TVaR so far."""

    @property
    def support(self) -> tuple[float, float]:
        return self.book.support

    def loosened(self, rtol: float) -> "Law":
        """The same law, for queries that need only that tolerance. An exact one is no quicker."""
        return self

    def means(self) -> Array:
        """One for each distinct risk."""
        return self.book.means

    def second_moments(self) -> Array:
        return self.book.second_moments

    def variance(self) -> float:
        return sum_variance(self.structure, self.second_moments())

    @abstractmethod
    def describe(self) -> dict[str, Any]:
        """The span, and the sizes of the grid and of the transform."""

    @abstractmethod
    def curve(self, kind: str, x: Array, rtol: float, atol: Any = 0.0) -> tuple[Array, Array]:
        """Values and errors at finite points, which may lie outside the support."""

    @abstractmethod
    def quantile(self, kind: str, p: Array) -> tuple[Array, Array]:
        """The least x with "below" ≥ p, or "above" ≤ p, for 0 < p ≤ 1/2, and its error."""

    @abstractmethod
    def allocation(self, kind: str, x: Array) -> tuple[Array, Array]:
        """E[X_k; S is `kind` at x] inside the support, and its relative error.

        "mass" means the density wherever the sum has no atom at x.
        """

    def takes(self, x: Array) -> Array:
        """False where the sum surely cannot be x."""
        low, high = self.support
        return (x > low) & (x < high)

    def checked(self, kind: str, x: Array, atol: Any = 0.0) -> Array:
        """Values at any points, with a warning for those that miss the tolerance."""
        finite, mean = np.isfinite(x), 0.0
        if kind == "excess" and (mean := self.book.total(self.means())) == math.inf:
            return np.where(x < math.inf, math.inf, 0.0)
        at_ends = {"below": (0, 1), "above": (1, 0), "excess": (math.inf, 0)}.get(kind, (0, 0))
        out = np.where(x < 0, *map(float, at_ends))
        if finite.any():
            out[finite], error = self.curve(kind, x[finite], self.rtol, atol)
            self.complain(
                _NAMES[kind], x[finite], out[finite], error, np.maximum(atol, 1e-114 * (1 + mean))
            )
        if kind in ("below", "above"):  # values from different grids must not cross
            order = np.argsort(x if kind == "below" else -x)
            out[order] = np.maximum.accumulate(out[order]).clip(0, 1)
        return out.clip(0, 1 if kind == "mass" else None)

    def complain(self, name: str, at: Array, value: Array, error: Array, atol: Any = 0.0) -> None:
        missed = ~(error <= np.maximum(self.rtol * np.abs(value), atol))
        if missed.any():
            i = np.flatnonzero(missed)[0]
            others = f" (and at {missed.sum() - 1} more points)" if missed.sum() > 1 else ""
            reached = f", {error[i] / abs(value[i]):.1g} of the value" if value[i] else ""
            warn(
                f"{name}({at[i]:.12g}) = {value[i]:.9g} may be off by {error[i]:.1g}{reached}, "
                f"which misses the tolerance of {self.rtol:g}{others}; {self.remedy}",
                AccuracyWarning,
            )

    def _recalled(self, name: str, at: Array, compute: Callable[[], tuple[Array, Array]]) -> Array:
        """A VaR is wanted again for its TVaR, and both for the shares, so the last few are kept."""
        key = name, at.tobytes()
        found = self._recent.get(key)
        if found is None:
            value, error = compute()
            ratio = error / np.maximum(value, 1e-300)
            found = value, error, float(ratio[(value > 0) & (value < math.inf)].max(initial=0))
            self._recent = {**dict(list(self._recent.items())[-7:]), key: found}
        value, error, worst = found
        self.worst = max(self.worst, worst)
        if worst > self.rtol or not value.all():
            self.complain(name, at, value, error)
        return value.copy()

    def checked_quantile(self, q: Array, upper: bool) -> Array:
        """The ppf, or the isf if `upper`. Each level is solved from its nearer tail."""

        def compute() -> tuple[Array, Array]:
            (low, high), tail, left = self.support, np.minimum(q, 1 - q), (q <= 0.5) != upper
            out, error = np.where(left, low, high), np.zeros(len(q))
            for kind, chosen in (("below", left & (tail > 0)), ("above", ~left & (tail > 0))):
                if chosen.any():
                    out[chosen], error[chosen] = self.quantile(kind, tail[chosen])
            return out, error

        return self._recalled("isf" if upper else "value_at_risk", q, compute)

    def tvar(self, level: Array, at: Array) -> Array:
        """From the VaR `at` each level. An error there has only a second-order effect."""
        if self.book.tail_index <= 1:
            return np.full(len(level), math.inf)

        def compute() -> tuple[Array, Array]:
            out, error = at.copy(), np.zeros(len(level))
            if not level.all():
                out[level == 0] = self.book.total(self.means())
            if (inner := (level > 0) & (level < 1)).any():
                var, tail, target = at[inner], 1 - level[inner], self.target
                excess, off = self.curve("excess", var, target, target * var * tail)
                out[inner] = np.minimum(var + np.maximum(excess, 0) / tail, self.support[1])
                error[inner] = off / tail
            return out, error

        return self._recalled("tvar", level, compute)

    @property
    def target(self) -> float:
        """The relative error that is aimed for."""
        return self.rtol

    def conditional(self, x: Array) -> Array:
        """E[X_k | S = x]."""
        impossible = ~self.takes(x)
        if impossible.any():
            low, high = self.support
            raise InputError(
                f"the sum cannot take the value {x[impossible][0]:.12g}, so nothing can be "
                f"conditioned on it; choose {self.takes_text} from {low:.12g} to {high:.12g}"
            )
        out = np.zeros((len(x), self.book.d))
        if (positive := x > 0).any():
            shares, error = self.allocation("mass", x[positive])
            totals = shares.sum(axis=1)
            lost = ~(error <= max(self.target, 1e-7)) | ~(totals > 1e-290)
            if lost.any():
                raise LimitError(
                    f"the probability of a sum of {x[positive][lost][0]:.12g} is 0 or too small "
                    "to tell from the method's error, so its conditional means are unknown; "
                    "choose a likelier value"
                )
            out[positive] = np.maximum(shares, 0) * (x[positive] / totals)[:, None]
        return out

    takes_text = "a value inside the support, which runs"

    def expected(self, x: Array) -> Array:
        """E[X_k; S = x]."""
        out, inside = np.zeros((len(x), self.book.d)), self.takes(x) & (x > 0)
        if inside.any():
            out[inside] = self._checked_allocation("expected_allocation", "mass", x[inside])
        return out

    def _checked_allocation(self, name: str, kind: str, x: Array) -> Array:
        shares, error = self.allocation(kind, x)
        shares = np.where(error[:, None] < 1, np.maximum(shares, 0), 0.0)
        totals = np.where(shares < math.inf, shares, 0).sum(axis=1)
        off = np.where(error < 1, error.clip(0, 1) * totals, 1e-15 * np.abs(x))
        self.complain(f"the total of {name}", x, totals, off)
        return shares

    def tail_allocation(self, x: Array) -> Array:
        """E[X_k; S > x]."""
        low, high = self.support
        out = np.zeros((len(x), self.book.d))
        if (x < low).any():
            out[x < low] = self.means()[self.book.rows]
        if (inside := (x >= low) & (x < high)).any():
            out[inside] = self._checked_allocation("tail_allocation", "above", x[inside])
        return out

    def tail_shares(self, tail: Array, at: Array) -> tuple[Array, Array]:
        """E[X_k; S is in its top `tail`], where `at` is the VaR, and the relative error."""
        return self.allocation("above", at)

    def shares(self, level: Array, at: Array, tvar: Array) -> Array:
        """Euler shares of each TVaR."""
        out = np.empty((len(level), self.book.d))
        if (level == 0).any():
            out[level == 0] = self.means()[self.book.rows]
        if (level == 1).any():
            if self.support[1] == math.inf:
                raise InputError(
                    "the sum is unbounded, so it has no shares at level 1; use a lower level"
                )
            out[level == 1] = self.tops()[self.book.rows]
        if (inner := (level > 0) & (level < 1)).any():
            found, error = self.tail_shares(1 - level[inner], at[inner])
            found, tvar = np.maximum(found, 0) / (1 - level[inner, None]), tvar[inner]
            ratio, usable = np.ones(len(tvar)), (tvar > 0) & (tvar < math.inf)
            ratio[usable] = tvar[usable] / found[usable].sum(axis=1)
            # Two routes must agree on the total; what is left is spread in proportion.
            error = np.maximum(error, np.abs(ratio - 1) / 2) * (tvar > 0)
            size = np.where(usable, tvar, 1.0)
            self.complain("the total of tvar_allocation", level[inner], size, error * size)
            out[inner] = found * ratio[:, None]
        return out

    def tops(self) -> Array:
        """Each distinct risk's greatest value."""
        return self.book.ends[1]
