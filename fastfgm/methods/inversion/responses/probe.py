"""The questions that can be put to a solved sum, at one level."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
from fastfgm_kernels.arrays import EPSILON, ComplexArray, FloatArray, IntArray
from fastfgm_kernels.lazy import cached_property

from ....copulas.newcomers import Places
from ....copulas.state_law import USUAL_RESOLUTION, StateLaw, loading_steps
from ....families.constant import ConstantFamily
from ...book import Book
from ...contraction import Contraction
from ...responses import Question, Responses, RowChange, Stencil
from ..chain_of_blocks import Visit
from ..expansion import Expansion
from ..pilot import Pilot
from ..pool.table import Series
from ..pool.transform import PooledTransform
from ..problem import Problem
from ..rows.book_transforms import AT_MEANS, RowLaws
from ..rows.protocol import Integrand
from ..solve import Solver
from ..transform import SumTransform
from .margins import SeriesMargin
from .pooled import PooledReverse, less_inverse
from .reader import FOR_RISES, FOR_SLOPES, Reader, Readings, expansion_at
from .substitutes import Setting, Substitutes, read_in_parts


def probe_at(solver: Solver, var: float, question: Question) -> "SeriesProbe | None":
    """None if no series serves that amount with the risks measured from their means."""
    expansion = expansion_at(solver, var, 1 - question.level, question.is_var)
    if expansion is None or expansion.spectrum.centres.by_row is not None:
        return None
    return SeriesProbe(solver.problem, expansion, var, question)


class SeriesProbe:
    """A `Probe`. All its work is on the host."""

    def __init__(
        self, problem: Problem, expansion: Expansion, var: float, question: Question
    ) -> None:
        self._problem, self._expansion, self._question = problem, expansion, question
        self._book, self._pilot = problem.book, expansion.pilot
        self._transform = transform = expansion.pilot.transform
        self._host, self._contraction = transform.dispatcher.host, transform.contraction
        self._reader = Reader.of(expansion, var, 1 - question.level, question.is_var)
        self._laws = list(question.replicates) or [self._contraction.state_law]
        self.replicates = len(self._laws)

    def _setting(self, terms: int) -> Setting:
        conditioning = self._contraction.conditioning
        is_independent = self._contraction.is_independent
        laws = RowLaws(conditioning, is_independent, self._pilot.quadrature)
        return Setting(self._reader, laws, self._transform.dispatcher, terms, self._question.depth)

    def _runs(self) -> list[slice]:
        return self._expansion.spectrum.runs(self._expansion.plan.terms)

    # One risk at a time

    def _visit(self, visit_run: Visit) -> None:
        """Of a sum that has no pool."""
        forms = [law.form(self._book.rows, exact=False) for law in self._question.replicates]
        for run in self._runs():

            def visit(
                risks: IntArray, own: slice, cotangents: ComplexArray, first: int = run.start
            ) -> None:
                visit_run(risks, slice(first + own.start, first + own.stop), cotangents)

            self._transform.visit_cotangents(self._reader.s[run], forms, visit)

    def _readings(
        self, setting: Setting, books: Sequence[tuple[IntArray, Book]], series: Series | None = None
    ) -> list[Readings]:
        """Those of the book's own risks, and then of each other book's in the places of its risks.

        A pooled risk's are those of its cumulants, or of the `series` that is made of them.
        """
        everyone = np.arange(self._book.d)
        own = Substitutes(self._book, setting, self.replicates, self._question.points)
        placed = [(own, everyone)]
        for risks, book in books:
            items = np.full(self._book.d, -1)
            items[risks] = np.arange(len(risks))
            placed.append((Substitutes(book, setting, self.replicates), items))
        if isinstance(self._transform, PooledTransform):
            reverse = PooledReverse(self._transform, setting).run()
            members = reverse.table.member_of_risks - len(reverse.table.members.rows)
            large, columns = np.flatnonzero(members >= 0), slice(0, len(self._reader.transform))
            read_in_parts(setting, placed, large, columns, reverse.of_large[members[large]][None])
            for substitutes, items in placed:
                reverse.read(substitutes, items, series)
        else:
            self._visit(lambda *visited: read_in_parts(setting, placed, *visited))
        return [substitutes.readings() for substitutes, _ in placed]

    def row_slopes(self, changes: Sequence[RowChange]) -> list[Responses]:
        books = [(change.risks, book) for change in changes for book in change.books]
        own, *moved = self._readings(self._setting(FOR_SLOPES), books)
        above_lows = own.shifts - (self._book.lows + self._question.points)[self._book.rows]
        claims, found = above_lows / self._book.claims[self._book.rows], []
        for (risks, _, stencil, moves_amounts), *ends in zip(
            changes, moved[::2], moved[1::2], strict=True
        ):
            first, second = (end.less(own.take(risks)) for end in ends)
            sizes = None if moves_amounts else claims[risks]
            found.append(self._reader.differences((first, second), stencil, sizes))
        return found

    def each_dropped(self) -> Responses:
        (own,) = self._readings(self._setting(FOR_RISES), [], less_inverse)
        return self._reader.rises(own.negated()).times(-1)

    # The whole sum at a time

    def _of_transforms(self, terms: int, transforms: ComplexArray) -> FloatArray:
        """(replicates, rows of readings, items), from (replicates, items, F) transforms."""
        centred = (self._reader.weights(terms) @ transforms.swapaxes(1, 2)).real
        return np.pad(centred, ((0, 0), (0, 1), (0, 0)))

    def _transforms(self, pilot: Pilot, laws: Sequence[StateLaw]) -> ComplexArray:
        """(replicates, 1, F): those of that pilot's sum, under each replicate if it has any."""
        transform, book, each = pilot.transform, pilot.book, [pilot.transform]
        if self._question.replicates:
            contractions = (Contraction(law, book.rows, book.repeats, self._host) for law in laws)
            each = [
                SumTransform(transform.risks, one, transform.dispatcher) for one in contractions
            ]
        return np.array([[own.values(self._reader.s, AT_MEANS)] for own in each])

    @cached_property
    def _own_transforms(self) -> ComplexArray:
        if self._question.replicates:
            return self._transforms(self._pilot, self._laws)
        return self._reader.transform[None, None]

    def _of_other_sum(self, terms: int, book: Book, law: StateLaw, shift: float = 0.0) -> Readings:
        """Its readings less this sum's, on the same series. `shift` is added to its amounts."""
        dispatcher, own = self._transform.dispatcher, self._pilot
        problem = Problem(book, Contraction(law, book.rows, book.repeats, self._host), dispatcher)
        other = problem.pilot(own.quadrature)
        transforms = self._transforms(other, [law.replicate(r) for r in range(self.replicates)])
        noise = self._reader.round_off * own.transform_ulps + EPSILON * abs(own.mean)
        return Readings(
            self._of_transforms(terms, transforms - self._own_transforms),
            np.array([other.mean - own.mean + shift]),
            np.array([other.cut_off_mean - own.cut_off_mean]),
            np.array([noise + abs(other.rule_shift - own.rule_shift)]),
        )

    @cached_property
    def _shared_book(self) -> Book:
        """Under copulas of the same states, its rows are fitted once."""
        return self._book if self._book.is_in_sweep else self._book.for_sweep()

    def copula_slope(self, laws: tuple[StateLaw, StateLaw], stencil: Stencil) -> Responses:
        own = self._contraction.state_law
        resolved = [law.resolved(own.resolution or USUAL_RESOLUTION) for law in laws]
        if any(law.is_approximate != own.is_approximate for law in resolved):
            return Responses.unknown(1)
        steps = [self._of_other_sum(FOR_SLOPES, self._shared_book, law) for law in resolved]
        # No copula changes the mean, so what is left of that is only the error of the rules.
        first, second = (step._replace(shifts=np.zeros(1), cut_off=np.zeros(1)) for step in steps)
        return self._reader.differences((first, second), stencil, self._problem.scales.spread)

    def dropped(self, risks: IntArray) -> Responses:
        book = self._book
        idle = Book([ConstantFamily(0.0)], np.zeros(len(risks), np.int64))
        without = book.with_risks(risks, idle)
        points = float(
            (self._question.points + np.zeros(len(book.repeats)))[book.rows[risks]].sum()
        )
        change = self._of_other_sum(FOR_RISES, without, self._contraction.state_law, -points)
        return self._reader.rises(change).times(-1)

    # A copula's loadings and correlations

    def _derivatives(self, centred: FloatArray) -> Responses:
        nothing = np.zeros(centred.shape[2])
        slopes = Readings(centred, nothing, nothing, nothing)
        return self._reader.derivatives(slopes, self._problem.scales.spread)

    def _factors(
        self, transform: SumTransform, copies: int
    ) -> Iterator[tuple[slice, ComplexArray]]:
        s = self._reader.s
        for run in transform.runs(self._host, s, self._book.d, copies):
            yield run, transform.all_factors(self._host, s[run], AT_MEANS, Integrand())

    def loading_slopes(self) -> Responses | None:
        if isinstance(self._transform, PooledTransform):
            return self._derivatives(self._pooled_loading_slopes(self._transform)[None])
        weights, rows = self._reader.weights(FOR_SLOPES), self._book.rows
        centred = np.zeros((self.replicates, len(weights) + 1, len(rows)))
        for run, factors in self._factors(self._transform, copies=4):
            for law, out in zip(self._laws, centred, strict=True):
                if (slopes := law.loading_slopes(self._host, rows, factors)) is None:
                    return None
                out[:-1] += (weights[:, run] @ slopes.T).real
        return self._derivatives(centred)

    def _pooled_loading_slopes(self, transform: PooledTransform) -> FloatArray:
        table, setting = transform.table, self._setting(FOR_SLOPES)
        if table.steps.factors.nodes.size == 1:  # No risk loads, so one risk's loading is nothing.
            return np.zeros((len(setting.weights) + 1, self._book.d))
        reverse, members = PooledReverse(transform, setting).run(with_loadings=True), table.members
        steps = loading_steps(members.loadings)
        lower, upper = (
            reverse.of_members(
                table.small, members._replace(loadings=members.loadings + way * steps)
            )
            for way in (-1, 1)
        )
        (of_large,) = self._of_transforms(FOR_SLOPES, reverse.by_loading[None])
        return np.hstack([(upper - lower) / (2 * steps), of_large])[:, table.member_of_risks]

    def correlation_slopes(self) -> Responses | None:
        weights, d = self._reader.weights(FOR_SLOPES), self._book.d
        order = np.roll(np.arange(len(weights)), -self._reader.leading)  # The leading one is first.
        centred = np.zeros((self.replicates, len(weights) + 1, d * d))
        for run, factors in self._factors(self._problem.unpooled(self._pilot).transform, copies=4):
            by_risk = factors[self._book.rows]
            for law, out in zip(self._laws, centred, strict=True):
                if (
                    slopes := law.correlation_slopes(self._host, by_risk, weights[order, run])
                ) is None:
                    return None
                out[order] += slopes.reshape(len(weights), -1)
        return self._derivatives(centred)

    # New risks

    def _margin(self, cotangents: ComplexArray, is_independent: bool) -> SeriesMargin:
        setting = self._setting(FOR_RISES)
        laws = setting.laws._replace(is_independent=is_independent)
        # The book's depth was chosen for its own risks, and a candidate may fall much further.
        setting = replace(setting, laws=laws, depth=math.inf)
        return SeriesMargin(setting, self._expansion.plan, np.ascontiguousarray(cotangents))

    def margin(self, places: Places) -> SeriesMargin | None:
        transform, is_independent = self._transform, self._contraction.is_independent
        if isinstance(transform, PooledTransform):
            reverse = PooledReverse(transform, self._setting(FOR_RISES), places).run()
            return self._margin(reverse.of_large[None, -len(places.loadings) :], is_independent)
        if transform.by_blocks is None:
            return None
        chain, s = transform.by_blocks, self._reader.s
        runs = [chain.cotangents_past_the_end(s[run]) for run in self._runs()]
        return self._margin(np.hstack(runs)[None, None], is_independent)

    def margin_of_last(self, count: int) -> SeriesMargin | None:
        transform, first = self._transform, self._book.d - count
        if isinstance(transform, PooledTransform):
            state = transform.table.state
            sectors = np.zeros(count, np.int64) if state.sectors is None else state.sectors[first:]
            return self.margin(Places(state.loadings[first:], sectors))
        shape = self._contraction.conditioning.states, len(self._reader.transform)
        out = np.empty((self.replicates, count, *shape), complex)

        def keep(risks: IntArray, run: slice, cotangents: ComplexArray) -> None:
            out[:, risks[risks >= first] - first, :, run] = cotangents[:, risks >= first]

        self._visit(keep)
        return self._margin(out, self._contraction.is_independent)
