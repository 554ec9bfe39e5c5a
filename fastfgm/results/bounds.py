"""Enclosures of the true sum's measures, from moving all mass down and all mass up.

By the paper's Proposition 2, those two sums lie on either side of the true one in the usual
stochastic order.
"""

from collections.abc import Callable

import numpy as np
from fastfgm_kernels.arrays import FloatArray
from numpy.typing import ArrayLike

from .. import checks
from ..checks import Values
from ..methods.law import Law
from ..numerics.queries import Kind
from .level_limits import warn_if_beyond_history
from .queries import Queries

_ERROR_SAFETY = 2  # on an estimated error, since a bound must hold


class Bounds:
    """What `Portfolio.bounds` returns. Each query gives (low, high), with the true value between.

    The bounds are widened by their estimated round-off.

    Examples:
        >>> bounds = fgm.Portfolio([fgm.Gamma(2.5, 4)] * 2, fgm.EPD(2)).bounds(span=0.1)
    """

    def __init__(self, smaller: Law, larger: Law, shift: float = 0.0) -> None:
        """`shift` is added to the larger sum, which may then be the same law as the smaller."""
        self._smaller, self._shift = Queries(smaller), shift
        self._larger = self._smaller if larger is smaller else Queries(larger)

    def _curve(self, kind: Kind, x: ArrayLike) -> tuple[Values, Values]:
        given = checks.numbers(x, "x")

        def bound(queries: Queries, at: FloatArray, sign: int) -> Values:
            value = queries.curve(kind, at, atol=np.inf)
            if (finite := np.isfinite(at) & np.isfinite(value)).any():
                middle, error, _ = queries.law.curve(kind, at[finite], queries.law.rtol)
                value[finite] = middle + sign * _ERROR_SAFETY * error
            return checks.shaped(value.clip(0, np.inf if kind is Kind.EXCESS else 1), given)

        low, high = (self._smaller, given.ravel()), (self._larger, given.ravel() - self._shift)
        if kind is Kind.BELOW:
            low, high = high, low
        return bound(*low, -1), bound(*high, 1)

    def cdf(self, x: ArrayLike) -> tuple[Values, Values]:
        """Bounds on P(S ≤ x).

        Examples:
            >>> np.round(bounds.cdf(30), 4)
            array([0.8351, 0.8389])
        """
        return self._curve(Kind.BELOW, x)

    def sf(self, x: ArrayLike) -> tuple[Values, Values]:
        """Bounds on P(S > x).

        Examples:
            >>> np.round(bounds.sf(30), 4)
            array([0.1611, 0.1649])
        """
        return self._curve(Kind.ABOVE, x)

    def stop_loss(self, retention: ArrayLike) -> tuple[Values, Values]:
        """Bounds on E[(S - retention)+].

        Examples:
            >>> np.round(bounds.stop_loss(30), 4)
            array([1.1818, 1.2146])
        """
        return self._curve(Kind.EXCESS, retention)

    def _of_both(
        self, measure: Callable[[Queries, FloatArray], FloatArray], level: FloatArray
    ) -> tuple[FloatArray, FloatArray]:
        warn_if_beyond_history(self._smaller.law.book, level.ravel().tolist())
        low = measure(self._smaller, level.ravel())
        high = low if self._larger is self._smaller else measure(self._larger, level.ravel())
        return low, high + self._shift

    def value_at_risk(self, level: ArrayLike) -> tuple[Values, Values]:
        """Bounds on VaR.

        Examples:
            >>> np.round(bounds.value_at_risk(0.99), 2)
            array([49.1, 49.3])
        """
        given = checks.levels(level)
        low, high = self._of_both(Queries.value_at_risk, given)
        return checks.shaped(low, given), checks.shaped(high, given)

    def tvar(self, level: ArrayLike) -> tuple[Values, Values]:
        """Bounds on TVaR.

        Examples:
            >>> np.round(bounds.tvar(0.99), 2)
            array([54.79, 54.99])
        """
        given = checks.levels(level)
        low, high = self._of_both(Queries.tvar, given)
        low, high = _widened(low, self._smaller, -1), _widened(high, self._larger, 1)
        return checks.shaped(low, given), checks.shaped(high, given)


def _widened(values: FloatArray, queries: Queries, sign: int) -> FloatArray:
    sizes = np.where(np.isfinite(values), np.maximum(np.abs(values), queries.law.unit), 0.0)
    return values + sign * min(queries.worst, 1) * sizes


def smaller_law_of(bounds: Bounds) -> Law:
    return bounds._smaller.law
