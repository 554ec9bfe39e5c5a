"""Each risk's part in a side of a stop loss: E[X_k g(S) / S; S > x].

The totals above x are cut into cells. In each, the ratio g(S) / S is taken at the cell's mean
total, which keeps the sum of the shares exact, since g is straight there. What is lost is the
covariance of that ratio with X_k / S within a cell. It goes as the square of the cells' width, and
is taken out by Romberg's method. If the total has few values, each is a cell of its own.
"""

import math
from typing import NamedTuple

import numpy as np
from fastfgm_kernels.arrays import TINY, FloatArray
from fastfgm_kernels.lazy import cached_property

from ...errors import InputError, LimitError
from ...families.response import Response
from ...methods.law import Law
from ...numerics.queries import Allocation, Kind
from ...numerics.tolerances import VANISHING
from ..weighted_tails import weighted_tails

# Panels end at the quantiles with these parts of a tail. The ratio and each risk's part of a total
# both vary little in what is left, and it is their product that counts.
_TAILS = 4.0 ** -np.arange(1, 10)
_QUANTILE_RTOL = 1e-3  # A panel's end need only be about right.
_CELLS = 4, 8, 32, 128  # In each panel, in turn. A smooth sum seldom needs more than the second.
_MOST_ATOMS = 4096  # They take about as long as the most cells do.
_TOLERANCE_SHARE = 0.5  # For the cells, and as much again for the tail allocations.
# Romberg's weights for the estimates from all cells, from pairs of them and from fours.
_EXTRAPOLATION = np.array([64, -20, 1]) / 45
# Half the change between the two first-order extrapolations, which a rough sum needs in full.
_DOUBT = np.array([4, -5, 1]) / 6


class _Tails(NamedTuple):
    """At the edges of the cells."""

    chances: FloatArray
    """P(S > edge)"""
    amounts: FloatArray
    """E[S; S > edge]"""

    def every(self, step: int) -> "_Tails":
        return _Tails(self.chances[::step], self.amounts[::step])


