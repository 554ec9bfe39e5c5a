"""The loop that every query goes through: plan, evaluate, read, and refine until it is good enough.

A query is about several amounts at once, such as the quantiles at some levels. Those that one plan
covers are read from it together. Each then has a `Status`, which says what is to become of it.

    MET           it is done
    TRUNCATED     it waits for a refined plan
    OUTSIDE       it has moved to an amount that the plan does not cover, and waits for another
    IRREDUCIBLE   more terms would not help, so it goes on to the next region, if there is one
"""

import logging
import math
from typing import NamedTuple, Protocol

import numpy as np
from fastfgm_kernels.arrays import TINY, BoolArray, FloatArray, IntArray

from ...numerics.queries import Status
from .. import costs
from ..budget import current_allowance
from .cache import Expansions
from .errors.kinds import ErrorKind, Errors
from .evaluate import evaluate
from .expansion import Expansion
from .plan import Region
from .planner import Planner
from .problem import Problem
from .refine import Unmet, part_of_budget, refined
from .trace import Step

_logger = logging.getLogger("fastfgm")

_MOST_MOVES = 80  # Of one amount to another plan, which is enough to cross double precision.


class Answers(NamedTuple):
    """What one expansion makes of some of a query's arguments."""

    value: FloatArray
    errors: Errors
    allowed: FloatArray
    is_irreducible: BoolArray
    """Whether more terms would not help."""
    amounts: FloatArray
    """The amount that each is about. A quantile's is only known once it has been read."""
    reading: float = 0.0
    """The time that it took for each term, if that is far more than a quantile takes."""


class Query(Protocol):
    @property
    def name(self) -> str: ...

    @property
    def shape(self) -> tuple[int, ...]:
        """That of the value for one argument."""

    @property
    def uses_enumeration(self) -> bool:
        """Whether it gains from atoms that are enumerated near its amounts."""

    def read(self, expansion: Expansion, chosen: IntArray) -> Answers: ...


class Result(NamedTuple):
    """For each argument, the best answer that was found."""

    value: FloatArray
    errors: Errors
    statuses: IntArray
    trace: list[Step]

    @property
    def status(self) -> Status:
        """The one that says most about a miss."""
        return Status(self.statuses.max(initial=Status.MET))


class _Progress:
    """Where each of a query's arguments has got to."""

    def __init__(self, amounts: FloatArray, shape: tuple[int, ...], region: Region) -> None:
        count = len(amounts)
        self.amounts, self.regions = amounts.copy(), np.full(count, region)
        self.is_open, self.moves = np.ones(count, bool), np.zeros(count, np.int64)
        self.result = Result(
            np.zeros((count, *shape)), Errors.zeros(count), np.full(count, Status.IRREDUCIBLE), []
        )
        self.result.errors.by_kind[ErrorKind.TRUNCATION] = math.inf

    def record(self, chosen: IntArray, answers: Answers, statuses: IntArray) -> None:
        value, errors = self.result.value, self.result.errors
        is_better = answers.errors.total <= errors.by_kind[:, chosen].sum(axis=0)
        value[chosen[is_better]] = answers.value[is_better]
        errors.by_kind[:, chosen[is_better]] = answers.errors.by_kind[:, is_better]
        self.result.statuses[chosen], self.amounts[chosen] = statuses, answers.amounts
        self.moves[chosen] += statuses == Status.OUTSIDE
        self.is_open[chosen] = (statuses != Status.MET) & (self.moves[chosen] < _MOST_MOVES)

    def give_up(self, chosen: IntArray | int, status: Status) -> None:
        self.is_open[chosen], self.result.statuses[chosen] = False, status


