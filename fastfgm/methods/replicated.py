"""The law of a sum under a copula whose states cannot be followed exactly.

Quasi-random states have an error that only independent scrambles can show. So each query is put to
the law of all scrambles together, which gives the answer, and to that of each alone, whose spread
gives its error. A regularized copula has a bias, which shows in how the answer moves if it is
weakened twice as much. The larger of the two is then made smaller, until the tolerance is met or
the work budget is spent.

Every query starts from the same points, so no answer depends on what was asked before.
"""

import copy
import math
import threading
from collections.abc import Callable, Sequence
from functools import cache, partial
from typing import NamedTuple, TypeAlias

import numpy as np
from fastfgm_kernels.arrays import TINY, BoolArray, FloatArray
from fastfgm_kernels.costs import SPLINE_FACTOR

from ..copulas.conditioning import Conditioning
from ..copulas.state_law import SCRAMBLES, Resolution, StateLaw
from ..dispatch import Dispatcher
from ..families.records import AtomList, Noise, SecondMoments
from ..numerics.queries import Allocation, Estimate, Kind, Standalone, Status
from . import costs
from .book import Book
from .law import Allowed, Law, Measure, Sizes, Slack
from .responses import Question, Responses

Solver: TypeAlias = Callable[[Book, StateLaw, Dispatcher, float], Law]
"""From a book, its resolved copula and a tolerance to a law."""

# The stated error is this many standard errors. With eight scrambles, Student's law puts the true
# error within it 99.7% of the time, which leaves room for stopping at the first small estimate.
_STANDARD_ERRORS = 4.5
_METHOD_SHARE = 0.2  # Of the tolerance, for the method that sums the risks given the states.
# The states keep their relative accuracy down to this tail. It is still 1e-4 in a tail of 1e-5.
_LEAST_PROBABILITY = 1e-4
_LEAST_DOUBLINGS = 1  # Of the points, from one stage to the next. Sobol points come in powers of 2.
# An estimate from eight scrambles is rough, so a stage aims this far under its target.
_MARGIN = 1.2
_CONVERGENCE = 0.7  # The error falls as about this power of the points, where 0.5 is pure chance.
# Of the tolerance, relative to a replicate's tail. The tails may well spread by more than this.
_TAIL_SLACK = 0.5
# Of the memory limit, for one stage's points. The earlier stages that are kept have as many again.
_POINTS_MEMORY_SHARE = 1 / 3
_KEPT_STAGES = 4  # A VaR, its TVaR and their shares seldom go through more.
_SPREAD_TAILS = 0.005, 0.5  # A risk's size is the distance between its quantiles at these tails.
_JUST_UNDER = 1e-9  # Relatively, this is past the slack within which any method sees an atom.
_FROZEN_TAILS = np.array([0.5, 0.01, 0.001])  # A law that is to be tabulated is judged at these.
_FROZEN_FAR_TAIL = np.array([1e-6])  # Its error here is taken as that of any thinner tail.


def sampling_error(values: Sequence[FloatArray]) -> FloatArray:
    """That of the mean of some replicates' values. Where all are the same infinity, it is 0."""
    with np.errstate(invalid="ignore"):
        errors = _STANDARD_ERRORS * np.std(values, axis=0, ddof=1) / math.sqrt(len(values))
    return np.where((np.array(values) == values[0]).all(axis=0), 0.0, errors)


def regularization_error(book: Book, value: FloatArray, if_weaker: FloatArray) -> FloatArray:
    """From the value under a copula whose residuals are twice as wide.

    For smooth risks the bias goes as the square of the width, and is a third of that difference.
    Atoms that coincide, and risks that cancel, make it go as the width itself.
    """
    is_smooth = not book.is_signed and not any(family.traits.has_atoms for family in book.families)
    with np.errstate(invalid="ignore"):
        return np.where(value == if_weaker, 0.0, np.abs(if_weaker - value) / (1 + is_smooth))


def risk_spreads(book: Book) -> FloatArray:
    """(d,): the rough size of each risk in the tail where capital is set."""
    high, middle = map(book.rough_quantiles, _SPREAD_TAILS)
    # The rough quantiles of a risk that seldom has a claim are those of the claim.
    chances = book.claims.clip(0, 1)
    spreads = (np.sqrt(chances) * (high - middle + (1 - chances) * np.abs(middle)))[book.rows]
    return spreads / spreads.max() if spreads.max() > 0 else np.ones(book.d)