class SideShares:
    def __init__(self, gross: Law, response: Response) -> None:
        if response.knots[0] < 0:
            raise InputError(
                "a stop loss that starts under 0 pays on a total of 0, which cannot be shared in "
                "proportion to the losses; shift a risk, so that it starts at 0 or more"
            )
        if gross.tail_index <= 1:
            raise LimitError(
                "the gross mean is infinite, so the shares of a side are out of reach; cap the "
                "heavy risks with a Layer"
            )
        self._gross, self._response = gross, response

    def ratios(self, totals: FloatArray) -> FloatArray:
        """g(S) / S. Up to the first knot it is the first slope."""
        is_past = totals > self._response.knots[0]
        past = np.where(is_past, totals, 1.0)
        return np.where(is_past, self._response.at(past) / past, self._response.slopes[0])

    def _tails(self, edges: FloatArray, rtol: float) -> _Tails:
        """They only set the cells' mean totals, so approximate states need not be refined."""
        gross, (low, high) = self._gross.coarsest, self._gross.support
        is_under = (edges < low) | (edges == -math.inf)
        tails, inside = _Tails(1.0 * is_under, gross.mean() * is_under), ~is_under & (edges < high)
        if inside.any():
            tails.chances[inside] = gross.curve(Kind.ABOVE, edges[inside], rtol).value
            premiums = gross.curve(Kind.EXCESS, edges[inside], rtol).value
            tails.amounts[inside] = premiums + edges[inside] * tails.chances[inside]
        return tails

    def _cell_ratios(self, edges: FloatArray, tails: _Tails) -> FloatArray:
        """For the cell above each edge. The last has no end."""
        masses, amounts = (-np.diff(values, append=0.0) for values in tails)
        means = amounts / masses.clip(TINY)
        return self.ratios(
            means.clip(np.nextafter(edges, math.inf), np.append(edges[1:], math.inf))
        )

    @cached_property
    def _atoms(self) -> FloatArray | None:
        atoms = self._gross.atoms()
        return None if atoms is None else atoms.amounts[0]

    def _panel_ends(self, starts: FloatArray) -> FloatArray:
        """Past the first knot, none is more than twice the one before."""
        loose, knots = self._gross.coarsest.loosened(_QUANTILE_RTOL), np.array(self._response.knots)
        tails = self._tails(np.array([starts.min(), starts.max()]), _QUANTILE_RTOL).chances
        tails = np.outer(np.unique(tails), _TAILS).ravel()
        quantiles = [loose.quantile(Kind.ABOVE, tails[tails > VANISHING]).value]
        if tails.max() > _TAILS[1]:  # The body of the sum is among the cells.
            quantiles.append(loose.quantile(Kind.BELOW, np.append(0.5, _TAILS)).value)
        ends = np.concatenate(quantiles)
        first, last = max(starts.min(), knots[0]), ends.max(initial=starts.max())
        ends = np.concatenate([ends, knots[knots < last]])
        least = ends[ends > max(first, 0)].min(initial=last) if first <= 0 else first
        if 0 < least < last:
            ends = np.append(ends, least * 2 ** np.arange(math.log2(last / least)))
        return np.union1d(starts, ends[ends >= first])

    def _summed(
        self,
        starts: FloatArray,
        edges: FloatArray,
        tails: _Tails,
        ratios: FloatArray,
        base: FloatArray,
    ) -> Allocation:
        """`ratios` has a row for the shares, and a row for their errors."""
        is_above = edges >= starts[:, None]
        levels = np.stack([(ratios[0] - base[:, None]) * is_above, ratios[1] * is_above])
        weights = np.diff(levels, prepend=0.0)
        sizes = np.abs(tails.amounts) + self._gross.unit * tails.chances
        totals = (np.diff(ratios[0] * is_above, prepend=0.0) @ sizes).clip(TINY)
        terms = (np.abs(weights[0]) * sizes / totals[:, None]).max(axis=0)
        allowed = _TOLERANCE_SHARE * self._gross.rtol
        (shares, doubts), error, status = weighted_tails(
            self._gross, edges, weights, terms, allowed
        )
        return Allocation(shares, error + np.abs(doubts).max(axis=1) / totals, status)

    def above(self, x: FloatArray, base: FloatArray | None = None) -> Allocation:
        """E[X_k (g(S) / S - base); S > x], with errors relative to what that is with no `base`."""
        response, base = self._response, np.zeros(len(x)) if base is None else base
        # What a side does not pay of the lower totals adds nothing, and must not set the cells.
        starts = x if response.slopes[0] else np.maximum(x, response.last_within(np.zeros(1)))
        found = Allocation(np.zeros((len(x), self._gross.d)), np.zeros(len(x)))
        if not (inside := starts < self._gross.support[1]).any():
            return found
        found.shares[inside], found.error[inside], status = self._from(starts[inside], base[inside])
        return found._replace(status=status)

    def _from(self, starts: FloatArray, base: FloatArray) -> Allocation:
        """The same, for totals under the greatest that there is."""
        response, rtol = self._response, self._gross.rtol
        atoms, first = self._atoms, max(starts.min(), response.knots[0])
        if atoms is not None and np.count_nonzero(atoms > first) <= _MOST_ATOMS:
            edges = np.union1d(np.append(starts, first), atoms[atoms > first])
            ratios = self.ratios(np.append(edges[1:], edges[-1]))
            tails = self._tails(edges, _QUANTILE_RTOL)
            return self._summed(starts, edges, tails, np.stack([ratios, 0 * ratios]), base)
        ends = self._panel_ends(starts)
        for cells in _CELLS:
            with np.errstate(invalid="ignore"):  # A panel from -∞ has only that one edge.
                edges = ends[:-1, None] + np.outer(np.diff(ends), np.arange(cells) / cells)
            edges = np.append(np.where(np.isnan(edges), -math.inf, edges), ends[-1])
            tails, estimates = self._tails(edges, rtol), []
            for step in 1, 2, 4:
                ratios = self._cell_ratios(edges[::step], tails.every(step))
                estimates.append(np.repeat(ratios, step)[: len(edges)])
            ratios = np.stack([_EXTRAPOLATION, _DOUBT]) @ estimates
            found = self._summed(starts, edges, tails, ratios, base)
            if found.error.max() <= rtol:
                break
        return found
