"""The law of a sum by inversion: each query gets a window, which grows until it meets `rtol`."""

import math
import threading
from collections.abc import Callable
from enum import IntEnum
from typing import NamedTuple

import numpy as np
from fastfgm_kernels.arrays import TINY, BoolArray, FloatArray, IntArray
from fastfgm_kernels.lazy import cached_property
from fastfgm_kernels.threads import slices

from ...copulas.rank_law import RankLaw
from ...dispatch import Dispatcher
from ...errors import InputError
from ...families.records import SecondMoments
from ...numerics.queries import Allocation, Estimate, Kind, Weighed, Weighing
from ...numerics.tolerances import SAME_AMOUNT, VANISHING
from ..book import Book
from ..law import Law, Method, Sizes, Slack
from . import quantiles
from .estimates import estimate, ripple
from .planning import LOG_NEGLIGIBLE
from .shares import allocate, ripple_in_shares
from .survey import Survey
from .weighing import weighed
from .window import JUST_UNDER, Limit, Window
from .windows import Region, Windows

_FARTHEST = 1e140  # caps, and their squares, must lie well beyond any amount that is asked about
_NEAREST = 1e-140  # likewise for frequencies, which go as one over the amount
_FAINT_ATOM = 1e-7  # times rtol: an atom is found to within this, however light it is
_MOST_MOVES = 80  # of a window in search of one quantile; enough to cross double precision
_LONGEST_STRIDE = 1e4  # the most by which one move multiplies the distance from the low end
_OUTWARD, _INWARD = 1.25, 0.9  # a move in the body overshoots, and is at least this long
_LEAST_MOVE = 1 / 16  # of a window's width, past its top
_FLOOR_SHARE = 0.7  # of the tolerance; with a higher floor, more terms would gain too little
_LEAST_ERROR = 1e-280  # of an amount; any less is 0
_LEVEL_ULP = 2e-16  # what taking a level from 1 can lose
_AT_LOW = 1e-3  # times rtol: a quantile this near the lowest sum needs no closer search
_FIRST_STEP = 1e-10  # of the spread: near enough to the lowest sum for the density's limit
_LEVEL_DENSITY = 0.01  # a density that changes less over a decade there has a finite limit above 0
_HOPELESS = 1e3  # a relative error is held to this, so that it stays finite
_SHARE_BYTES = 32.0  # each share is held four times on its way out
_SHARING_BYTES = 128.0  # for each risk: complex shares and bands, while one amount is worked on
_REMEDIES = {
    Limit.BUDGET: "that is what the work budget buys; raise effort (--effort), which multiplies it",
    Limit.MEMORY: "that is what the memory limit allows; raise memory_limit (--memory-limit)",
    Limit.TABLES: "a compound risk with so many separate amounts cannot be tabulated more finely",
}
_ON_A_LATTICE = ". A span (--span) gives the exact sum of the rounded amounts, and is far quicker"


class Route(IntEnum):
    """The windows that a query may use. It moves on to the next when one's floor is too high."""

    CLOSE = 0
    """One close about its amount if there is one, or else the body's."""
    BODY = 1
    TAIL = 2


class Trial(NamedTuple):
    """What one window makes of some queries."""

    value: FloatArray
    error: FloatArray
    allowed: FloatArray
    floored: BoolArray
    """Whether more terms would not help."""
    places: FloatArray
    """The amount that each query is about. One that the window does not cover has moved on."""


