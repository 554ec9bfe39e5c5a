"""The law of a sum that can be negative, by truncating its risks' left tails.

The methods take only risks of 0 or more. So each risk X is replaced by max(X - c, 0) for a
truncation point c (see `truncation`), any method sums those, and Σ c is added back. The error of
truncation is estimated for each query. If it is too large, the query is asked again at a later
*stage*, whose points lie deeper.
"""

import copy
import math
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np
from fastfgm_kernels.arrays import TINY, BoolArray, FloatArray
from fastfgm_kernels.lazy import cached_property

from ..copulas.conditioning import MIN_AND_MAX, Conditioning
from ..copulas.state_law import StateLaw
from ..dispatch import Dispatcher
from ..errors import InputError, collected_warnings
from ..families.records import AtomList, Noise, SecondMoments
from ..numerics.queries import (
    Allocation,
    DistortionRange,
    DistortionShares,
    Estimate,
    Kind,
    Standalone,
    Status,
)
from ..numerics.tolerances import SAME_AMOUNT, VANISHING
from .book import Book
from .discretization import moments
from .law import Law, Sizes, Slack
from .responses import Question, Responses
from .truncation import Scales, Truncation

Solver: TypeAlias = Callable[[Book, StateLaw, Dispatcher], Law]

_MOST_STAGES = 16  # The last stage truncates a billion times as far down as the first.
# Truncation may use this part of a query's tolerance, or of its method's own error if that is
# larger.
_TRUNCATION_SHARE = 0.01
_PREMIUM_SHARE = 0.2  # Of the tolerance of some shares, for the premium that gives their chance.
_ROUGH = 0.5  # A probability that only enters an error estimate needs no finer relative tolerance.
# Under a truncation point, a risk lies on average within this many times that point's depth, for
# any tail index down to 1.25.
_LEVER = 4.0
_UNSEEN = 1e-11  # Of the variance. A cut that takes less from it is under the error of the rules.


class _Attempt(NamedTuple):
    """What one stage made of some queries."""

    amounts: FloatArray
    doubts: FloatArray
    """The chance that truncation puts the sum above each amount."""
    allowed: FloatArray
    status: Status


class _Stage(NamedTuple):
    truncation: Truncation
    law: Law

    def raised(self, x: FloatArray) -> FloatArray:
        """As amounts of the truncated sum. Round-off must not move its two ends."""
        amounts, high = x - self.truncation.total, self.law.support[1]
        amounts = np.where(np.abs(amounts - high) <= self.law.origin.round_off, high, amounts)
        return np.where(np.abs(amounts) <= SAME_AMOUNT * -self.truncation.total, 0.0, amounts)

    def lowered(self, x: FloatArray) -> FloatArray:
        """The way back. Round-off must not move 0."""
        amounts = x + self.truncation.total
        return np.where(np.abs(amounts) <= SAME_AMOUNT * -self.truncation.total, 0.0, amounts)

    @property
    def lever(self) -> float:
        """By about how much the sum is too high, where truncation has moved it."""
        return _LEVER * self.truncation.deepest or 1.0

    def shares(
        self, kind: Kind, x: FloatArray, tails: FloatArray | None
    ) -> tuple[Allocation, FloatArray]:
        """Those of the truncated risks, and the chance of their event.

        Most of each share is its truncation point times that chance. So the chance is read from the
        shares' own total where it can be, and its error then cancels when the points are taken off.
        """
        law, raised = self.law, self.raised(x)
        shares = Allocation(np.zeros((len(x), law.book.d)), np.zeros(len(x)))
        if tails is not None:
            shares = law.tail_shares(tails, raised.clip(0))
        elif (inside := raised >= law.support[0] if kind is Kind.ABOVE else raised > 0).any():
            shares.shares[inside], shares.error[inside], status = law.allocation(
                kind, raised[inside]
            )
            shares = shares._replace(status=status)
        if kind is Kind.ABOVE and tails is None and not inside.all():
            shares.shares[~inside] = law.means()[law.book.rows]
        chance = shares.shares.sum(axis=1)
        is_read = raised > (law.origin.unit if kind is Kind.ABOVE else 0)
        is_read &= (chance < math.inf) & (raised >= law.support[0])
        if kind is Kind.ABOVE and is_read.any():
            # The premium need be right only beside the total of the shares as the user sees them.
            totals = chance * np.maximum(np.abs(x), law.origin.unit) / raised.clip(law.origin.unit)
            slack = _PREMIUM_SHARE * law.target * totals[is_read]
            chance[is_read] -= law.curve(Kind.EXCESS, raised[is_read], law.target, slack).value
        chance[is_read] /= raised[is_read]
        if tails is not None:
            chance[~is_read] = tails[~is_read]
        elif not is_read.all():
            chance[~is_read] = law.curve(kind, raised[~is_read], law.target).value
        return shares, chance

    def doubt(self, x: FloatArray, allowed: FloatArray) -> FloatArray:
        """About the chance that truncation puts the sum above x, worked out as far as need be.

        One risk's value can make an event of the others up to `lift` times as likely.
        """
        truncation, lift = self.truncation, self.law.contraction.conditioning.greatest_lift
        if not truncation.is_cut.any():
            return np.zeros(len(x))
        made_up: FloatArray = np.ones(len(x))
        raised = self.raised(x) + truncation.depth
        if (
            truncation.is_cut.sum() == truncation.is_deep.sum()
            and raised.min() >= self.law.support[1]
        ):
            return np.zeros(len(x))
        # A random sum's tail is needed only roughly, so its warnings are dropped.
        with collected_warnings():
            light, deep = (
                truncation.masses[~truncation.is_deep].sum(),
                truncation.masses[truncation.is_deep].sum(),
            )
        if (matters := deep > allowed).any() and lift < math.inf:
            slack = allowed[matters] / (4 * lift * deep)
            above = self.law.curve(Kind.ABOVE, raised[matters], _ROUGH, slack)
            made_up[matters] = np.minimum(2 * lift * (above.value + above.error), 1)
        return np.asarray(light + deep * made_up)


