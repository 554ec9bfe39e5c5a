"""The law of a sum by inversion.

It answers at the ends of the support and beyond them by itself, and gives the rest to the `Solver`.
"""

import math
import threading
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
from fastfgm_kernels.arrays import BoolArray, FloatArray
from fastfgm_kernels.lazy import cached_property
from fastfgm_kernels.threads import serial_blas

from ...copulas.conditioning import Conditioning
from ...copulas.state_law import StateLaw
from ...dispatch import Dispatcher
from ...errors import InputError
from ...families.records import AtomList, Noise, SecondMoments, Smoothing
from ...families.smoothed import SmoothedTail
from ...numerics.queries import (
    Allocation,
    DistortionRange,
    DistortionShares,
    Estimate,
    Kind,
    Status,
)
from ...numerics.tolerances import DEFAULT_RTOL, SAME_AMOUNT, VANISHING
from .. import costs
from ..book import Book
from ..law import Law, Method, Sizes, Slack
from ..responses import Question, Responses
from .pilot import Pilot
from .planner import BODY_TAIL
from .problem import Problem
from .queries.curves import CurveQuery
from .queries.distortion import distortion_shares
from .queries.quantiles import FARTHEST, LEAST_ERROR, QuantileQuery
from .queries.shares import SharesQuery
from .queries.smoothing import LAST_TAIL, smoothed_tail
from .responses.probe import probe_at
from .rows.book_transforms import uncapped
from .solve import Query, Result, Solver

_NEAREST = 1 / FARTHEST  # Frequencies go as one over the amount, so they set this limit.
_FAINT_ATOM = 1e-7  # Times rtol. An atom is found to within this, however light it is.
_LEVEL_ULP = 2e-16  # Taking a level from 1 can lose this much.
_FIRST_STEP = 1e-10  # Of the spread. That is near enough to the lowest sum for the density's limit.
_ROUGH = 0.05  # The relative tolerance of a quantile that only sets a range.
_FLAT_DENSITY = 0.01  # A density that changes less over a decade there has a finite limit above 0.


