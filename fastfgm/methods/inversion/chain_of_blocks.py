"""The sum's transform under a Markov chain of two states, taken one block of risks after another.

Each block has a 2 × 2 transfer matrix at each frequency. Their product gives the transform, and
their partial products give the messages that the reverse pass brings into each block.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import reduce
from typing import TypeAlias

import numpy as np
from fastfgm_kernels.arrays import PAIR_BYTES, ComplexArray, IntArray
from fastfgm_kernels.forms import Chain
from fastfgm_kernels.measures import Arguments
from fastfgm_kernels.protocol import Backend, Pairs
from fastfgm_kernels.threads import slices

from ... import progress
from ...dispatch import Dispatcher
from .. import costs
from .memory import Cache, frequency_runs
from .rows.block import Block
from .rows.book_transforms import AT_MEANS, BookTransforms, Centres
from .rows.protocol import Integrand

_MATRICES_SHARE = 1 / 16  # Of the cache, for the transfer matrices that the shares use again.

Visit: TypeAlias = Callable[[IntArray, slice, ComplexArray], None]
"""It takes some risks, a run of frequencies, and their (forms, risks, states, F) cotangents."""


class ChainOfBlocks:
    """`SumTransform` says what its methods give. The chain must meet the rows in their order."""

    def __init__(self, risks: BookTransforms, chain: Chain, dispatcher: Dispatcher) -> None:
        self._risks, self._book, self._chain = risks, risks.book, chain
        self._dispatcher = dispatcher
        self._place = np.empty(len(self._book.repeats), np.int64)
        self._matrices = Cache(risks.memory.cache * _MATRICES_SHARE)

    def values(
        self, backend: Backend, s: Arguments, centres: Centres, integrand: Integrand
    ) -> ComplexArray:
        runs = (s[run] for run in self._matrix_runs(s))
        matrices = (self._transfer_matrices(backend, run, centres, integrand) for run in runs)
        return np.concatenate([self._chain.close(of_run) for of_run in matrices])

    def allocate(
        self,
        backend: Backend,
        s: Arguments,
        centres: Centres,
        weights: ComplexArray,
        integrand: Integrand,
    ) -> ComplexArray:
        out = np.zeros((len(weights), self._book.d), complex)
        for run in self._matrix_runs(s):
            out += self._allocate_along(backend, s[run], centres, weights[:, run], integrand)
        return out

    def visit_cotangents(self, s: Arguments, visit: Visit) -> None:
        for run in self._matrix_runs(s):
            self._visit_along(s[run], run.start, visit)

    def _matrix_runs(self, s: Arguments) -> list[slice]:
        """Runs of frequencies for which all blocks' transfer matrices fit."""
        column_bytes = 4 * PAIR_BYTES * len(self._risks.members)
        return slices(s.count, self._dispatcher.host.block_bytes // column_bytes)

    def _block_runs(
        self,
        backend: Backend,
        block: Block,
        s: Arguments,
        centres: Centres,
        copies: int,
        risks: int = 0,
    ) -> list[slice]:
        """Those for `pairs`. A device stores every row's factors, and each risk's cotangents."""
        rows = len(block.rows)
        if backend is not self._dispatcher.host:
            rows = max(rows, risks)
        elif block.small and self._risks.has_polynomials(centres):
            rows = max(rows - len(block.small.rows), 1)
        memory = min(self._risks.memory.factors, costs.FACTORS_BYTES)
        room = min(memory / self._dispatcher.settings.threads, copies * costs.BLOCK_FACTORS_BYTES)
        return frequency_runs(self._dispatcher, backend, s.count, rows, 2 * copies, room)

    def _in_order(self, block: Block, number: int) -> IntArray:
        """For each member of the block, in the chain's order, its place in the block's arrays."""
        self._place[block.rows] = np.arange(len(block.rows))
        return self._place[self._risks.members[number]]

    def _transfer_matrices(
        self, backend: Backend, s: Arguments, centres: Centres, integrand: Integrand
    ) -> list[ComplexArray]:
        """(2, 2, F) for each block."""
        key, chain, members = (s, centres.key, integrand), self._chain, self._risks.members
        if isinstance(known := self._matrices.get(key), list):
            return known
        step = progress.stage(f"transforming {self._book.d:,} risks", len(members))

        def of_block(number: int) -> ComplexArray:
            block = self._risks.block(number)
            rows, repeats = self._in_order(block, number), self._book.repeats[members[number]]

            def of_run(run: slice) -> ComplexArray:
                pairs = self._risks.pairs(backend, block, s[run], centres, integrand)
                return backend.download(backend.chain(pairs, rows, repeats, chain.stay))

            runs = backend.map(of_run, self._block_runs(backend, block, s, centres, copies=1))
            step()
            return runs[0] if len(runs) == 1 else np.concatenate(runs, axis=2)

        matrices = backend.map(of_block, range(len(members)))
        self._matrices.keep(key, matrices, len(matrices) * matrices[0].nbytes)
        return matrices

    def _messages(
        self, backend: Backend, s: Arguments, centres: Centres, integrand: Integrand
    ) -> list[ComplexArray]:
        """For each block, (2, 2, F): the messages from all before it and from all after it."""
        ends = np.ones((2, 2, s.count), complex)
        if len(self._risks.members) == 1:
            return [ends]
        return _between(self._transfer_matrices(backend, s, centres, integrand), ends)

    def _visit_along(self, s: Arguments, first: int, visit: Visit) -> None:
        """`first` is the place of s[0] among all the frequencies."""
        host, book, members, chain = (
            self._dispatcher.host,
            self._book,
            self._risks.members,
            self._chain,
        )
        messages = self._messages(host, s, AT_MEANS, Integrand())
        # An exchangeable chain takes identical risks in one run, wherever they stand in the book.
        in_chain = np.argsort(np.argsort(book.order)[book.rows], kind="stable")
        ends = np.cumsum([0, *(book.repeats[rows].sum() for rows in members)])
        step = progress.stage("differentiating", len(members))

        def of_block(number: int) -> None:
            block, risks = self._risks.block(number), in_chain[ends[number] : ends[number + 1]]
            rows = np.repeat(self._in_order(block, number), book.repeats[members[number]])
            runs = self._block_runs(host, block, s, AT_MEANS, copies=2)
            stretches = slices(len(rows), costs.BLOCK_FACTORS_BYTES / (PAIR_BYTES * runs[0].stop))
            for run in runs:
                pairs = self._risks.pairs(host, block, s[run], AT_MEANS, Integrand())
                each = _cotangents(host, pairs, rows, stretches, chain, messages[number][:, :, run])
                for stretch, own in zip(stretches, each, strict=True):
                    visit(risks[stretch], slice(first + run.start, first + run.stop), own[None])
            step()

        host.map(of_block, range(len(members)))

    def cotangents_past_the_end(self, s: Arguments) -> ComplexArray:
        """(2, F): those of one more risk at the chain's end, from the transfer matrices."""
        chain, host = self._chain, self._dispatcher.host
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
        """By the forward-backward algorithm within each block and between them."""
        chain, members, repeats = self._chain, self._risks.members, self._book.repeats
        messages = self._messages(backend, s, centres, integrand)
        step = progress.stage("sharing among the risks", len(members))
        weighted = integrand._replace(is_weighted=True)

        def of_block(number: int) -> ComplexArray:
            block = self._risks.block(number)
            rows = np.repeat(self._in_order(block, number), repeats[members[number]])

            def of_run(run: slice) -> ComplexArray:
                pairs = self._risks.pairs(backend, block, s[run], centres, integrand)
                slopes = self._risks.pairs(backend, block, s[run], centres, weighted)
                ends, own = messages[number][:, :, run], weights[:, run]
                return backend.chain_tangents(pairs, slopes, rows, chain.stay, ends, own)

            runs = self._block_runs(backend, block, s, centres, copies=4, risks=len(rows))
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
        last_in_run[self._book.order] = np.cumsum(repeats[self._book.order]) - 1
        return shares[:, last_in_run[self._book.rows]]


def _between(matrices: Sequence[ComplexArray], ends: ComplexArray) -> list[ComplexArray]:
    """The messages into each of some consecutive stretches, given those into them all."""
    before, after = [ends[0]], [ends[1]]
    for left, right in zip(matrices[:-1], matrices[:0:-1], strict=True):
        before.append((before[-1][:, None] * left).sum(axis=0))
        after.append((right * after[-1]).sum(axis=1))
    return [np.stack(pair) for pair in zip(before, reversed(after), strict=True)]


def _cotangents(
    host: Backend,
    pairs: Pairs,
    rows: IntArray,
    stretches: Sequence[slice],
    chain: Chain,
    ends: ComplexArray,
) -> Iterator[ComplexArray]:
    """Those of each stretch of the risks in turn, so that few factors are stored at a time."""
    messages, once = [ends], np.ones(len(rows), np.int64)
    if len(stretches) > 1:
        matrices = [host.chain(pairs, rows[own], once[own], chain.stay) for own in stretches]
        messages = _between(matrices, ends)
    for stretch, sides in zip(stretches, messages, strict=True):
        used, places = np.unique(rows[stretch], return_inverse=True)
        yield host.chain_cotangents(pairs.take(used).values(host), places, chain.stay, sides)