class Solver:
    """It is not safe in threads, so its owner must hold a lock."""

    def __init__(self, problem: Problem, rtol: float, effort: float) -> None:
        self.problem, self.planner = problem, Planner(problem, rtol, effort)
        self.expansions = Expansions(problem.memory.earlier_series)

    def solve(self, query: Query, amounts: FloatArray, region: Region = Region.CLOSE) -> Result:
        """From these first amounts. The largest leads, since its plan covers the most others."""
        progress = _Progress(amounts, query.shape, region)
        while progress.is_open.any():
            lead = int(np.where(progress.is_open, progress.amounts, -math.inf).argmax())
            region = Region(progress.regions[lead])
            if (expansion := self._expansion_at(progress.amounts[lead], region)) is None:
                progress.give_up(lead, Status.IRREDUCIBLE)
                continue
            is_served = progress.is_open & (progress.regions == region)
            is_served &= expansion.plan.covers(progress.amounts)
            is_served[lead] = True
            self._refine(query, expansion, np.flatnonzero(is_served), progress)
        return progress.result

    def _refine(
        self, query: Query, expansion: Expansion, chosen: IntArray, progress: _Progress
    ) -> None:
        """Read and refine one expansion, until none of the chosen arguments is left on it."""
        may_close_in = progress.regions[chosen[0]] < expansion.plan.region
        while True:
            answers = query.read(expansion, chosen)
            statuses = _statuses(expansion, answers, progress.amounts[chosen])
            step = Step(query.name, expansion.plan, answers.errors, answers.allowed, statuses)
            progress.result.trace.append(step)
            _logger.debug("%s", step)
            progress.record(chosen, answers, statuses)
            self._send_on(progress, chosen, expansion.plan.region)
            if not (is_left := statuses == Status.TRUNCATED).any():
                return
            chosen, amounts = chosen[is_left], answers.amounts[is_left]
            # Only a long series is worth planning another for, or one that may grow no further.
            is_long = expansion.plan.terms >= costs.SURE_TERMS
            if may_close_in and is_long and self._closes_in(expansion, float(amounts.max())):
                return
            with np.errstate(over="ignore"):
                excesses = answers.errors.by_kind / np.maximum(answers.allowed, TINY)
            how = Errors(excesses[:, is_left]), query.uses_enumeration, answers.reading
            plan = refined(self.problem, expansion, Unmet(amounts, *how))
            if isinstance(plan, Status):
                may_close_in &= plan is Status.OVER_BUDGET and not is_long
                if not (may_close_in and self._closes_in(expansion, float(amounts.max()))):
                    progress.give_up(chosen, plan)
                return
            if (allowance := current_allowance()) and plan.terms > costs.SURE_TERMS:
                allowance.left -= part_of_budget(plan, expansion.pilot, plan.terms, answers.reading)
            expansion = self.expansions.replace(expansion, evaluate(self.problem, plan, expansion))

    def _send_on(self, progress: _Progress, chosen: IntArray, region: Region) -> None:
        """Give the next region to those that must leave a plan of this one."""
        statuses = progress.result.statuses[chosen]
        for k in chosen[(statuses == Status.OUTSIDE) | (statuses == Status.IRREDUCIBLE)].tolist():
            has_moved = progress.result.statuses[k] == Status.OUTSIDE
            if region is Region.CLOSE:
                progress.regions[k] = Region.BODY
            elif region is Region.BODY and has_moved:
                continue
            elif region is Region.BODY or has_moved:
                progress.regions[k] = self.planner.tail_region(progress.amounts[k])
            elif region is Region.LONG_PERIOD:
                progress.regions[k] = Region.RIGHT_TAIL
            else:
                progress.give_up(k, Status.IRREDUCIBLE)

    def _expansion_at(self, x: float, region: Region) -> Expansion | None:
        """One that was kept, or else a new one. A close one is made only by `_closes_in`."""
        if kept := self.expansions.find(x, region):
            return kept
        if region is Region.CLOSE:
            return self._expansion_at(x, Region.BODY)
        self.expansions.make_room()
        plan = self.planner.first_plan(x, region)
        return None if plan is None else self.expansions.add(evaluate(self.problem, plan))

    def _closes_in(self, wide: Expansion, x: float) -> bool:
        """Whether x now has a close plan."""
        if wide.plan.is_exact:
            return False
        if self.expansions.find(x, Region.CLOSE):
            return True
        if plan := self.planner.close_plan(wide, x):
            self.expansions.make_room()
            self.expansions.add(evaluate(self.problem, plan))
        return plan is not None


def _statuses(expansion: Expansion, answers: Answers, earlier_amounts: FloatArray) -> IntArray:
    """Each line overrules those before it."""
    statuses = np.where(answers.is_irreducible, Status.IRREDUCIBLE, Status.TRUNCATED)
    has_moved = answers.amounts != earlier_amounts
    statuses[has_moved & ~expansion.plan.covers(answers.amounts)] = Status.OUTSIDE
    statuses[answers.errors.total <= answers.allowed] = Status.MET
    return statuses
