"""Enclosures of the true sum's measures, from moving all mass down and all mass up."""

from typing import Any

import numpy as np
from fastfgm_kernels.protocol import Array
from numpy.typing import ArrayLike

from .. import checks
from ..methods.law import Law


class Bounds:
    """What `Portfolio.bounds` returns. Each query gives (low, high), with the true value between.

    The bounds are widened by their estimated round-off.
    """

    def __init__(self, smaller: Law, larger: Law | float) -> None:
        """`larger` may be the amount by which the smaller sum is to be shifted."""
        self._smaller = smaller
        self._larger, self._shift = (larger, 0.0) if isinstance(larger, Law) else (smaller, larger)

    def _curve(self, kind: str, x: ArrayLike) -> tuple[Any, Any]:
        given = checks.numbers(x, "x")
        flat, found = given.ravel(), []
        sides = [(self._smaller, flat), (self._larger, flat - self._shift)]
        for sign, (law, at) in zip((-1, 1), sides[:: -1 if kind == "below" else 1], strict=True):
            value = law.checked(kind, at, np.inf)
            finite = np.isfinite(at) & np.isfinite(value)
            if finite.any():
                middle, error = law.curve(kind, at[finite], law.rtol)
                value[finite] = middle + sign * 2 * error
            found.append(checks.shaped(value.clip(0, np.inf if kind == "excess" else 1), given))
        return found[0], found[1]

    def cdf(self, x: ArrayLike) -> tuple[Any, Any]:
        """Bounds on P(S ≤ x)."""
        return self._curve("below", x)

    def sf(self, x: ArrayLike) -> tuple[Any, Any]:
        """Bounds on P(S > x)."""
        return self._curve("above", x)

    def stop_loss(self, retention: ArrayLike) -> tuple[Any, Any]:
        """Bounds on E[(S - retention)+]."""
        return self._curve("excess", retention)

    def _measure(self, level: ArrayLike, tvar: bool) -> tuple[Any, Any]:
        given = checks.levels(level)

        def of(law: Law) -> Array:
            at = law.checked_quantile(given.ravel(), False)
            return law.tvar(given.ravel(), at) if tvar else at

        low = of(self._smaller)
        high = (low if self._larger is self._smaller else of(self._larger)) + self._shift
        if tvar:
            low, high = (
                low * (1 - min(self._smaller.worst, 1 - 1e-9)),
                high * (1 + self._larger.worst),
            )
        return checks.shaped(low, given), checks.shaped(high, given)

    def value_at_risk(self, level: ArrayLike) -> tuple[Any, Any]:
        """Bounds on VaR."""
        return self._measure(level, False)

    def tvar(self, level: ArrayLike) -> tuple[Any, Any]:
        """Bounds on TVaR."""
        return self._measure(level, True)