class InversionLaw(Law):
    method = Method.INVERSION

    def __init__(
        self,
        book: Book,
        rank_law: RankLaw,
        dispatcher: Dispatcher,
        rtol: float,
        effort: float = 1.0,
        note: str = "",
    ) -> None:
        super().__init__(book, rank_law, dispatcher)
        self.rtol, self.effort, self.note = rtol, effort, note
        self._lock = threading.RLock()
        self._start()

    @cached_property
    def _windows(self) -> Windows:
        return Windows(self.book, self.contraction, self.dispatcher, self.rtol, self.effort)

    def _start(self) -> None:
        """Share out the memory now, so that a book that is too long is refused at once."""
        _ = self._windows

    def __reduce__(self) -> tuple[object, ...]:
        """The windows are made again on demand."""
        problem = self.book, self.rank_law, self.dispatcher
        return type(self), (*problem, self.rtol, self.effort, self.note)

    def loosened(self, rtol: float) -> "InversionLaw":
        loose = InversionLaw(
            self.book, self.rank_law, self.dispatcher, max(rtol, self.rtol), self.effort
        )
        loose._windows, loose._lock = self._windows, self._lock
        return loose

    def sizes(self) -> Sizes:
        terms = self._windows.latest.terms if self._windows.latest else 0
        return Sizes(grid=2 * terms, frequencies=terms)

    @property
    def _body(self) -> Survey:
        with self._lock:
            return self._windows.body()

    def means(self) -> FloatArray:
        """In closed form where there is one, and otherwise from the rules."""
        out = np.empty(len(self.book.repeats))
        for rows, family in self.book.groups:
            if family.traits.has_quick_mean:
                out[rows] = family.means()
            else:
                summary = self._body.risks.summary
                out[rows] = summary.means[rows] + summary.beyond[rows]
        return out

    def second_moments(self) -> SecondMoments:
        variances, summary = self._body.risks.variances, self._body.risks.summary
        return SecondMoments(summary.means + summary.beyond, variances, summary.gaps)

    # The loop that every query goes through

    def _settle(
        self,
        places: FloatArray,
        shape: tuple[int, ...],
        attempt: Callable[[Window, IntArray], Trial],
    ) -> tuple[FloatArray, FloatArray]:
        """Values of that `shape`, and errors, for queries that start at these amounts.

        The largest amount leads, since its window serves the most others. A query that needs a long
        series goes on to a window close about it. One whose error is a window's floor goes back to
        the body's, and from there to a window of its own in the nearer tail.
        """
        count, places = len(places), places.copy()
        value, error = np.zeros((count, *shape)), np.full(count, math.inf)
        pending, routes, moves = np.ones(count, bool), np.full(count, Route.CLOSE), np.zeros(count)
        with self._lock:
            self.remedy = Law.remedy
            while pending.any():
                lead = int(np.where(pending, places, -math.inf).argmax())
                route = Route(routes[lead])
                window, taken = self._window(places[lead], route)
                if window is None:
                    pending[lead] = False
                    continue
                served = pending & window.covers(places) & (routes == route)
                served[lead] = True
                at = np.flatnonzero(served)
                while len(at):
                    trial = attempt(window, at)
                    better = trial.error <= error[at]
                    value[at[better]], error[at[better]] = trial.value[better], trial.error[better]
                    met, left = trial.error <= trial.allowed, ~window.covers(trial.places)
                    left &= ~met & (trial.places != places[at])
                    floored = trial.floored & ~met & ~left
                    places[at], moves[at] = trial.places, moves[at] + left
                    routes[at[floored | (left & (taken is Route.CLOSE))]] = taken + 1
                    pending[at] = ~met & (routes[at] <= Route.TAIL) & (moves[at] < _MOST_MOVES)
                    blurred = ~(met | left | floored)
                    at = at[blurred]
                    if not len(at):
                        break
                    may_close_in = route < taken and window.is_long
                    if may_close_in and self._windows.close_in(window, places[at].max()):
                        break
                    excess = trial.error[blurred] / np.maximum(trial.allowed[blurred], TINY)
                    if not window.improve(places[at], float(excess.max())):
                        if window.stopped_by:
                            self.remedy = self._remedy_for(window.stopped_by)
                        pending[at] = False
                        break
        return value, error

    def _remedy_for(self, limit: Limit | None) -> str:
        if limit is None:
            return Law.remedy
        return _REMEDIES[limit] + (_ON_A_LATTICE if self.book.is_discrete else "")

    def _window(self, x: float, route: Route) -> tuple[Window | None, Route]:
        """Also returns the route that it lies on."""
        if route is Route.CLOSE and (window := self._windows.kept(x, Region.CLOSE)):
            return window, route
        if route is not Route.TAIL:
            return self._windows.at(x, Region.BODY), Route.BODY
        centre = self._body.lowest + self._windows.sketch.typical
        region = Region.LEFT_TAIL if x < min(self._body.mean, 2 * centre) else Region.RIGHT_TAIL
        return self._windows.at(x, region), route

    def _on_atoms(self, window: Window, x: FloatArray) -> FloatArray:
        """Amounts that only the origin's round-off has moved off an atom are put back on it."""
        if not (self.origin.amount and window.has_atoms):
            return x
        atoms = window.nearest_atoms(x)
        return np.where(np.abs(atoms - x) <= self.origin.round_off, atoms, x)

    # Values at amounts

    def curve(self, kind: Kind, x: FloatArray, rtol: float, atol: Slack = 0.0) -> Estimate:
        low, high = self.support
        value, error = self._outside(kind, x), np.zeros(len(x))
        inside = (x > low * (1 + SAME_AMOUNT)) & (x < high * (1 - SAME_AMOUNT))
        if kind is Kind.MASS:
            inside |= np.isclose(x, high, SAME_AMOUNT, 0) & (high > low)
            inside &= self._body.may_have_atoms
            atol = np.maximum(atol, _FAINT_ATOM * rtol)
        if kind is Kind.DENSITY:
            if self.book.is_discrete:
                raise InputError("this sum is discrete, so it has no pdf; use pmf")
            if (x == low).any():
                value[x == low], error[x == low] = self._first_density(rtol)
        own = x[inside].clip(_NEAREST, _FARTHEST)
        slack = np.maximum((atol + np.zeros(len(x)))[inside], VANISHING)

        def attempt(window: Window, at: IntArray) -> Trial:
            found = estimate(window, kind, self._on_atoms(window, own[at]))
            allowed = np.maximum(rtol * found.value, slack[at])
            floored = (found.floor > _FLOOR_SHARE * allowed) & (found.floor >= found.blur)
            return Trial(found.value, found.error, allowed, floored, own[at])

        value[inside], error[inside] = self._settle(own, (), attempt)
        if kind in (Kind.ABOVE, Kind.EXCESS, Kind.DENSITY):
            error += np.where(x > _FARTHEST, value, 0.0)
        if (nearer := inside & (x < _NEAREST)).any() and kind is not Kind.EXCESS:
            error[nearer] += np.abs(value - self._outside(kind, np.full(len(x), low)))[nearer]
        if kind in (Kind.BELOW, Kind.ABOVE):
            value = np.where(1 - value < error / 2, 1.0, value)
        unseen = ~(value > error / 2)
        if kind is Kind.MASS:  # an amount that shows no atom has none
            error[unseen & (error <= atol)] = 0.0
            return Estimate(np.where(unseen, 0.0, value), error)
        return Estimate(np.where(unseen, 0.0, value), np.maximum(error, -value))

    def _outside(self, kind: Kind, x: FloatArray) -> FloatArray:
        """Values at the ends of the support and beyond them."""
        low, high = self.support
        at_low = np.abs(x - low) <= SAME_AMOUNT * low
        if kind is Kind.EXCESS:
            under = at_low | (x < low)
            return np.where(under, self.book.total(self.means()) - x, 0.0) if under.any() else 0 * x
        if kind is Kind.DENSITY:
            return np.zeros(len(x))
        mass = at_low * (self._body.lowest_mass if at_low.any() else 0.0)
        below = np.where(x >= high * (1 - SAME_AMOUNT), 1.0, mass)
        return mass if kind is Kind.MASS else below if kind is Kind.BELOW else 1 - below

    def _first_density(self, rtol: float) -> tuple[float, float]:
        """The limit at the lowest sum, near which the density goes as a power of the distance."""
        low = self.support[0]
        steps = max(_FIRST_STEP * self._windows.sketch.spread, 10 * _FIRST_STEP * low) * np.array(
            [1, 10]
        )
        (near, far), error = self.curve(Kind.DENSITY, low + steps, rtol)
        if abs(near - far) > _LEVEL_DENSITY * near or not near:
            return (math.inf if near > far else 0.0), 0.0
        return near, error[0] + abs(near - far) / 4

    # Quantiles

    def _next_places(self, window: Window, kind: Kind, p: FloatArray, end: float) -> FloatArray:
        """For quantiles beyond that end of a window: a Newton step, in logarithms."""
        at, outward = np.array([end]), end == window.plan.top
        tail, density = (estimate(window, own, at) for own in (kind, Kind.DENSITY))
        low = window.plan.growth.lower_quantile(LOG_NEGLIGIBLE)
        low = low if low < window.plan.bottom and kind is Kind.ABOVE else self.support[0]
        stride = np.full(len(p), 2.0 if outward else 0.5)
        if min(tail.value - 2 * tail.error, density.value - 2 * density.error) > 0:
            power = density.value * (end - low) / tail.value * (1 if kind is Kind.BELOW else -1)
            longest = math.log(_LONGEST_STRIDE)
            stride = np.exp(np.clip(np.log(p / tail.value) / power, -longest, longest))
        if not window.resolution.tilted:  # such a window reaches far under its top
            stride = (
                np.maximum(stride, 1) * _OUTWARD if outward else np.minimum(2 * stride, _INWARD)
            )
        past = (window.plan.top - window.plan.bottom) * _LEAST_MOVE
        places: FloatArray = low + (end - low) * stride
        return places.clip(min=end + past) if outward else places.clip(max=end * JUST_UNDER)

    def quantile(self, side: Kind, p: FloatArray) -> Estimate:
        low, high = self.support
        value, error, lowest = np.full(len(p), low), np.zeros(len(p)), self._body.lowest_mass
        inner = (
            lowest < p * (1 - SAME_AMOUNT) if side is Kind.BELOW else 1 - lowest > p + _LEVEL_ULP
        )
        if high == low or not inner.any():
            return Estimate(value, error)
        p = p[inner]
        latest = quantiles.Roots(
            np.zeros(len(p)), np.full(len(p), math.inf), np.zeros(len(p), bool)
        )
        under, over = np.full(len(p), low), np.full(len(p), min(high, _FARTHEST))

        def attempt(window: Window, at: IntArray) -> Trial:
            near = quantiles.Roots(latest.value[at], latest.error[at], latest.floored[at])
            known = np.isfinite(near.error).all()
            nearest = np.clip([self.origin.amount], window.plan.bottom, window.plan.top)
            rtol = self.rtol * float(self.origin.tightening(nearest)[0])
            roots = quantiles.solve(window, side, p[at], rtol, near if known else None)
            for whole, part in zip(latest, roots, strict=True):
                whole[at] = part
            places, top = roots.value.copy(), window.plan.top
            for end, bound in ((top, under), (window.plan.bottom, over)):
                beyond = (roots.value == end) & (roots.error > rtol * end)
                if beyond.any():  # a series that is still too short can cross a level anywhere
                    (tail,), (blur,), (floor,) = estimate(window, side, np.array([end]))
                    is_blurred = beyond & (blur > np.maximum(np.abs(tail - p[at]), floor))
                    roots.floored[is_blurred], beyond[is_blurred] = False, False
                if beyond.any():
                    own = at[beyond]
                    bound[own] = end
                    step = self._next_places(window, side, p[own], end)
                    # A step out of what earlier windows have ruled out is replaced by a bisection.
                    middle = low + np.sqrt(np.maximum(under[own] - low, 0) * (over[own] - low))
                    fine = ((step > under[own]) & (step < over[own])) | (middle <= low)
                    places[beyond] = np.where(fine, step, np.where(step >= high, high, middle))
            allowed = np.maximum(
                self.rtol * self.origin.tightening(roots.value) * roots.value, _LEAST_ERROR
            )
            at_low = roots.value - low <= np.maximum(_AT_LOW * rtol * low, _LEAST_ERROR)
            error = np.where(at_low, np.minimum(roots.error, roots.value - low), roots.error)
            return Trial(roots.value, error, allowed, roots.floored, places)

        with self._lock:
            guess = self._windows.guess(side, float(p.min()))
        value[inner], error[inner] = self._settle(np.full(len(p), guess), (), attempt)
        return Estimate(value.clip(low, high), np.where(error > _LEAST_ERROR, error, 0.0))

    # Allocations

    def takes(self, x: FloatArray) -> BoolArray:
        found: BoolArray = super().takes(x)
        discrete = self.book.is_discrete
        doubtful = np.isfinite(x) & (np.isin(x, self.support) | (found & discrete))
        found[doubtful] = self.curve(Kind.MASS, x[doubtful], self.rtol)[0] > 0
        return found

    def _allocated(
        self, kind: Kind, x: FloatArray, tails: FloatArray | None = None
    ) -> tuple[FloatArray, FloatArray]:
        """E[X_k; S is `kind` at x], and relative errors. Given `tails`, x is their VaR."""
        d, settings = self.book.d, self.dispatcher.settings
        what = f"an allocation of {len(x):,} × {d:,}"
        settings.reserve(
            (_SHARE_BYTES * len(x) + _SHARING_BYTES) * d, what, "ask for fewer amounts at once"
        )

        def attempt(window: Window, at: IntArray) -> Trial:
            amounts, tightening = self._on_atoms(window, x[at]), self.origin.tightening(x[at])
            rtol = self.rtol * tightening
            under: FloatArray = np.zeros(len(at))
            if tails is not None:
                amounts, under = quantiles.cut_for_tails(
                    window, tails[at], amounts, float(rtol.max())
                )
            chance = estimate(window, kind, amounts, with_shift=tails is None)
            shares, blur = np.empty((len(at), d)), np.empty(len(at))
            for part in slices(
                len(at), settings.memory_limit / max(8 * _SHARING_BYTES * d, 8 * window.nbytes)
            ):
                shares[part], blur[part] = allocate(window, kind, amounts[part], under[part])
            if tails is None:  # shares of a TVaR are scaled to it, but these have no such check
                blur += chance.blur * amounts * tightening
            else:  # a ripple changes who is in the tail, by up to the largest risk's part in it
                moved = ripple(window, kind, amounts) * shares.max(axis=1) / tails[at]
                for q in np.flatnonzero(moved > rtol / 2 * shares.sum(axis=1)):
                    moved[q] = min(moved[q], ripple_in_shares(window, amounts[q]))
                blur += moved
            totals = np.maximum(shares.sum(axis=1), TINY)
            blur, floor = np.minimum([blur, chance.floor * amounts], _HOPELESS * totals) / totals
            # An error in the event's chance scales all shares alike, and so their floors too.
            floor = floor * tightening + window.survey.shift / amounts
            if kind is Kind.ABOVE:
                shares += window.survey.risks.summary.beyond[self.book.rows]
            floored = (floor > _FLOOR_SHARE * rtol) & (floor >= blur)
            return Trial(shares, blur + floor, rtol, floored, x[at])

        return self._settle(x, (d,), attempt)

    def allocation(self, kind: Kind, x: FloatArray) -> Allocation:
        out, error = np.zeros((len(x), self.book.d)), np.zeros(len(x))
        lowest = x <= self.support[0] * (1 + SAME_AMOUNT)
        beyond = ~lowest & ((x < _NEAREST) | (x > _FARTHEST))
        if lowest.any():
            at_lowest = self._body.lowest_mass * self.book.lows[self.book.rows]
            out[lowest] = (
                at_lowest if kind is Kind.MASS else self.means()[self.book.rows] - at_lowest
            )
        groups = {Kind.ABOVE: ~lowest}
        if kind is Kind.MASS:
            on_atom = self.curve(Kind.MASS, x, self.rtol)[0] > 0
            groups = {Kind.MASS: ~lowest & on_atom, Kind.DENSITY: ~lowest & ~on_atom}
        for own, chosen in groups.items():
            out[chosen], error[chosen] = self._allocated(own, x[chosen].clip(_NEAREST, _FARTHEST))
        # Only a tail that is all or nothing there is known further on.
        inexact = (kind is Kind.MASS) | ((x > _FARTHEST) & out.any(axis=1))
        error[beyond & inexact] = math.inf
        return Allocation(out, error)

    @property
    def can_weigh(self) -> bool:
        return self._body.may_have_atoms

    def weighed(self, weighing: Weighing) -> Weighed:
        with self._lock:
            found, limit = weighed(self._windows, weighing)
            self.remedy = self._remedy_for(limit)
        return found

    def tail_shares(self, tail: FloatArray, var: FloatArray) -> Allocation:
        out, error = np.zeros((len(var), self.book.d)), np.zeros(len(var))
        (low, high), rows = self.support, self.book.rows
        lowest, highest = var <= low, var >= high
        if lowest.any():
            out[lowest] = self.means()[rows] - np.outer(1 - tail[lowest], self.book.lows[rows])
        if highest.any():
            out[highest] = np.outer(tail[highest], self.highs()[rows])
        inner = ~lowest & ~highest
        out[inner], error[inner] = self._allocated(Kind.ABOVE, var[inner], tail[inner])
        return Allocation(out, error)
