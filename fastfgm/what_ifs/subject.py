"""A portfolio as the subject of what-ifs, and the two ways of asking about it."""

import math
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from fastfgm_kernels.arrays import FloatArray

from .. import progress
from ..copulas.base import Copula, state_law_of
from ..copulas.state_law import StateLaw
from ..dispatch import Dispatcher
from ..errors import collected_warnings
from ..families.response import Response
from ..methods import costs
from ..methods.book import Book
from ..methods.choose import SumOptions, solve
from ..methods.law import Law, Method
from ..methods.responses import Probe, Question, Responses
from ..numerics.tolerances import APPROXIMATE_RTOL, DEFAULT_RTOL, WHAT_IF_RTOL
from ..results.members import Risks
from ..results.queries import Queries
from ..results.segments import NO_LABELS
from ..results.sides.law import side_of
from ..results.what_ifs import Target
from ..risks.inputs import Inputs

# Over `rtol`, under approximate states. An error of rtol in VaR is about a tenth of this in the
# tail, and the part of that tail that one input moves is far rougher.
_APPROXIMATE_SLACK = 50.0
# No run is asked for a finer tolerance. Under the second, a long book would lose its moments.
_FINEST_RTOL, _FINEST_IF_LONG = 1e-9, 1e-8
_MOST_UNPOOLED = 20_000  # So many rows take a few seconds without their moments.
_SHORT_BOOK = 10  # In risks. A run at a fine tolerance then takes some hundredths of a second.
_RERUN_EFFORT = 0.25  # Of the user's. A rough sum would spend all of it on the last digits.


class Value(NamedTuple):
    value: float
    error: float


@dataclass(frozen=True, eq=False)
class Subject:
    names: Sequence[Hashable]
    book: Book
    copula: Copula
    inputs: Inputs | None
    options: SumOptions
    sides: tuple[Response, ...] = ()
    """Those of any stop losses on the sum, the innermost first."""
    _inverted: list[Law] = field(default_factory=list, init=False, repr=False)

    @property
    def state_law(self) -> StateLaw:
        return state_law_of(self.copula)

    @property
    def is_approximate(self) -> bool:
        return self.state_law.is_approximate or self.book.is_approximate

    @property
    def is_short(self) -> bool:
        return self.book.d <= _SHORT_BOOK

    @property
    def has_atoms(self) -> bool:
        """Whether the sum may have any, which needs every risk to."""
        return all(family.traits.has_atoms for family in self.book.families)

    @property
    def tolerance(self) -> float:
        """Beside an answer, or the largest of its kind."""
        if not self.is_approximate:
            return WHAT_IF_RTOL
        return _APPROXIMATE_SLACK * (self.options.rtol or APPROXIMATE_RTOL)

    # By a probe

    def inverted(self, book: Book, state_law: StateLaw, finer: float | None = None) -> Law:
        """Of the risks as they were given, whatever the user's own method was."""
        rtol, settings = finer or self.options.rtol, self.options.settings
        if not (state_law.is_approximate or book.is_approximate):
            rtol = min(rtol or DEFAULT_RTOL, DEFAULT_RTOL)
        return solve(
            book, state_law, Dispatcher(settings), rtol, self.options.effort, Method.INVERSION
        )

    def finer_rtols(self) -> list[float]:
        """Those worth trying for what a first probe leaves in doubt."""
        rows = len(self.book.repeats)
        can_unpool = costs.FEWEST_SMALL_ROWS <= rows <= _MOST_UNPOOLED
        return [_FINEST_IF_LONG, _FINEST_RTOL] if can_unpool else [_FINEST_IF_LONG]

    def own_inverted(self, target: Target) -> Law:
        """The user's own law if that will do, since much of its work is then done already."""
        law = target.law
        is_plain = law.book is self.book and law.d == self.book.d > 1 and not self.sides
        is_fine = self.is_approximate or law.rtol <= DEFAULT_RTOL
        if is_plain and is_fine and law.method is Method.INVERSION:
            return law
        if not self._inverted:
            self._inverted.append(self.inverted(self.book, self.state_law))
        return self._inverted[0]

    def probed(
        self,
        target: Target,
        ask: Callable[[Probe], Responses],
        allowed: Callable[[FloatArray], FloatArray] | None = None,
        law: Law | None = None,
    ) -> Responses | None:
        """None if there is no probe. By default, each error is judged beside its own value."""
        if self.sides:
            return None
        allowed = allowed or (lambda values: self.tolerance * np.abs(values))
        question = Question(target.level, target.is_var, ask, allowed)
        with collected_warnings():  # Whatever they warn of is in the errors.
            return (law or self.own_inverted(target)).responses(question)

    # By whole runs

    def run_cost(self, law: Law) -> float:
        """About how many nanoseconds a book like its own takes, which `law` has solved."""
        book, sizes = self.book, law.sizes()
        rows, states = len(book.repeats), law.coarsest.contraction.conditioning.states
        sums = sum(family.size for family in book.families if family.traits.holds_compounds)
        cost = costs.RERUN + costs.RERUN_ROW * rows + costs.RERUN_COMPOUND * sums
        if self.has_atoms and law.method is Method.INVERSION:
            cost += costs.RERUN_AMONG_ATOMS
        points = costs.POINTS_OF_A_RISK * states * min(rows, costs.FEWEST_SMALL_ROWS)
        return cost + sizes.frequencies * (costs.SERIES_TERM + costs.MULTIPLICATION * points)

    def affordable_runs(self, law: Law, share: float = 1.0) -> float:
        """How many fit in that share of the budget."""
        runs = share * self.options.effort * costs.RERUNS_BUDGET / self.run_cost(law)
        return max(runs, share * self.options.effort * costs.SURE_RERUNS)

    def prefers_runs(self, target: Target, runs: int) -> bool:
        """An exact method gives exact differences, where inversion would meet nothing but atoms."""
        return target.is_exact and runs <= self.affordable_runs(
            target.law, costs.QUICK_RERUNS_SHARE
        )

    def rerun_rtol(self, wanted: float) -> float | None:
        """That of a whole run. It is a power of ten, so that the book itself needs few runs."""
        if self.is_approximate:
            return self.options.rtol
        is_long = len(self.book.repeats) >= costs.FEWEST_DEAR_SMALL_ROWS
        finest = _FINEST_IF_LONG if is_long else _FINEST_RTOL
        coarsest = min(self.options.rtol or DEFAULT_RTOL, DEFAULT_RTOL)
        return min(10.0 ** math.floor(math.log10(min(max(wanted, finest), 1))), coarsest)

    def law_of(self, book: Book, state_law: StateLaw, rtol: float | None) -> Law:
        """Of another book, by the user's options and under the same stop losses."""
        options = self.options._replace(rtol=rtol)
        if not self.is_approximate:
            options = options._replace(effort=_RERUN_EFFORT * options.effort)
        law = options.law_of(book, state_law)
        for side in self.sides:
            law, _ = side_of(law, Risks(range(book.d), NO_LABELS, book, state_law, options), side)
        return law


def measured(target: Target, solved: Callable[[], Law]) -> Value:
    """The same measure of another sum."""
    with collected_warnings(), progress.hidden():
        law = solved()
        if not target.is_var and law.tail_index <= 1:
            return Value(math.inf, 0.0)
        (value,), (error,), _ = Queries(law).tail_measure(target.level, target.is_var)
    return Value(float(value), float(error))
