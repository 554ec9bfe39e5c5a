"""The law of g(S), for a continuous and rising g that is made of straight pieces.

Its quantiles are g at those of S, and its premiums are areas under the survival function of S. A
flat piece gives it an atom, which holds all the totals on that piece.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from itertools import pairwise

import numpy as np
from fastfgm_kernels.arrays import TINY, BoolArray, FloatArray, IntArray
from fastfgm_kernels.lazy import cached_property
from fastfgm_kernels.threads import slices

from ...errors import AccuracyWarning, warn
from ...families.records import AtomList, Noise
from ...families.response import Response, ResponseFamily
from ...methods.book import Book
from ...methods.law import Law, Sizes, Slack
from ...numerics.queries import Allocation, Estimate, Kind, Status
from ...numerics.tolerances import HUGE, just_above
from ..members import Members
from .integrals import area_under, layer_means
from .shares import SideShares

_UNDER_AN_ATOM = 1e-8  # Relatively, this is past the slack within which any method sees an atom.
_UNSEEN_ATOM = 1e-4  # Times rtol. A flat piece whose chance is noise under this holds no total.
_LEFT_OUT = 1e-12  # Of a left tail, where a mean must be integrated from below.
_FINEST = 1e-4  # Of the tolerance. No finer one is asked of the gross sum.
# Of the tolerance, for the values that a variance adds up: relatively, and where they are small.
_FINER, _FAINT = 0.1, 0.003
_AMOUNTS_AT_ONCE = 128  # Each has a weight at the edges of all their cells.


class SideLaw(Law):
    def __init__(self, gross: Law, response: Response, solve: Callable[[float], Law]) -> None:
        """`solve` gives the gross sum again, at another tolerance."""
        super().__init__(gross.book, gross.state_law, gross.dispatcher)
        self.gross, self.response, self._solve = gross, response, solve
        self.method, self.rtol, self.note = gross.method, gross.rtol, gross.note
        self.round_off, self.unit = gross.round_off, gross.unit * response.slopes[0]
        if gross.span and set(response.slopes) <= {0, 1}:
            is_on_lattice = not np.remainder(response.knots, gross.span).any()
            self.span = gross.span if is_on_lattice else None

    def loosened(self, rtol: float) -> "SideLaw":
        return SideLaw(self.gross.loosened(rtol), self.response, self._solve)

    @property
    def coarsest(self) -> "SideLaw":
        return SideLaw(self.gross.coarsest, self.response, self._solve)

    def sizes(self) -> Sizes:
        return self.gross.sizes()

    @property
    def target(self) -> float:
        return self.gross.target

    @property
    def noise(self) -> Noise:
        return self.gross.noise

    @property
    def support(self) -> tuple[float, float]:
        low, high = self.response.at(np.array(self.gross.support)).tolist()
        return low, high

    @cached_property
    def extent(self) -> tuple[float, float]:
        low, high = self.response.at(np.array(self.gross.extent)).tolist()
        return low, high

    @property
    def tail_index(self) -> float:
        return self.gross.tail_index if self.response.slopes[-1] else math.inf

    @property
    def left_tail_index(self) -> float:
        return self.gross.left_tail_index if self.response.slopes[0] else math.inf

    # Values at amounts

    def _of_gross(self, kind: Kind, x: FloatArray, rtol: float, atol: Slack = 0.0) -> Estimate:
        """A probability or a density, at totals that may lie anywhere."""
        low, high = self.gross.extent
        is_under, is_over = (x < low) | (x == -math.inf), (x > high) | (x == math.inf)
        value = 1.0 * (is_under & (kind is Kind.ABOVE) | is_over & (kind is Kind.BELOW))
        error, status = np.zeros(len(x)), Status.MET
        if (inside := ~(is_under | is_over)).any():
            slack = np.broadcast_to(atol, x.shape)[inside]
            value[inside], error[inside], status = self.gross.curve(kind, x[inside], rtol, slack)
        return Estimate(value, error, status)

    def _totals_at(self, y: FloatArray) -> tuple[FloatArray, FloatArray, BoolArray]:
        """The side is y for the totals above the first array and up to the second.

        That holds where the third is true. Elsewhere it is y at the second alone.
        """
        first, last = self.response.first_reaching(y), self.response.last_within(just_above(y))
        is_flat = first < self.response.last_within(y)
        sizes = np.abs(first).clip(max(self.gross.unit, self.gross.span or TINY), HUGE)
        return np.where(is_flat, first - _UNDER_AN_ATOM * sizes, last), last, is_flat

    def _masses(self, y: FloatArray, rtol: float, atol: Slack) -> Estimate:
        before, last, is_flat = self._totals_at(y)
        value, error, status = self._of_gross(
            Kind.MASS, np.where(is_flat, math.inf, last), rtol, atol
        )
        for k in np.flatnonzero(is_flat):
            kind = Kind.BELOW if before[k] == -math.inf else Kind.ABOVE
            ends = self._of_gross(kind, np.array([before[k], last[k]]), rtol)
            value[k], error[k] = np.ptp(ends.value), ends.error.sum()
            if value[k] <= error[k] <= _UNSEEN_ATOM * rtol:
                value[k] = error[k] = 0.0
        return Estimate(value, error, status)

    def _excess_above(self, x: FloatArray, rtol: float, atol: Slack = 0.0) -> Estimate:
        """E[(g(S) - g(x))+], for totals x in the support."""
        (value, error), status = np.zeros((2, len(x))), Status.MET
        slack = np.broadcast_to(atol, x.shape) / len(self.response.pieces)
        for start, end, _, _, slope in self.response.pieces:
            top = min(float(end), self.gross.extent[1], self.gross.support[1])
            if slope and (used := np.maximum(x, start) < top).any():
                starts = np.maximum(x[used], start)
                last = float(end) if top == end else math.inf
                means = layer_means(self.gross, starts, last, rtol, slack[used] / slope)
                value[used] += slope * means.value
                error[used] += slope * means.error
                status = max(status, means.status)
        return Estimate(value, error, status)

    def _excess(self, y: FloatArray, rtol: float, atol: Slack) -> Estimate:
        x, (lowest, _) = self.response.last_within(y), self.gross.support
        x = np.maximum(
            x, lowest if self.response.slopes[0] else max(lowest, self.response.knots[0])
        )
        value, error, status = self._excess_above(x, rtol, atol)
        return Estimate(value + np.maximum(self.support[0] - y, 0), error, status)

    def curve(self, kind: Kind, x: FloatArray, rtol: float, atol: Slack = 0.0) -> Estimate:
        if kind is Kind.EXCESS:
            return self._excess(x, rtol, atol)
        if kind is Kind.MASS:
            return self._masses(x, rtol, atol)
        totals = self.response.last_within(just_above(x))
        value, error, status = self._of_gross(kind, totals, rtol, atol)
        if kind is Kind.DENSITY:
            slopes = self.response.slope_above(totals).clip(TINY)
            return Estimate(value / slopes, error / slopes, status)
        return Estimate(value, error, status)

    def _through_response(self, gross: Estimate) -> Estimate:
        value = self.response.at(gross.value)
        ends = self.response.at(gross.value + np.outer([-1, 1], gross.error))
        return Estimate(value, np.abs(ends - value).max(axis=0), gross.status)

    def quantile(self, side: Kind, p: FloatArray) -> Estimate:
        """A small side is a difference of large amounts, so it may need a finer gross sum."""
        gross = self.gross.quantile(side, p)
        found = self._through_response(gross)
        sizes = np.maximum(np.abs(found.value), self.unit)
        is_missed = found.error > self.rtol * sizes
        if (
            not is_missed.any()
            or gross.status > Status.IRREDUCIBLE
            or self.state_law.is_approximate
        ):
            return found
        part = (sizes / np.abs(gross.value).clip(TINY))[is_missed].min()
        finer = self._solve(self.rtol * float(np.clip(part / 2, _FINEST, 0.5)))
        return self._through_response(finer.quantile(side, p))

    def atoms(self) -> AtomList | None:
        if (atoms := self.gross.atoms()) is None:
            return None
        amounts, places = np.unique(self.response.at(atoms.amounts[0]), return_inverse=True)
        return AtomList(
            amounts[None], np.asarray(np.bincount(places, atoms.masses[0]), float)[None]
        )

    def takes(self, x: FloatArray) -> BoolArray:
        _, last, is_flat = self._totals_at(x)
        takes = is_flat & (self._masses(np.where(is_flat, x, math.inf), self.rtol, 0.0).value > 0)
        is_sloped = ~is_flat & np.isfinite(last)
        takes[is_sloped] = self.gross.takes(last[is_sloped])
        return np.asarray(takes)

    # Moments

    def _checked(self, name: str, found: Estimate) -> float:
        value, error = float(np.sum(found.value)), float(np.sum(found.error))
        if error > self.rtol * max(abs(value), self.unit):
            warn(
                f"the side's {name} = {value:.9g} may be off by {error:.1g}, which misses the "
                f"tolerance of {self.rtol:g}; a smaller rtol may mend that",
                AccuracyWarning,
            )
        return value

    @cached_property
    def _mean(self) -> float:
        gross, response = self.gross, self.response
        if self.tail_index <= 1:
            return math.inf
        start = np.array([max(gross.support[0], response.knots[0])])
        if response.slopes[0] and gross.tail_index <= 1:
            start = gross.quantile(Kind.BELOW, np.array([_LEFT_OUT])).value
        under = Estimate(response.at(start), np.zeros(1))
        if response.slopes[0] and gross.tail_index > 1 and start > gross.support[0]:
            # Under the first knot the side is straight, so it follows E[min(S, knot)].
            slack, value = self.target * abs(gross.mean()) / 4, np.array([gross.mean()])
            premium = layer_means(gross, start, math.inf, self.target / 4, np.array([slack]))
            under = Estimate(response.at(value - premium.value), response.slopes[0] * premium.error)
        value, error, _ = self._excess_above(start, self.target / 2)
        return self._checked("mean", Estimate(value + under.value, error + under.error))

    def mean(self) -> float:
        return self._mean

    def variance(self) -> float:
        """Twice the area under E[(Y - y)+] above the mean, and under E[(y - Y)+] below it."""
        if min(self.tail_index, self.left_tail_index) <= 2:
            return math.inf
        mean, (low, high) = self.mean(), self.support
        if atoms := self.atoms():
            return float(atoms.masses[0] @ (atoms.amounts[0] - mean) ** 2)
        spread = float(self._excess(np.array([mean]), self.rtol, 0.0).value[0])
        if not spread:
            return 0.0

        def slack(y: FloatArray) -> FloatArray:
            return np.asarray(_FAINT * self.rtol * spread**2 / (spread + np.abs(y - mean)))

        def above(y: FloatArray) -> Estimate:
            return self._excess(y, _FINER * self.rtol, slack(y))

        def below(y: FloatArray) -> Estimate:
            if low > -math.inf:
                value, error, status = above(y)
                return Estimate(value - (mean - y), error, status)
            # That difference would be noise in an endless tail, so this is its integral by parts.
            tails = self.curve(Kind.BELOW, y, _FINER * self.rtol, slack(y) / (mean - y))
            return Estimate(tails.value * (mean - y), tails.error * (mean - y), tails.status)

        # The premium's kinks at the side's atoms are ends of the panels.
        levels = self.response.levels
        parts = []
        for curve, end in (above, high), (below, low):
            inner = levels[(levels - mean) * (end - levels) > 0]
            ends = [mean, *sorted(set(inner.tolist()), reverse=end < mean), end]
            for start, stop in pairwise(ends):
                width = max(spread, abs(start - mean))
                parts.append(area_under(curve, start, stop, width, self.rtol / 2))
        value, error = 2 * np.sum([part[:2] for part in parts], axis=0)
        return self._checked("variance", Estimate(value, error))

    # Shares

    @cached_property
    def _shares(self) -> SideShares:
        return SideShares(self.gross, self.response)

    @property
    def d(self) -> int:
        return self.gross.d

    @cached_property
    def _mean_shares(self) -> FloatArray:
        mean = self.mean()
        if self.d == 1:
            return np.array([mean])
        (shares,), error, _ = self._shares.above(np.array([-math.inf]))
        size = max(abs(mean), self.unit)
        self._checked("mean, as the sum of its shares,", Estimate(np.array(mean), error * size))
        weights = np.abs(shares) / max(np.abs(shares).sum(), TINY)
        return np.asarray(shares + (mean - shares.sum()) * weights)

    def mean_shares(self) -> FloatArray:
        return self._mean_shares.copy()

    def highest_shares(self) -> FloatArray:
        return np.asarray(self.conditional_means(np.array(self.support[1:])).shares[0])

    def _on_flat(self, before: float, last: float, weights: FloatArray) -> Allocation:
        """The weighted sum of the shares above each of a flat piece's two ends."""
        shares, errors, status = self._shares.above(np.array([before, last]))
        total, sizes = weights @ shares, np.abs(weights) * np.abs(shares).sum(axis=1)
        return Allocation(total, errors @ sizes / max(np.abs(total).sum(), TINY), status)

    def allocation(self, kind: Kind, x: FloatArray) -> Allocation:
        before, last, is_flat = self._totals_at(x)
        shares, errors, statuses = np.zeros((len(x), self.d)), np.zeros(len(x)), [Status.MET]
        if kind is Kind.ABOVE:
            for part in slices(len(x), _AMOUNTS_AT_ONCE):
                shares[part], errors[part], status = self._shares.above(last[part])
                statuses.append(status)
            return Allocation(shares, errors, max(statuses))
        for k in np.flatnonzero(is_flat & (x != 0)):
            shares[k], errors[k], status = self._on_flat(before[k], last[k], np.array([1, -1]))
            statuses.append(status)
        if len(totals := last[~is_flat]):
            gross, errors[~is_flat], status = self.gross.allocation(kind, totals)
            has_atom = self._of_gross(Kind.MASS, totals, self.rtol).value > 0
            slopes = np.where(has_atom, 1.0, self.response.slope_above(totals))
            shares[~is_flat] = gross * (self._shares.ratios(totals) / slopes)[:, None]
            statuses.append(status)
        return Allocation(shares, errors, max(statuses))

    def conditional_means(self, x: FloatArray) -> Allocation:
        _, last, is_flat = self._totals_at(x)
        shares, errors, status = super().conditional_means(np.where(is_flat, x, 0.0))
        if len(totals := last[~is_flat]):
            gross, errors[~is_flat], status = self.gross.conditional_means(totals)
            shares[~is_flat] = gross * self._shares.ratios(totals)[:, None]
        return Allocation(shares, errors, status)

    def _top(self, tail: float, var: float) -> Allocation:
        """`tail_shares` at one level."""
        (before,), last, (is_flat,) = self._totals_at(np.array([var]))
        if is_flat:  # All the totals on the piece tie, so each counts in the same part.
            with_atom, without = self._of_gross(
                Kind.ABOVE, np.append(before, last), self.target
            ).value
            part = np.clip((tail - without) / max(with_atom - without, TINY), 0, 1)
            return self._on_flat(before, last[0], np.array([part, 1 - part]))
        ratio = self._shares.ratios(last)
        top, rest = self.gross.tail_shares(np.array([tail]), last), self._shares.above(last, ratio)
        shares = ratio * top.shares[0] + rest.shares[0]
        return Allocation(shares, np.hypot(top.error, rest.error)[0], max(top.status, rest.status))

    def tail_shares(self, tail: FloatArray, var: FloatArray) -> Allocation:
        shares, errors, statuses = zip(*map(self._top, tail, var), strict=True)
        return Allocation(np.array(shares), np.array(errors), max(statuses))


@dataclass(frozen=True, eq=False)
class SideMembers(Members):
    """On its own, each member or segment has the same terms on its own total."""

    gross: Members
    response: Response

    def book(self) -> Book:
        book = self.gross.book()
        return Book([ResponseFamily(family, self.response) for family in book.families], book.rows)

    def sum_of(self, chosen: IntArray, rtol: float) -> Law:
        solve = partial(self.gross.sum_of, chosen)
        return SideLaw(solve(rtol), self.response, solve)


def side_of(law: Law, members: Members, response: Response) -> tuple[SideLaw, SideMembers]:
    """A side of a side is one function of the gross sum."""
    if isinstance(law, SideLaw) and isinstance(members, SideMembers):
        response = response.after(law.response)
        law, members = law.gross, members.gross
    side = SideLaw(law, response, partial(members.sum_of, np.arange(law.d)))
    return side, SideMembers(members.names, members.labels, members, response)