class InversionLaw(Law):
    method = Method.INVERSION

    def __init__(
        self,
        book: Book,
        state_law: StateLaw,
        dispatcher: Dispatcher,
        rtol: float,
        effort: float = 1.0,
        note: str = "",
    ) -> None:
        super().__init__(book, state_law, dispatcher)
        self.rtol, self.effort, self.note = rtol, effort, note
        self._solver = Solver(Problem(book, self.contraction, dispatcher), rtol, effort)
        self._lock = threading.RLock()

    def __reduce__(self) -> tuple[object, ...]:
        """The expansions are made again on demand."""
        problem = self.book, self.state_law, self.dispatcher
        return type(self), (*problem, self.rtol, self.effort, self.note)

    def loosened(self, rtol: float) -> "InversionLaw":
        loose = InversionLaw(self.book, self.state_law, self.dispatcher, max(rtol, self.rtol))
        loose.effort, loose._solver, loose._lock = self.effort, self._solver, self._lock
        return loose

    def sizes(self) -> Sizes:
        terms = self._solver.expansions.latest_terms
        return Sizes(grid=2 * terms, frequencies=terms)

    @contextmanager
    def _working(self) -> Iterator[None]:
        """The solver is not safe in threads.

        One long dot product would also wake BLAS's own threads, which then spin for a tenth of a
        second on the cores that ours need.
        """
        with self._lock, serial_blas():
            yield

    def solve(self, query: Query, amounts: FloatArray) -> Result:
        with self._working():
            return self._solver.solve(query, amounts)

    @property
    def _pilot(self) -> Pilot:
        with self._working():
            return self._solver.planner.body_pilot()

    @cached_property
    def _unpooled(self) -> Pilot:
        with self._working():
            problem = self._solver.problem
            pilot = problem.unpooled(self._pilot)
            if pilot.has_rough_lattices:
                return problem.pilot(pilot.quadrature.without_moments())
            return pilot

    # Moments

    def means(self) -> FloatArray:
        """In closed form where there is one, and otherwise from the rules."""
        out = np.empty(len(self.book.repeats))
        for rows, family in self.book.groups:
            if family.without_lone_totals().traits.has_quick_mean:
                out[rows] = family.means()
            else:
                moments = self._pilot.risks.moments
                out[rows] = moments.means[rows] + moments.cut_off_means[rows]
        return out

    def variance(self) -> float | None:
        with self._working():
            return self._pilot.variance(self.book) if self._solver.problem.choice.state else None

    def variance_before(self, uncut: Book, cuts: FloatArray) -> float | None:
        """A row that is not small brings its own moments, so it is taken as it was."""
        with self._working():
            small = self._pilot.small if self._solver.problem.choice.state else None
            if small is None or (variance := self._pilot.variance(uncut)) is None:
                return None
        in_doubt = 2 * cuts.sum(where=small.is_small)
        return variance if in_doubt <= DEFAULT_RTOL * math.sqrt(variance) else None

    def second_moments(self, conditioning: Conditioning) -> SecondMoments:
        risks = self._unpooled.risks
        means, gaps = risks.moments.means + risks.moments.cut_off_means, risks.moments.state_gaps
        if conditioning.has_rare_states:
            gaps = self.book.fact(
                (InversionLaw, conditioning), lambda: self._uncapped_gaps(conditioning)
            )
        return SecondMoments(means, risks.variances, gaps)

    def _uncapped_gaps(self, conditioning: Conditioning) -> FloatArray:
        risks = uncapped(self.book, conditioning, self._unpooled.quadrature, self.dispatcher)
        return conditioning.centred(risks.moments.state_gaps)

    @property
    def noise(self) -> Noise:
        """That of the copula's states is in its own estimates."""
        return self.book.noise

    # Values at amounts

    def curve(self, kind: Kind, x: FloatArray, rtol: float, atol: Slack = 0.0) -> Estimate:
        low, high = self.support
        value, error = self._at_ends(kind, x), np.zeros(len(x))
        inside = (x > low * (1 + SAME_AMOUNT)) & (x < high * (1 - SAME_AMOUNT))
        if kind is Kind.MASS:
            inside |= np.isclose(x, high, SAME_AMOUNT, 0) & (high > low)
            inside &= self._pilot.may_have_atoms
            atol = np.maximum(atol, _FAINT_ATOM * rtol)
        if kind is Kind.DENSITY:
            if self.book.is_discrete:
                raise InputError("this sum is discrete, so it has no pdf; use pmf")
            if (x == low).any():
                value[x == low], error[x == low] = self._first_density(rtol)
        amounts = x[inside].clip(_NEAREST, FARTHEST)
        slack = np.maximum((atol + np.zeros(len(x)))[inside], VANISHING)
        result = self.solve(CurveQuery(kind, amounts, rtol, slack), amounts)
        value[inside], error[inside] = result.value, result.errors.total

        # An amount that was clipped may have any value from there to that at the support's end.
        if kind in (Kind.ABOVE, Kind.EXCESS, Kind.DENSITY):
            error += np.where(x > FARTHEST, value, 0.0)
        if (is_nearer := inside & (x < _NEAREST)).any() and kind is not Kind.EXCESS:
            error[is_nearer] += np.abs(value - self._at_ends(kind, np.full(len(x), low)))[is_nearer]

        # A value that cannot be told from 0, or a probability from 1, is given as just that.
        if kind in (Kind.BELOW, Kind.ABOVE):
            value = np.where(1 - value < error / 2, 1.0, value)
        is_unseen = ~(value > error / 2)
        if kind is Kind.MASS:
            error[is_unseen & (error <= atol)] = 0.0
        else:
            error = np.maximum(error, -value)
        return Estimate(np.where(is_unseen, 0.0, value), error, result.status)

    def _at_ends(self, kind: Kind, x: FloatArray) -> FloatArray:
        """Values at the ends of the support and beyond them."""
        low, high = self.support
        is_lowest = np.abs(x - low) <= SAME_AMOUNT * low
        if kind is Kind.EXCESS:
            under = is_lowest | (x < low)
            return np.where(under, self.book.total(self.means()) - x, 0.0) if under.any() else 0 * x
        if kind is Kind.DENSITY:
            return np.zeros(len(x))
        mass = is_lowest * (self._unpooled.lowest_mass if is_lowest.any() else 0.0)
        below = np.where(x >= high * (1 - SAME_AMOUNT), 1.0, mass)
        return mass if kind is Kind.MASS else below if kind is Kind.BELOW else 1 - below

    def _first_density(self, rtol: float) -> tuple[float, float]:
        """The limit at the lowest sum, near which the density goes as a power of the distance."""
        low = self.support[0]
        step = _FIRST_STEP * max(self._solver.problem.scales.spread, 10 * low)
        (near, far), error, _ = self.curve(Kind.DENSITY, low + step * np.array([1, 10]), rtol)
        if abs(near - far) > _FLAT_DENSITY * near or not near:
            return (math.inf if near > far else 0.0), 0.0
        return near, error[0] + abs(near - far) / 4

    def quantile(self, side: Kind, p: FloatArray) -> Estimate:
        low, high = self.support
        value, error = np.full(len(p), low), np.zeros(len(p))
        inside = _is_past(self._pilot.bound_on_lowest_mass(), side, p)
        if not inside.all():
            inside = _is_past(self._unpooled.lowest_mass, side, p)
        if high == low or not inside.any():
            return Estimate(value, error)
        with self._working():
            guess = self._solver.planner.guess(side, float(p[inside].min()))
        query = QuantileQuery(self.book, side, p[inside], self.rtol)
        result = self.solve(query, np.full(inside.sum(), guess))
        value[inside], error[inside] = result.value, result.errors.total
        return Estimate(
            value.clip(low, high), np.where(error > LEAST_ERROR, error, 0.0), result.status
        )

    def smoothed_tail(self, need: Smoothing) -> SmoothedTail | None:
        tails = np.array([BODY_TAIL / 10, LAST_TAIL])
        usual, last = self.loosened(_ROUGH).quantile(Kind.ABOVE, tails).value
        low, high = self.support
        if not low < last < FARTHEST:
            return None
        # An atom at the top is dear to find, and is worth it only if a usual level may reach it.
        ends = np.array([low, high] if usual * (1 + _ROUGH) >= high else [low])
        masses = self.curve(Kind.MASS, ends, self.rtol).value
        with self._working():
            atoms = AtomList(ends[masses > 0], masses[masses > 0])
            return smoothed_tail(self._smoothing_solver, need, last, atoms)

    @cached_property
    def _smoothing_solver(self) -> Solver:
        """It has plans of its own, since those of other queries would not meet end to end."""
        return Solver(self._solver.problem, self.rtol, self.effort)

    # Shares

    def takes(self, x: FloatArray) -> BoolArray:
        may_take: BoolArray = super().takes(x)
        in_doubt = np.isfinite(x) & (np.isin(x, self.support) | (may_take & self.book.is_discrete))
        may_take[in_doubt] = self.curve(Kind.MASS, x[in_doubt], self.rtol).value > 0
        return may_take

    def _fill_shares(self, out: Allocation, chosen: BoolArray, query: SharesQuery) -> Status:
        """Put the query's shares and errors in the chosen rows of `out`."""
        count, d = len(query.x), self.book.d
        self.dispatcher.settings.reserve(
            (costs.SHARE_BYTES * count + costs.SHARING_BYTES) * d,
            f"an allocation of {count:,} × {d:,}",
            "ask for fewer amounts at once",
        )
        result = self.solve(query, query.x)
        out.shares[chosen], out.error[chosen] = result.value, result.errors.total
        return result.status

    def allocation(self, kind: Kind, x: FloatArray) -> Allocation:
        book, out = self.book, Allocation(np.zeros((len(x), self.book.d)), np.zeros(len(x)))
        if (is_lowest := x <= self.support[0] * (1 + SAME_AMOUNT)).any():
            at_lowest = self._unpooled.lowest_mass * book.lows[book.rows]
            above_lowest = 0.0 if kind is Kind.MASS else self.means()[book.rows] - at_lowest
            out.shares[is_lowest] = at_lowest if kind is Kind.MASS else above_lowest
        groups, status = {Kind.ABOVE: ~is_lowest}, Status.MET
        if kind is Kind.MASS:
            is_atom = self.curve(Kind.MASS, x, self.rtol).value > 0
            groups = {Kind.MASS: ~is_lowest & is_atom, Kind.DENSITY: ~is_lowest & ~is_atom}
        for event, chosen in groups.items():
            query = SharesQuery(book, event, x[chosen].clip(_NEAREST, FARTHEST), self.rtol)
            status = max(status, self._fill_shares(out, chosen, query))
        # At an amount that was clipped, only a tail that is all or nothing is known.
        is_clipped = ~is_lowest & ((x < _NEAREST) | (x > FARTHEST))
        is_unknown = (kind is Kind.MASS) | ((x > FARTHEST) & out.shares.any(axis=1))
        out.error[is_clipped & is_unknown] = math.inf
        return out._replace(status=status)

    def tail_shares(self, tail: FloatArray, var: FloatArray) -> Allocation:
        book, out = self.book, Allocation(np.zeros((len(var), self.book.d)), np.zeros(len(var)))
        is_lowest, is_highest = var <= self.support[0], var >= self.support[1]
        if is_lowest.any():
            under = np.outer(1 - tail[is_lowest], book.lows[book.rows])
            out.shares[is_lowest] = self.means()[book.rows] - under
        if is_highest.any():
            out.shares[is_highest] = np.outer(tail[is_highest], self.highs()[book.rows])
        inside = ~is_lowest & ~is_highest
        query = SharesQuery(book, Kind.ABOVE, var[inside], self.rtol, tail[inside])
        return out._replace(status=self._fill_shares(out, inside, query))

    def responses(self, question: Question) -> Responses | None:
        level = np.array([question.level])
        side, p = (Kind.ABOVE, 1 - level) if question.level > 0.5 else (Kind.BELOW, level)
        (var,), (low, high) = self.quantile(side, p).value, self.support
        if not max(low, _NEAREST) < var < min(high, FARTHEST):
            return None
        with self._working(), np.errstate(all="ignore"):
            probe = probe_at(self._solver, float(var), question)
            return None if probe is None else question.ask(probe)

    @property
    def has_distortion_shares(self) -> bool:
        return self._pilot.may_have_atoms

    def distortion_shares(self, whole: DistortionRange) -> DistortionShares:
        with self._working():
            return distortion_shares(self._solver, whole)


def _is_past(lowest_mass: float, side: Kind, p: FloatArray) -> BoolArray:
    """Whether each quantile lies above the lowest sum, if that has such a mass."""
    if side is Kind.BELOW:
        return lowest_mass < p * (1 - SAME_AMOUNT)
    return 1 - lowest_mass > p + _LEVEL_ULP
