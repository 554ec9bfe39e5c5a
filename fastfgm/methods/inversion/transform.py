"""The transform of the sum: the contraction, over I, of the risks' transforms.

This is the paper's Theorem 3, taken at complex arguments. A chain of two ranks takes one block of
risks after another. Any other structure needs all the risks together, and so takes a few
frequencies at a time.
"""

from collections.abc import Callable, Iterator

import numpy as np
from fastfgm_kernels.arrays import (
    COMPLEX_BYTES,
    PAIR_BYTES,
    ComplexArray,
    DeviceArray,
    IntArray,
)
from fastfgm_kernels.forms import Chain, Form
from fastfgm_kernels.lazy import cached_property
from fastfgm_kernels.measures import Arguments
from fastfgm_kernels.protocol import Backend
from fastfgm_kernels.threads import slices

from ... import progress
from ...dispatch import Dispatcher, Job
from ..contraction import Contraction
from .blocks import Block
from .memory import Store
from .risk_transforms import Centres, RiskTransforms

_MATRICES_SHARE = 1 / 16  # of what may be kept, for transfer matrices that the shares use again
_MOST_SPECTRA = 256 << 20  # bytes; more at once would be no faster
_CACHED_PAIRS = 4 << 20  # bytes of one block's transforms that are made at once
_NANOSECONDS = 0.35  # for one term at one frequency, or for one multiplication in a contraction
_NANOSECONDS_A_CELL = 20  # FASTFGM_GPU_THRESHOLD counts work in a lattice's cells
_SHORT_WORK = 1e5  # nanoseconds; BLAS wakes no thread for less
_TERM_BYTES, _BLOCK_LAUNCHES = 12, 25  # on a GPU: a mass and half of an amount, and one block


