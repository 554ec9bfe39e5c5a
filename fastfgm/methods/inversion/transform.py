"""The Laplace transform of the sum, and its reverse pass.

By the paper's Theorem 3, the transform is the expectation, over the hidden states, of the product
of the risks' transforms. That *contraction* is linear in each risk's factors. So replacing one
risk's factors by those of X exp(-s X) gives E[X_k exp(-s S)], and one reverse pass gives all d.

A chain of two states takes one block of risks after another, by 2 × 2 transfer matrices. Any other
structure needs all the risks together, and so takes a few frequencies at a time.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import partial, reduce
from typing import NamedTuple, TypeAlias

import numpy as np
from fastfgm_kernels.arrays import COMPLEX_BYTES, PAIR_BYTES, ComplexArray, DeviceArray, IntArray
from fastfgm_kernels.forms import Chain, Form
from fastfgm_kernels.lazy import cached_property
from fastfgm_kernels.measures import Arguments
from fastfgm_kernels.protocol import LAST_MOMENT, Backend, R
from fastfgm_kernels.threads import slices

from ... import progress
from ...dispatch import Dispatcher, Job
from .. import costs
from ..contraction import Contraction
from .memory import Cache
from .rows.block import Block
from .rows.book_transforms import AT_MEANS, BookTransforms, Centres
from .rows.protocol import Integrand
from .rows.state_moments import ORDER

_MATRICES_SHARE = 1 / 16  # Of the cache, for the transfer matrices that the shares use again.
_TRUSTED = 0.5  # At a real argument, a series is of no use if it leaves out more of its value.


Visit: TypeAlias = Callable[[IntArray, slice, ComplexArray], None]
"""It takes some risks, a run of frequencies, and their (forms, risks, states, F) cotangents."""


class Transformed(NamedTuple):
    values: ComplexArray
    errors: ComplexArray
    """(terms, F): the first terms that taking rows by their moments leaves out, if any are."""


class SumTransform:
    """The risks' transforms under one copula."""

    keeps_runs = True
    """Whether `allocate` is quicker for the same arguments that `values` was given."""

    def __init__(
        self, risks: BookTransforms, contraction: Contraction, dispatcher: Dispatcher
    ) -> None:
        self.risks, self.contraction, self.dispatcher = risks, contraction, dispatcher
        self.book, self._states = risks.book, risks.conditioning.states
        self._place = np.empty(len(self.book.repeats), np.int64)
        self._matrices = Cache(risks.memory.cache * _MATRICES_SHARE)

    def work(self, count: int, atoms_only: bool = False) -> float:
        """About how many nanoseconds `count` frequencies take, on one core."""
        points = self.risks.cost.atom_points if atoms_only else self.risks.cost.points
        return costs.MULTIPLICATION * count * (points + self.contraction.form.work)

    def values(self, s: Arguments, centres: Centres, atoms_only: bool = False) -> ComplexArray:
        """E[exp(-s (S - Σ centres))], perhaps over the outcomes in which all risks are on atoms."""
        return self.with_errors(s, centres, atoms_only).values

    def with_errors(self, s: Arguments, centres: Centres, atoms_only: bool = False) -> Transformed:
        """A small row's factors are near 1, so its error multiplies all but the whole transform."""
        integrand = Integrand(atoms_only)

        def stage(backend: Backend) -> ComplexArray:
            if chain := self.chain:
                runs = (s[run] for run in self._matrix_runs(s))
                matrices = (
                    self._transfer_matrices(backend, run, centres, integrand) for run in runs
                )
                return np.concatenate([chain.close(of_run) for of_run in matrices])
            form, factors = self._form(s), self.factors_in_runs(backend, s, centres, integrand)
            return np.concatenate([backend.download(form.value(backend, run)) for run in factors])

        values, small = self.run(stage, s), self.risks.small
        if small is None:
            return Transformed(values, np.zeros((0, s.count), complex))
        with np.errstate(all="ignore"):
            powers = (-small.unit * s.values) ** np.arange(ORDER + 1, LAST_MOMENT + 1)[:, None]
            omitted = self.risks.omitted[:, None] * powers
            if s.is_real:  # These give Chernoff's bounds, so they must err upward.
                relative = np.abs(omitted).sum(axis=0)
                values = values * np.where(relative < _TRUSTED, 1 + relative, np.nan)
            return Transformed(values, omitted * values)

    def allocate(
        self, s: Arguments, centres: Centres, weights: ComplexArray, atoms_only: bool = False
    ) -> ComplexArray:
        """(Q, d): Σ_j weights[q, j] E[X_k exp(-s_j (S - Σ centres))], for each risk k."""
        plain, weighted = Integrand(atoms_only), Integrand(atoms_only, is_weighted=True)

        def stage(backend: Backend) -> ComplexArray:
            out = np.zeros((len(weights), self.book.d), complex)
            if self.chain:
                for run in self._matrix_runs(s):
                    out += self._allocate_along(backend, s[run], centres, weights[:, run], plain)
                return out
            runs = self.runs(backend, s, self.book.d, copies=4)
            step = progress.stage("sharing among the risks", len(runs))
            for run in runs:
                factors = self.all_factors(backend, s[run], centres, plain)
                slopes = self.all_factors(backend, s[run], centres, weighted)
                tangents = self._form(s).tangents(backend, factors, slopes)
                out += backend.download(backend.upload(weights[:, run]) @ tangents.T)
                step()
            return out

        return self.run(stage, s)

    def visit_cotangents(self, s: Arguments, forms: Sequence[Form], visit: Visit) -> None:
        """On the host, and about the means. With no `forms`, they are of the copula's own.

        Each risk is visited once for each frequency, and never on two threads at once.
        """
        host, plain = self.dispatcher.host, Integrand()
        if self.chain and not forms:
            for run in self._matrix_runs(s):
                self._visit_along(s[run], run.start, visit)
            return
        runs = self.runs(host, s, self.book.d, copies=3 + len(forms))
        step = progress.stage("differentiating", len(runs))
        for run in runs:
            factors = self.all_factors(host, s[run], AT_MEANS, plain)
            cotangents = np.stack(
                [form.cotangents(host, factors) for form in forms or [self._form(s)]]
            )
            visit(np.arange(self.book.d), run, cotangents)
            step()

    def job(self, s: Arguments) -> Job:
        """Compound risks' generating functions stay on the host, so their claims come back."""
        sums = sum(family.size for family in self.book.families if family.traits.holds_compounds)
        transfers = costs.GPU_POINT_BYTES * self.risks.cost.points
        transfers += self._states * PAIR_BYTES * sums * s.count
        launches = costs.GPU_BLOCK_LAUNCHES * len(self.risks.members) + self.contraction.form.steps
        return Job.of(self.work(s.count), transfers, launches)

    def run(self, stage: Callable[[Backend], R], s: Arguments) -> R:
        """On whichever back end suits that many frequencies."""
        is_short = self.work(s.count) < costs.SHORT_STAGE
        with np.errstate(all="ignore"):
            return self.dispatcher.run(stage, partial(self.job, s), is_short)

    def runs(self, backend: Backend, s: Arguments, rows: int, copies: int) -> list[slice]:
        """Runs of frequencies for which that many copies of that many rows' factors fit."""
        settings = self.dispatcher.settings
        column_bytes = COMPLEX_BYTES * self._states * rows * copies
        settings.reserve(2 * column_bytes, f"one frequency of {rows:,} risks", "group equal risks")
        if backend is not self.dispatcher.host:
            return slices(s.count, 2 * backend.block_bytes / column_bytes)
        size = min(self.risks.memory.factors, costs.FACTORS_BYTES)
        if self.chain:
            size = min(size / settings.threads, copies * costs.BLOCK_FACTORS_BYTES)
        return slices(s.count, size / column_bytes)

    # All the risks together

    def _form(self, s: Arguments) -> Form:
        """Along a real line, or under a tilt, transforms differ too much in size for short cuts."""
        is_plain = not s.is_real and not self.risks.quadrature.is_tilted
        return self.contraction.form if is_plain else self.contraction.exact

    def all_factors(
        self, backend: Backend, s: Arguments, centres: Centres, integrand: Integrand
    ) -> DeviceArray:
        """Those of all the rows that are in blocks."""
        out = backend.xp.empty((len(self.risks.rows), self._states, s.count), complex)

        def fill(number: int) -> None:
            block = self.risks.block(number)
            factors = self.risks.factors(backend, block, s, centres, integrand)
            out[backend.upload(self.risks.places[block.rows])] = factors

        backend.map(fill, range(len(self.risks.members)))
        return out

    def factors_in_runs(
        self, backend: Backend, s: Arguments, centres: Centres, integrand: Integrand
    ) -> Iterator[DeviceArray]:
        """Those of all rows, at as many frequencies at a time as fit."""
        runs = self.runs(backend, s, len(self.book.repeats), copies=1)
        step = progress.stage(f"transforming {self.book.d:,} risks", len(runs))
        for run in runs:
            yield self.all_factors(backend, s[run], centres, integrand)
            step()

    # A chain, block by block

    @cached_property
    def chain(self) -> Chain | None:
        """The copula's chain, if it meets the rows one after another."""
        form = self.contraction.form
        if not isinstance(form, Chain):
            return None
        return form if form.is_exchangeable or np.array_equal(form.runs, self.book.order) else None

    def _matrix_runs(self, s: Arguments) -> list[slice]:
        """Runs of frequencies for which all blocks' transfer matrices fit."""
        column_bytes = 4 * PAIR_BYTES * len(self.risks.members)
        return slices(s.count, self.dispatcher.host.block_bytes // column_bytes)

    def _in_order(self, block: Block, number: int) -> IntArray:
        """For each member of the block, in the chain's order, its place in the block's arrays."""
        self._place[block.rows] = np.arange(len(block.rows))
        return self._place[self.risks.members[number]]

    def _transfer_matrices(
        self, backend: Backend, s: Arguments, centres: Centres, integrand: Integrand
    ) -> list[ComplexArray]:
        """(2, 2, F) for each block."""
        key, chain, members = (s, centres.key, integrand), self.chain, self.risks.members
        assert chain is not None
        if isinstance(known := self._matrices.get(key), list):
            return known
        step = progress.stage(f"transforming {self.book.d:,} risks", len(members))

        def of_block(number: int) -> ComplexArray:
            block = self.risks.block(number)
            rows, repeats = self._in_order(block, number), self.book.repeats[members[number]]

            def of_run(run: slice) -> ComplexArray:
                factors = self.risks.factors(backend, block, s[run], centres, integrand)
                return backend.download(backend.chain(factors, rows, repeats, chain.stay))

            runs = backend.map(of_run, self.runs(backend, s, len(rows), copies=1))
            step()
            return runs[0] if len(runs) == 1 else np.concatenate(runs, axis=2)

        matrices = backend.map(of_block, range(len(members)))
        self._matrices.keep(key, matrices, len(matrices) * matrices[0].nbytes)
        return matrices

    def _messages(
        self, backend: Backend, s: Arguments, centres: Centres, integrand: Integrand
    ) -> list[ComplexArray]:
        """For each block, (2, 2, F): the messages from all before it and from all after it."""
        before, after = [np.ones((2, s.count), complex)], [np.ones((2, s.count), complex)]
        if len(self.risks.members) > 1:
            matrices = self._transfer_matrices(backend, s, centres, integrand)
            for left, right in zip(matrices[:-1], matrices[:0:-1], strict=True):
                before.append((before[-1][:, None] * left).sum(axis=0))
                after.append((right * after[-1]).sum(axis=1))
        return [np.stack(ends) for ends in zip(before, reversed(after), strict=True)]

    def _visit_along(self, s: Arguments, first: int, visit: Visit) -> None:
        """As `visit_cotangents`. `first` is the place of s[0] among all the frequencies."""
        host, book, members, chain = self.dispatcher.host, self.book, self.risks.members, self.chain
        assert chain is not None
        messages = self._messages(host, s, AT_MEANS, Integrand())
        # An exchangeable chain takes identical risks in one run, wherever they stand in the book.
        in_chain = np.argsort(np.argsort(book.order)[book.rows], kind="stable")
        ends = np.cumsum([0, *(book.repeats[rows].sum() for rows in members)])
        step = progress.stage("differentiating", len(members))

        def of_block(number: int) -> None:
            block, risks = self.risks.block(number), in_chain[ends[number] : ends[number + 1]]
            rows = np.repeat(self._in_order(block, number), book.repeats[members[number]])
            for run in self.runs(host, s, len(rows), copies=2):
                factors = self.risks.factors(host, block, s[run], AT_MEANS, Integrand())
                sides = np.ascontiguousarray(messages[number][:, :, run])
                cotangents = host.chain_cotangents(factors, rows, chain.stay, sides)
                visit(risks, slice(first + run.start, first + run.stop), cotangents[None])
            step()

        host.map(of_block, range(len(members)))

    def cotangents_past_the_chain(self, s: Arguments) -> ComplexArray:
        """(2, F): those of one more risk at the chain's end, from the transfer matrices."""
        chain, host = self.chain, self.dispatcher.host
        assert chain is not None
        runs = (s[run] for run in self._matrix_runs(s))
        each = (self._transfer_matrices(host, run, AT_MEANS, Integrand()) for run in runs)
        last = np.hstack([reduce(Chain.join, matrices).sum(axis=0) for matrices in each]) / 2
        return np.asarray(chain.stay * last + (1 - chain.stay) * last[::-1])

    def _allocate_along(
        self,
        backend: Backend,
        s: Arguments,
        centres: Centres,
        weights: ComplexArray,
        integrand: Integrand,
    ) -> ComplexArray:
        """As `allocate`, by the forward-backward algorithm within each block and between them."""
        chain, members, repeats = self.chain, self.risks.members, self.book.repeats
        assert chain is not None
        messages = self._messages(backend, s, centres, integrand)
        step = progress.stage("sharing among the risks", len(members))
        weighted = integrand._replace(is_weighted=True)

        def of_block(number: int) -> ComplexArray:
            block = self.risks.block(number)
            rows = np.repeat(self._in_order(block, number), repeats[members[number]])

            def of_run(run: slice) -> ComplexArray:
                factors = self.risks.factors(backend, block, s[run], centres, integrand)
                slopes = self.risks.factors(backend, block, s[run], centres, weighted)
                ends = backend.upload(np.ascontiguousarray(messages[number][:, :, run]))
                cotangents = backend.chain_cotangents(factors, rows, chain.stay, ends)
                tangents = backend.along(cotangents, slopes, rows)
                return backend.download(backend.upload(weights[:, run]) @ tangents.T)

            runs = self.runs(backend, s, len(rows), copies=4)
            total = np.zeros((len(weights), len(rows)), complex)
            for group in slices(len(runs), 4 * backend.workers):  # So few results are held at once.
                total += sum(backend.map(of_run, runs[group]))
            step()
            return total

        shares = np.concatenate(backend.map(of_block, range(len(members))), axis=1)
        if not chain.is_exchangeable:
            return shares
        # Identical risks were taken in one run, wherever they stand in the book.
        last_in_run = np.empty(len(repeats), np.int64)
        last_in_run[self.book.order] = np.cumsum(repeats[self.book.order]) - 1
        return shares[:, last_in_run[self.book.rows]]