class SignedLaw(Law):
    def __init__(
        self,
        book: Book,
        state_law: StateLaw,
        dispatcher: Dispatcher,
        solve: Solver,
        span: float | None = None,
    ) -> None:
        """`span` is that on which `solve` discretizes, if it does."""
        if book.left_tail_index <= 1:
            raise InputError(
                "a risk's left tail is so heavy that its mean gain is infinite, and such a sum "
                "cannot be taken; cap the gain, as in Scaled(Layer(gain, limit=...), -1)"
            )
        super().__init__(book, state_law, dispatcher)
        self._solve, self._given_span, self._scales = solve, span, Scales.of(book)
        self._stages: dict[int, _Stage] = {}
        first = self._stage(0).law
        self.method, self.rtol = first.method, first.rtol
        self.span, self.note = first.span, first.note
        self.round_off, self.unit = first.round_off, self._scales.spread

    def _truncation(self, number: int) -> Truncation:
        truncation = Truncation(self.book, self._scales, number, self._given_span)
        if self.book.is_in_sweep:
            truncation.book = truncation.book.for_sweep()
        return truncation

    def _stage(self, number: int) -> _Stage:
        if number not in self._stages:
            key = Truncation, number, self._given_span
            truncation = self.book.shared(key, lambda: self._truncation(number))
            law = self._solve(truncation.book, self.state_law, self.dispatcher)
            # Only the first stage and the latest are kept, so that memory stays bounded.
            kept = {0: self._stages[0]} if number else {}
            self._stages = {**kept, number: _Stage(truncation, law)}
        return self._stages[number]

    def __getstate__(self) -> dict[str, object]:
        return {**vars(self), "_stages": {}}

    def loosened(self, rtol: float) -> "SignedLaw":
        loose, (truncation, law) = copy.copy(self), self._stage(0)
        loose._stages = {0: _Stage(truncation, law.loosened(rtol))}
        loose.rtol = loose._stage(0).law.rtol
        return loose

    def sizes(self) -> Sizes:
        return self._stage(0).law.sizes()

    @property
    def target(self) -> float:
        return self._stage(0).law.target

    @property
    def noise(self) -> Noise:
        return self._stage(0).law.noise

    @property
    def support(self) -> tuple[float, float]:
        if self._given_span is None:
            return self.book.support
        stage = self._stage(0)
        low, high = stage.lowered(np.array(stage.law.support)).tolist()
        return low if self.book.support[0] > -math.inf else -math.inf, high

    def highs(self) -> FloatArray:
        truncation, law = self._stage(0)
        return law.highs() + truncation.amounts

    def _moments(
        self, result: SecondMoments, means_only: bool, conditioning: Conditioning
    ) -> SecondMoments:
        """From those of the truncated risks. A cut row has its own, plus what discretizing adds."""
        truncation = self._stage(0).truncation
        result = SecondMoments(
            result.means + truncation.amounts, *(column.copy() for column in result[1:])
        )
        cut = np.flatnonzero(truncation.is_cut)
        pairs = zip(self.book.groups_of(cut), truncation.book.groups_of(cut), strict=True)
        for (rows, family), (_, truncated) in pairs:
            # The means in hundreds of states are dear, and a light tail's cut does not move them.
            if conditioning.has_rare_states and np.min(family.left_tail_index()) == math.inf:
                with collected_warnings():
                    lost = truncation.masses[rows] * (_LEVER * truncation.deepest) ** 2
                if lost.max() < _UNSEEN * self.unit**2:
                    continue
            true = moments.second_moments(family, means_only, conditioning)
            if self._given_span:
                before = moments.second_moments(truncated, means_only, conditioning)
                before.means[:] += truncation.amounts[rows]
                with np.errstate(invalid="ignore"):
                    moves = (
                        np.nan_to_num(a[rows] - b) for a, b in zip(result, before, strict=True)
                    )
                    true = SecondMoments(*map(np.add, true, moves))
            for whole, part in zip(result, true, strict=True):
                whole[rows] = part
        return result

    def means(self) -> FloatArray:
        return self._means.copy()

    @cached_property
    def _means(self) -> FloatArray:
        means = self._stage(0).law.means()
        nothing = np.zeros(len(means)), np.zeros((len(means), MIN_AND_MAX.states))
        return self._moments(SecondMoments(means, *nothing), True, MIN_AND_MAX).means

    def variance(self) -> float | None:
        truncation, law = self._stage(0)
        cuts = np.zeros(len(self.book.repeats))
        deep = np.flatnonzero(truncation.is_deep)
        pairs = zip(self.book.groups_of(deep), truncation.book.groups_of(deep), strict=True)
        for (rows, family), (_, truncated) in pairs:
            if family.traits.holds_compounds:
                return None
            # The two parts rise together, so their variances add to less than that of the whole.
            whole, kept = (
                moments.second_moments(one, False).variances for one in (family, truncated)
            )
            if np.isinf(whole).any():
                return None
            cuts[rows] = self.book.repeats[rows] * np.sqrt(np.abs(whole - kept))
        return law.variance_before(self.book, cuts)

    def second_moments(self, conditioning: Conditioning) -> SecondMoments:
        return self._moments(self._stage(0).law.second_moments(conditioning), False, conditioning)

    def atoms(self) -> AtomList | None:
        stage = self._stage(0)
        atoms = None if stage.truncation.is_deep.any() else stage.law.atoms()
        return atoms and AtomList(stage.lowered(atoms.amounts), atoms.masses)

    def standalone(self, level: float, var: float) -> Standalone | None:
        truncation, law = self._stage(0)
        if (raised := law.standalone(level, var - truncation.total)) is None:
            return None
        return Standalone(self.means(), *(values + truncation.amounts for values in raised[1:]))

    def _deepened(self, attempt: Callable[[_Stage, BoolArray], _Attempt], count: int) -> Status:
        """`attempt` answers the chosen queries with one stage's truncation points."""
        pending, worst, number = np.ones(count, bool), Status.MET, 0
        while pending.any() and number < _MOST_STAGES:
            amounts, doubts, allowed, status = attempt(self._stage(number), pending.copy())
            is_left = doubts > allowed
            pending[pending], worst, number = is_left, max(worst, status), number + 1
            while pending.any() and self._is_sure_to_fail(
                number, amounts[is_left], allowed[is_left]
            ):
                number += 1
        return worst

    def _is_sure_to_fail(self, number: int, amounts: FloatArray, allowed: FloatArray) -> bool:
        """Where the copula puts no bound on the lift, a stage's doubt is known with no sum."""
        if number >= _MOST_STAGES - 1 or self.contraction.conditioning.greatest_lift < math.inf:
            return False
        truncation = self._truncation(number)
        if amounts.max() + truncation.depth >= self.book.support[1]:
            return False
        with collected_warnings():
            return bool(truncation.masses.sum() > allowed.max())

    def curve(self, kind: Kind, x: FloatArray, rtol: float, atol: Slack = 0.0) -> Estimate:
        out, slack = Estimate(np.zeros(len(x)), np.zeros(len(x))), np.broadcast_to(atol, x.shape)

        def attempt(stage: _Stage, at: BoolArray) -> _Attempt:
            value, error, status = stage.law.curve(kind, stage.raised(x[at]), rtol, slack[at])
            wanted = np.maximum(rtol * value, slack[at])
            allowed = np.maximum(_TRUNCATION_SHARE * np.maximum(wanted, error), VANISHING)
            lever = {Kind.EXCESS: stage.lever, Kind.DENSITY: 1 / self.unit}.get(kind, 1.0)
            doubt = stage.doubt(x[at], allowed / lever)
            out.value[at], out.error[at] = value, error + lever * doubt
            return _Attempt(x[at], doubt, allowed / lever, status)

        return out._replace(status=self._deepened(attempt, len(x)))

    def quantile(self, side: Kind, p: FloatArray) -> Estimate:
        out = Estimate(np.zeros(len(p)), np.zeros(len(p)))

        def attempt(stage: _Stage, at: BoolArray) -> _Attempt:
            raised, error, status = stage.law.quantile(side, p[at])
            value, allowed = stage.lowered(raised), _TRUNCATION_SHARE * self.rtol * p[at]
            doubt = stage.doubt(value, allowed)
            out.value[at] = value
            out.error[at] = error + doubt / p[at] * np.maximum(np.abs(value), self.unit)
            return _Attempt(value, doubt, allowed, status)

        return out._replace(status=self._deepened(attempt, len(p)))

    def responses(self, question: Question) -> Responses | None:
        """The first stage whose truncation is unseen at VaR serves every change."""
        p, stages = np.array([1 - question.level]), list[_Stage]()
        is_upper = question.level > 0.5
        var = self.quantile(*((Kind.ABOVE, p) if is_upper else (Kind.BELOW, 1 - p))).value
        allowed = _TRUNCATION_SHARE * self.rtol * np.minimum(p, 1 - p)

        def attempt(stage: _Stage, _: BoolArray) -> _Attempt:
            stages[:] = [stage]
            return _Attempt(var, stage.doubt(var, allowed), allowed, Status.MET)

        self._deepened(attempt, 1)
        truncation, law = stages[0]
        return law.responses(question._replace(points=truncation.amounts, depth=truncation.depth))

    def takes(self, x: FloatArray) -> BoolArray:
        stage = self._stage(0)
        raised = stage.raised(x)
        is_under = (raised <= 0) & (x > self.support[0])
        return np.asarray(stage.law.takes(raised) | is_under)

    def allocation(self, kind: Kind, x: FloatArray) -> Allocation:
        return self._allocated(kind, x)[0]

    def conditional_means(self, x: FloatArray) -> Allocation:
        (shares, error, status), chance = self._allocated(Kind.MASS, x)
        is_known = chance > VANISHING
        means = shares / np.where(is_known, chance, 1.0)[:, None]
        return Allocation(means, np.where(is_known, error, math.inf), status)

    @property
    def has_distortion_shares(self) -> bool:
        """Only where no risk is cut at its truncation point, so that the points just move the
        shares.
        """
        truncation, law = self._stage(0)
        return law.has_distortion_shares and not truncation.is_cut.any()

    def distortion_shares(self, whole: DistortionRange) -> DistortionShares:
        stage = self._stage(0)
        low, far, high = stage.raised(np.array([whole.low, whole.far, whole.high])).tolist()
        raised = stage.law.distortion_shares(whole._replace(low=low, far=far, high=high))
        points = stage.truncation.amounts[self.book.rows]
        return raised._replace(shares=raised.shares + raised.chance * points)

    def tail_shares(self, tail: FloatArray, var: FloatArray) -> Allocation:
        (shares, error, status), chance = self._allocated(Kind.ABOVE, var, tail)
        ratio = tail / chance  # The chance was read from the shares, and must agree with the tail.
        return Allocation(shares * ratio[:, None], np.maximum(error, np.abs(ratio - 1) / 2), status)

    def _allocated(
        self, kind: Kind, x: FloatArray, tails: FloatArray | None = None
    ) -> tuple[Allocation, FloatArray]:
        """The shares of an event, and its chance. Given `tails`, x is their VaR."""
        out = Allocation(np.zeros((len(x), self.book.d)), np.zeros(len(x)))
        chances = np.zeros(len(x))
        is_density = kind is Kind.MASS and self.span is None and not self.book.is_discrete

        def attempt(stage: _Stage, at: BoolArray) -> _Attempt:
            (shares, error, status), chance = stage.shares(
                kind, x[at], None if tails is None else tails[at]
            )
            out.shares[at] = shares + np.outer(chance, stage.truncation.amounts[self.book.rows])
            chances[at] = chance
            size = np.maximum(np.abs(out.shares[at].sum(axis=1)), chance * self.unit).clip(TINY)
            lever = stage.lever / (self.unit if is_density else 1)
            allowed = np.maximum(_TRUNCATION_SHARE * self.rtol * size / lever, VANISHING)
            doubt = stage.doubt(x[at], allowed)
            with np.errstate(invalid="ignore", over="ignore"):
                magnified = np.fmax(shares.sum(axis=1) / size, 1)
                out.error[at] = error * magnified + lever * doubt / size
            return _Attempt(x[at], doubt, allowed, status)

        return out._replace(status=self._deepened(attempt, len(x))), chances