class SumTransform:
    """The risks' transforms under one copula."""

    def __init__(
        self, risks: RiskTransforms, contraction: Contraction, dispatcher: Dispatcher
    ) -> None:
        self.risks, self.contraction, self.dispatcher = risks, contraction, dispatcher
        self.book, self.resolution = risks.book, risks.resolution
        self._place = np.empty(len(self.book.repeats), np.int64)
        self._matrices = Store(risks.room.kept * _MATRICES_SHARE)

    @cached_property
    def _chain(self) -> Chain | None:
        """The copula's chain, if it meets the rows one after another."""
        form = self.contraction.form
        if not isinstance(form, Chain):
            return None
        return form if form.is_exchangeable or np.array_equal(form.runs, self.book.order) else None

    def work(self, count: int, atoms: bool = False) -> float:
        """About how many nanoseconds `count` frequencies take, on one core."""
        return _NANOSECONDS * count * (self.risks.terms(atoms) + self.contraction.form.work)

    def _form(self, s: Arguments) -> Form:
        """Along a real line, or under a tilt, transforms differ too much in size for short cuts."""
        on_contour = s.step is not None and not s.step.real
        plain = on_contour and not self.resolution.tilted
        return self.contraction.form if plain else self.contraction.exact

    def run(self, stage: Callable[[Backend], ComplexArray], s: Arguments) -> ComplexArray:
        work = self.work(s.count)

        def job() -> Job:
            """Compound risks' generating functions stay on the host, so their claims come back."""
            families = self.book.families
            sums = sum(own.size for own in families if own.traits.holds_compounds)
            transfers = (
                _TERM_BYTES * self.risks.terms(False)
                + self.resolution.order * PAIR_BYTES * sums * s.count
            )
            launches = _BLOCK_LAUNCHES * len(self.risks.members) + self.contraction.form.steps
            return Job(work, transfers, launches, work / _NANOSECONDS_A_CELL)

        with np.errstate(all="ignore"):
            return self.dispatcher.run(stage, job, is_short=work < _SHORT_WORK)

    def _columns(self, backend: Backend, s: Arguments, rows: int, copies: int) -> list[slice]:
        """Runs of frequencies for which `copies` arrays of that many rows' factors fit."""
        column_bytes = COMPLEX_BYTES * self.resolution.order * rows * copies
        settings = self.dispatcher.settings
        settings.reserve(2 * column_bytes, f"one frequency of {rows:,} risks", "group equal risks")
        on_host = backend is self.dispatcher.host
        room = min(self.risks.room.spectra, _MOST_SPECTRA) if on_host else 2 * backend.block_bytes
        if on_host and self._chain:
            room = min(room / settings.threads, copies * _CACHED_PAIRS)
        return slices(s.count, room / column_bytes)

    def _in_order(self, block: Block, number: int) -> IntArray:
        """For each member of the block, in the chain's order, its place in the block's arrays."""
        self._place[block.rows] = np.arange(len(block.rows))
        return self._place[self.risks.members[number]]

    def _transfer_matrices(
        self, backend: Backend, chain: Chain, s: Arguments, centres: Centres, atoms: bool
    ) -> list[ComplexArray]:
        """(2, 2, F) for each block."""
        key = s, centres.key, atoms
        if isinstance(found := self._matrices.get(key), list):
            return found
        members = self.risks.members
        step = progress.stage(f"transforming {self.book.d:,} risks", len(members))

        def of_block(number: int) -> ComplexArray:
            block = self.risks.block(number)
            rows, repeats = self._in_order(block, number), self.book.repeats[members[number]]

            def of_columns(part: slice) -> ComplexArray:
                factors = self.risks.factors(backend, block, s[part], centres, atoms)
                return backend.download(backend.chain(factors, rows, repeats, chain.stay))

            parts = backend.map(of_columns, self._columns(backend, s, len(rows), 1))
            step()
            return parts[0] if len(parts) == 1 else np.concatenate(parts, axis=2)

        matrices = backend.map(of_block, range(len(members)))
        self._matrices.keep(key, matrices, len(matrices) * matrices[0].nbytes)
        return matrices

    def _all_factors(
        self, backend: Backend, s: Arguments, centres: Centres, atoms: bool, weighted: bool = False
    ) -> DeviceArray:
        out = backend.xp.empty((len(self.book.repeats), self.resolution.order, s.count), complex)

        def fill(number: int) -> None:
            block = self.risks.block(number)
            factors = self.risks.factors(backend, block, s, centres, atoms, weighted)
            out[backend.upload(block.rows)] = factors

        backend.map(fill, range(len(self.risks.members)))
        return out

    def factors_in_runs(
        self, backend: Backend, s: Arguments, centres: Centres, atoms: bool
    ) -> Iterator[DeviceArray]:
        """Those of all rows, at as many frequencies at a time as fit."""
        parts = self._columns(backend, s, len(self.book.repeats), 1)
        step = progress.stage(f"transforming {self.book.d:,} risks", len(parts))
        for part in parts:
            yield self._all_factors(backend, s[part], centres, atoms)
            step()

    def _matrix_columns(self, s: Arguments) -> list[slice]:
        """Runs of frequencies for which all blocks' transfer matrices fit."""
        column_bytes = 4 * PAIR_BYTES * len(self.risks.members)
        return slices(s.count, self.dispatcher.host.block_bytes // column_bytes)

    def values(self, s: Arguments, centres: Centres, atoms: bool = False) -> ComplexArray:
        """E[exp(-s (S - Σ centres))], perhaps over the outcomes in which all risks are on atoms."""

        def stage(backend: Backend) -> ComplexArray:
            if chain := self._chain:
                found = [
                    chain.close(self._transfer_matrices(backend, chain, s[part], centres, atoms))
                    for part in self._matrix_columns(s)
                ]
                return np.concatenate(found)
            runs, form = self.factors_in_runs(backend, s, centres, atoms), self._form(s)
            return np.concatenate([backend.download(form.value(backend, own)) for own in runs])

        return self.run(stage, s)

    def allocate(
        self, s: Arguments, centres: Centres, weights: ComplexArray, atoms: bool = False
    ) -> ComplexArray:
        """(Q, d): Σ_j weights[q, j] E[X_k exp(-s_j (S - Σ centres))], for each risk k."""

        def stage(backend: Backend) -> ComplexArray:
            out = np.zeros((len(weights), self.book.d), complex)
            if chain := self._chain:
                for part in self._matrix_columns(s):
                    self._allocate_along(
                        backend, chain, s[part], centres, weights[:, part], atoms, out
                    )
                return out
            parts = self._columns(backend, s, self.book.d, 3)
            step = progress.stage("sharing among the risks", len(parts))
            for part in parts:
                factors = self._all_factors(backend, s[part], centres, atoms)
                slopes = self._all_factors(backend, s[part], centres, atoms, weighted=True)
                tangents = self._form(s).tangents(backend, factors, slopes)
                out += backend.download(backend.upload(weights[:, part]) @ tangents.T)
                step()
            return out

        return self.run(stage, s)

    def _allocate_along(
        self,
        backend: Backend,
        chain: Chain,
        s: Arguments,
        centres: Centres,
        weights: ComplexArray,
        atoms: bool,
        out: ComplexArray,
    ) -> None:
        """Add to `out`, block by block.

        All that comes before a block acts on it as one more risk would, whose pair is the message
        from the left. So does all that comes after it.
        """
        members, repeats = self.risks.members, self.book.repeats
        before, after = [np.ones((2, s.count), complex)], [np.ones((2, s.count), complex)]
        if len(members) > 1:
            matrices = self._transfer_matrices(backend, chain, s, centres, atoms)
            for left, right in zip(matrices[:-1], matrices[:0:-1], strict=True):
                before.append((before[-1][:, None] * left).sum(axis=0))
                after.append((right * after[-1]).sum(axis=1))
        step = progress.stage("sharing among the risks", len(members))

        def of_block(number: int) -> ComplexArray:
            block = self.risks.block(number)
            rows = np.repeat(self._in_order(block, number), repeats[members[number]])

            def of_columns(part: slice) -> ComplexArray:
                factors = self.risks.factors(backend, block, s[part], centres, atoms)
                slopes = self.risks.factors(backend, block, s[part], centres, atoms, weighted=True)
                ends = backend.upload(
                    np.stack([before[number][:, part], after[-1 - number][:, part]])
                )
                tangents = backend.chain_tangents(factors, slopes, rows, chain.stay, ends)
                return backend.download(backend.upload(weights[:, part]) @ tangents.T)

            parts = self._columns(backend, s, len(rows), 3)
            total = np.zeros((len(weights), len(rows)), complex)
            for group in slices(len(parts), 4 * backend.workers):
                total += sum(backend.map(of_columns, parts[group]))
            step()
            return total

        found = np.concatenate(backend.map(of_block, range(len(members))), axis=1)
        if chain.is_exchangeable:  # the rows were taken in runs, wherever their risks stand
            runs = np.empty(len(repeats), np.int64)
            runs[self.book.order] = np.cumsum(repeats[self.book.order]) - 1
            found = found[:, runs[self.book.rows]]
        out += found