def _excess(errors: FloatArray, allowed: FloatArray, counted: BoolArray) -> float:
    """The largest of those that are counted, as a multiple of what is allowed."""
    with np.errstate(over="ignore", invalid="ignore"):
        return float((errors / allowed).max(where=counted, initial=0.0))


class _NoProbeError(Exception):
    """The method of a stage has no probe at that level."""


class _Stage(NamedTuple):
    resolution: Resolution
    pooled: Law
    replicates: list[Law]
    weaker: Callable[[], Law] | None
    """It is made on demand, since a stage with too few points is left without it."""


class _Trial(NamedTuple):
    """A query's answer at one stage, with the errors that its method does not know of."""

    estimate: Estimate
    sampling: FloatArray
    bias: Callable[[], FloatArray]


class ReplicatedLaw(Law):
    def __init__(
        self,
        book: Book,
        state_law: StateLaw,
        dispatcher: Dispatcher,
        solve: Solver,
        rtol: float,
        effort: float = 1.0,
    ) -> None:
        super().__init__(book, state_law, dispatcher)
        self.rtol, self._effort, self._solve = rtol, effort, solve
        self._method_rtol = _METHOD_SHARE * rtol
        self._shared_book = book if book.is_in_sweep else book.for_sweep()
        self._stages: dict[tuple[int, float], _Stage] = {}
        self._lock = threading.RLock()
        resolution = Resolution.of(_METHOD_SHARE * rtol, _LEAST_PROBABILITY)
        self._first = self._stage(resolution._replace(spreads=risk_spreads(book)))
        self._latest = first = self._first.pooled
        self.method, self.span, self.unit = first.method, first.span, first.unit
        how = "quasi-random" if state_law.sampled_scores else "those of a slightly weaker copula"
        self.note = "; ".join(filter(None, [first.note, f"the copula's states are {how}"]))

    def __reduce__(self) -> tuple[object, ...]:
        problem = self.book, self.state_law, self.dispatcher
        return type(self), (*problem, self._solve, self.rtol, self._effort)

    def loosened(self, rtol: float) -> "ReplicatedLaw":
        loose = copy.copy(self)
        loose.rtol = max(rtol, self.rtol)
        return loose

    def __copy__(self) -> "ReplicatedLaw":
        """It has the same stages, which `__reduce__` would make again."""
        twin = object.__new__(type(self))
        vars(twin).update(vars(self))
        return twin

    def _stage(self, resolution: Resolution) -> _Stage:
        def solved(state_law: StateLaw) -> Law:
            return self._solve(self._shared_book, state_law, self.dispatcher, self._method_rtol)

        key = resolution.points, resolution.least_width
        if key not in self._stages:
            law, weaker = self.state_law.resolved(resolution), None
            scrambles = range(SCRAMBLES if law.sampled_scores else 0)
            if law.is_regularized:
                wider = resolution._replace(least_width=2 * resolution.least_width)
                weaker = cache(lambda: solved(self.state_law.resolved(wider)))
            stage = _Stage(
                resolution, solved(law), [solved(law.replicate(r)) for r in scrambles], weaker
            )
            self._stages = {**dict(list(self._stages.items())[1 - _KEPT_STAGES :]), key: stage}
        return self._stages[key]

    # Refining

    def _finer(self, stage: _Stage, sampling: float, bias: float) -> Resolution | Status:
        """Or why there is no finer stage. The errors are multiples of what is allowed."""
        resolution, pooled = stage.resolution, stage.pooled
        columns = max(pooled.sizes().frequencies or pooled.sizes().grid, 1)
        budget = self._effort * costs.REPLICATED_BUDGET / (costs.MULTIPLICATION * columns)
        work, states = pooled.contraction.form.work, pooled.contraction.conditioning.states
        if bias > sampling:  # Half the width takes twice the states, and twice the factors' nodes.
            most_states = costs.MOST_REGULARIZED_STATES * math.sqrt(self._effort)
            if 4 * work > budget or 2 * states > most_states:
                return Status.OVER_BUDGET
            return resolution._replace(least_width=resolution.least_width / 2)
        means = SCRAMBLES * resolution.points * self.state_law.sampled_scores
        mean_work = SPLINE_FACTOR + costs.POINT_DRAW / (costs.MULTIPLICATION * columns)
        # The replicates together take as long again as the pooled law.
        affordable = (budget / 2 - work) / (mean_work * means) + 1
        room = _POINTS_MEMORY_SHARE * self.dispatcher.settings.memory_limit
        fitting = room / (costs.POINT_BYTES * means)
        if (most := min(affordable, fitting)) < 2**_LEAST_DOUBLINGS:
            return Status.OVER_BUDGET if affordable < fitting else Status.OUT_OF_MEMORY
        needed = math.log2(max(_MARGIN * min(sampling, most), 1)) / _CONVERGENCE
        doublings = min(max(math.ceil(needed), _LEAST_DOUBLINGS), math.floor(math.log2(most)))
        return resolution._replace(points=resolution.points * 2**doublings)

    def _refined(
        self, trial: Callable[[_Stage], _Trial], allowed: Allowed
    ) -> tuple[Estimate, _Stage]:
        with self._lock:
            stage = self._first
            while True:
                (value, error, status), sampling, find_bias = trial(stage)
                self._latest, most = stage.pooled, np.maximum(allowed(value), TINY)
                is_in_reach = np.broadcast_to(error < most, value.shape)
                of_sampling = _excess(sampling, most, is_in_reach)
                # The bias costs another law, and is of no use while more points are surely needed.
                finer = self._finer(stage, of_sampling, 0.0) if of_sampling > 1 else Status.MET
                if isinstance(finer, Status):
                    bias = find_bias()
                    total = error + sampling + bias
                    if (total <= most)[is_in_reach].all():
                        return Estimate(value, total, status), stage
                    finer = self._finer(stage, of_sampling, _excess(bias, most, is_in_reach))
                    if isinstance(finer, Status):
                        return Estimate(value, total, finer), stage
                stage = self._stage(finer)

    def _bias(self, stage: _Stage, value: FloatArray, measure: Measure) -> FloatArray:
        if stage.weaker is None:
            return np.zeros(value.shape)
        return regularization_error(self.book, value, measure(stage.weaker()).value)

    def _trial(self, stage: _Stage, measure: Measure) -> _Trial:
        estimate, each = measure(stage.pooled), [measure(law).value for law in stage.replicates]
        sampling = sampling_error(each) if each else np.zeros(estimate.value.shape)
        return _Trial(estimate, sampling, partial(self._bias, stage, estimate.value, measure))

    def settled(self, measure: Measure, allowed: Allowed) -> Estimate:
        return self._refined(lambda stage: self._trial(stage, measure), allowed)[0]

    # Queries

    def curve(self, kind: Kind, x: FloatArray, rtol: float, atol: Slack = 0.0) -> Estimate:
        return self.settled(
            lambda law: law.curve(kind, x, _METHOD_SHARE * rtol, _METHOD_SHARE * atol),
            lambda value: np.maximum(rtol * np.abs(value), atol),
        )

    def _quantile_trial(self, stage: _Stage, side: Kind, p: FloatArray) -> _Trial:
        """The replicates' quantiles could all be on one atom, so their tails are compared."""
        pooled, estimate = stage.pooled, stage.pooled.quantile(side, p)
        sampling: FloatArray = np.zeros(len(p))
        if stage.replicates:
            x = estimate.value
            x = np.append(x, x - _JUST_UNDER * np.maximum(np.abs(x), self.unit))
            slack = _TAIL_SLACK * self.rtol * np.append(p, p)
            tails = [law.curve(side, x, pooled.rtol, slack).value for law in stage.replicates]
            doubt = sampling_error(tails).reshape(2, -1).max(axis=0)
            near = np.append(p - np.minimum(doubt, p / 2), p + np.minimum(doubt, p / 2))
            moves = np.abs(pooled.quantile(side, near).value.reshape(2, -1) - estimate.value)
            sampling = moves.max(axis=0) * np.maximum(2 * doubt / p, 1)
        bias = partial(self._bias, stage, estimate.value, lambda law: law.quantile(side, p))
        return _Trial(estimate, sampling, bias)

    def _allowed_in_amounts(self, value: FloatArray) -> FloatArray:
        return self.rtol * np.maximum(np.abs(value), self.unit)

    def quantile(self, side: Kind, p: FloatArray) -> Estimate:
        def trial(stage: _Stage) -> _Trial:
            return self._quantile_trial(stage, side, p)

        return self._refined(trial, self._allowed_in_amounts)[0]

    def _shares(
        self, of_law: Callable[[Law], Allocation], chances: FloatArray | float
    ) -> Allocation:
        """An error is relative to the shares' total, or to `unit` times their event's chance."""

        def sizes(shares: FloatArray) -> FloatArray:
            totals = np.abs(np.where(np.isfinite(shares), shares, 0).sum(axis=1))
            return np.asarray(np.maximum(totals, self.unit * chances).clip(TINY)[:, None])

        def measure(law: Law) -> Estimate:
            shares, error, status = of_law(law)
            return Estimate(shares, error[:, None] * sizes(shares), status)

        shares, errors, status = self.settled(measure, lambda value: self.rtol * sizes(value))
        return Allocation(shares, (errors / sizes(shares)).max(axis=1), status)

    def allocation(self, kind: Kind, x: FloatArray) -> Allocation:
        return self._shares(lambda law: law.allocation(kind, x), 0.0)

    def conditional_means(self, x: FloatArray) -> Allocation:
        return self._shares(lambda law: law.conditional_means(x), 1.0)

    def tail_shares(self, tail: FloatArray, var: FloatArray) -> Allocation:
        """Each law takes the tail above its own VaR."""

        def of_law(law: Law) -> Allocation:
            side, p = (Kind.ABOVE, tail) if tail.max() <= 0.5 else (Kind.BELOW, 1 - tail)
            return law.tail_shares(tail, law.quantile(side, p).value)

        return self._shares(of_law, tail)

    def responses(self, question: Question) -> Responses | None:
        """The replicates are all read on the pooled law's series, and their mean is the answer."""

        def trial(stage: _Stage) -> _Trial:
            replicates = [law.state_law for law in stage.replicates]
            if (found := stage.pooled.responses(question._replace(replicates=replicates))) is None:
                raise _NoProbeError
            value, is_sampled = found.values.mean(axis=0), len(found.values) > 1
            sampling = sampling_error(list(found.values)) if is_sampled else np.zeros(len(value))

            def bias() -> FloatArray:
                if stage.weaker is None or (weaker := stage.weaker().responses(question)) is None:
                    return np.zeros(len(value))
                return regularization_error(self.book, value, weaker.values[0])

            return _Trial(Estimate(value, found.errors), sampling, bias)

        try:
            (value, error, _), _ = self._refined(trial, question.allowed)
        except _NoProbeError:
            return None
        return Responses(value[None], np.where(np.isnan(error), math.inf, error))

    def frozen(self) -> tuple[Law, Noise]:
        """One law that meets the tolerance at the usual levels, and the error that it omits."""

        def trial(stage: _Stage) -> _Trial:
            return self._quantile_trial(stage, Kind.ABOVE, _FROZEN_TAILS)

        (amounts, errors, _), stage = self._refined(trial, self._allowed_in_amounts)
        amounts = np.append(amounts, stage.pooled.quantile(Kind.ABOVE, _FROZEN_FAR_TAIL).value)
        tails = self._trial(stage, lambda law: law.curve(Kind.ABOVE, amounts, law.rtol))
        of_tails = tails.estimate.error + tails.sampling + tails.bias()
        in_amounts = errors / np.maximum(np.abs(amounts[:-1]), self.unit).clip(TINY)
        relative = float((of_tails[:-1] / _FROZEN_TAILS).max())
        return stage.pooled, Noise(relative, float(of_tails[-1]), float(in_amounts.max()))

    # What does not depend on the points

    @property
    def coarsest(self) -> Law:
        return self._first.pooled

    def sizes(self) -> Sizes:
        return self._latest.sizes()

    def atoms(self) -> AtomList | None:
        return None

    def standalone(self, level: float, var: float) -> Standalone | None:
        return self._first.pooled.standalone(level, var)

    def takes(self, x: FloatArray) -> BoolArray:
        return self._first.pooled.takes(x)

    @property
    def noise(self) -> Noise:
        return self._first.pooled.noise

    @property
    def support(self) -> tuple[float, float]:
        return self._first.pooled.support

    def highs(self) -> FloatArray:
        return self._first.pooled.highs()

    def means(self) -> FloatArray:
        return self._first.pooled.means()

    def second_moments(self, conditioning: Conditioning) -> SecondMoments:
        return self._first.pooled.second_moments(conditioning)
