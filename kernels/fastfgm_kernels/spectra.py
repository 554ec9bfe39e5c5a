"""From a stack of pmfs to the transform of their sum, pruned and in bounded memory.

The transform of the sum is at most prod_k max(|m_k|, |M_k|). `Spectra` takes the risks in growing
batches, and drops each frequency as soon as that bound makes it negligible.
"""

from collections.abc import Iterator
from functools import reduce

import numpy as np

from .forms import Chain, Form
from .protocol import Array, DeviceArray
from .stack import Loaded
from .threads import slices
from .transforms import Transform, by_fft, by_residue, direct, direct_cost, fft_cost, roots

NEGLIGIBLE = 1e-18


class Spectra:
    """The transforms of a loaded stack, at the frequencies of `length` that matter.

    `repeats` counts each row's risks, and `order` lists the rows, widest spread first. With
    `spare`, the bound holds with any one risk left out, as allocation needs.
    """

    def __init__(
        self, loaded: Loaded, length: int, repeats: Array, order: Array, spare: bool = False
    ) -> None:
        self.loaded, self.backend, self.length = loaded, loaded.backend, length
        self.frequencies = np.arange(length // 2 + 1)
        self.all_rows = np.arange(len(order))
        self.pairs: DeviceArray = None
        if len(order) * length > 30_000:
            self._prune(repeats, order, spare)

    def _is_direct(self, rows: Array, count: int) -> bool:
        width = float(self.loaded.stack.width[rows].mean())
        return direct_cost(width, count, 2 * len(rows)) < fft_cost(self.length)

    def _transform(self, rows: Array, frequencies: Array) -> tuple[Transform, int]:
        """The cheaper way to these frequencies, and the cells that it takes a row."""
        if self.length < 2048 or not self._is_direct(rows, len(frequencies)):
            return by_fft(self.backend, self.length, frequencies), self.length
        width = int(self.loaded.stack.width[rows].max())
        transform = direct(
            self.backend, lambda j: roots(self.backend, j, frequencies, self.length), width
        )
        return transform, 0

    def _evaluate(self, rows: Array, frequencies: Array) -> DeviceArray:
        transform, cells = self._transform(rows, frequencies)
        return self.loaded.apply(transform, rows, cells)

    def _prune(self, repeats: Array, order: Array, spare: bool) -> None:
        backend, xp = self.backend, self.backend.xp
        bound = np.zeros(len(self.frequencies))  # logs of squares, like `weakest`
        weakest = np.zeros(len(bound))
        limit = 2 * np.log(NEGLIGIBLE)
        kept: list[tuple[Array, Array, DeviceArray]] = []
        done = held = 0
        while done < len(order):
            room = max(backend.block_bytes // (32 * len(bound)), 1)
            cheap = self._is_direct(order[done : 3 * done + 4], len(bound))
            rows = order[done : done + min(2 * done + 4 if cheap else max(done // 2, 4), room)]
            pairs = self._evaluate(rows, self.frequencies)
            done += len(rows)
            held += pairs.nbytes
            kept = [*kept, (rows, self.frequencies, pairs)] if held <= backend.block_bytes else []
            if done == len(order) and not kept:
                return
            if done < len(order) or len(order) > 4:
                sizes = xp.abs(pairs)
                logs = 2 * xp.log(xp.maximum(xp.maximum(sizes[:, 0], sizes[:, 1]), 1e-15))
                counted = backend.upload(repeats[rows, None].astype(float))
                bound += backend.download((logs * counted).sum(axis=0))
                if spare:
                    weakest = np.minimum(weakest, backend.download(logs.min(axis=0)))
                alive = bound - weakest > limit
                alive[0] = True
                self.frequencies = self.frequencies[alive]
                bound, weakest = bound[alive], weakest[alive]
            # Stop if the rows to come, even were they as good as these, would prune little.
            hope = bound * (repeats.sum() / repeats[order[:done]].sum()) > limit
            fits = 32 * len(order) * len(bound) <= min(backend.block_bytes, 16 << 20)
            if done < len(order) and not fits and not self._is_direct(order, 4 * int(hope.sum())):
                return
        if kept:
            self.pairs = xp.empty((len(order), 2, len(self.frequencies)), complex)
            while kept:
                rows, frequencies, pairs = kept.pop()
                if len(frequencies) > len(self.frequencies):
                    columns = backend.upload(np.searchsorted(frequencies, self.frequencies))
                    pairs = xp.take(pairs, columns, axis=2)
                self.pairs[backend.upload(rows)] = pairs

    def _blocks(self, column_bytes: int) -> Iterator[tuple[Array, Transform, int]]:
        """Blocks of frequencies that fit in memory. Those past length / 2 stand for mirrors."""
        size = max(self.backend.block_bytes // column_bytes, 1)
        count = len(self.frequencies)
        stride = self.length & -self.length  # the largest power of two that divides it
        while stride > 1 and 2 * self.length // stride <= size:
            stride //= 2
        if count <= size or self.length // stride > size or self._is_direct(self.all_rows, count):
            for part in slices(count, size):
                frequencies = self.frequencies[part]
                yield frequencies, *self._transform(self.all_rows, frequencies)
            return
        width = int(self.loaded.stack.width.max())
        for residue in range(stride // 2 + 1):
            transform = by_residue(self.backend, self.length, stride, residue, width)
            yield np.arange(residue, self.length, stride), transform, 2 * self.length // stride

    def _streamed(self, chain: Chain) -> DeviceArray:
        """A chain needs only its transfer matrix, so each chunk of spectra is used while hot."""
        transform, cells = self._transform(self.all_rows, self.frequencies)
        backend = self.backend
        size = max(backend.chunk_bytes // (16 * max(cells, len(self.frequencies))), 1)

        def stretch(whole: slice) -> DeviceArray:
            runs, repeats = chain.runs[whole], chain.repeats[whole]
            matrices = (
                backend.chain(
                    self.loaded.apply(transform, runs[part], cells),
                    np.arange(part.stop - part.start),
                    repeats[part],
                    chain.stay,
                )
                for part in slices(len(runs), size)
            )
            return reduce(chain.join, matrices)

        stretches = slices(len(chain.runs), min(16 * size, -(-len(chain.runs) // backend.workers)))
        rounds = (
            reduce(chain.join, backend.map(stretch, stretches[part]))
            for part in slices(len(stretches), 4 * backend.workers)
        )
        return chain.close([reduce(chain.join, rounds)])

    def contract(self, form: Form, gains: Array | None = None) -> DeviceArray:
        """The sum's transform at frequencies 0..length / 2. `gains` scales each (row, state)."""
        backend, xp = self.backend, self.backend.xp
        scale = None if gains is None else backend.upload(gains[:, :, None])
        out = xp.zeros(self.length // 2 + 1, complex)
        rows, chosen = len(self.all_rows), backend.upload(self.frequencies)
        if self.pairs is not None:
            out[chosen] = form.value(backend, self.pairs if scale is None else self.pairs * scale)
        elif (
            isinstance(form, Chain)
            and scale is None
            and len(form.runs) <= 2 * rows
            and 32 * rows * len(self.frequencies) > 4 * backend.chunk_bytes
        ):
            out[chosen] = self._streamed(form)
        else:
            for frequencies, transform, cells in self._blocks(32 * rows):
                pairs = self.loaded.apply(transform, self.all_rows, cells)
                value = form.value(backend, pairs if scale is None else pairs * scale)
                if frequencies[-1] > self.length // 2:
                    mirrored = frequencies > self.length // 2
                    value = xp.where(backend.upload(mirrored), value.conj(), value)
                    frequencies = np.where(mirrored, self.length - frequencies, frequencies)
                out[backend.upload(frequencies)] = value
        return out

    def allocate(self, form: Form, d: int, weights: Array, gains: Array | None = None) -> Array:
        """sum_j weights[q, j] E[X_k; S = j modulo length], with X_k counted from its start."""
        backend, xp = self.backend, self.backend.xp
        scale = 1.0 if gains is None else backend.upload(gains[:, :, None])
        duals = backend.fft.rfft(backend.upload(weights), n=self.length).conj() / self.length
        steps = backend.upload(np.arange(float(self.loaded.stack.width.max())))
        unused = np.ones(self.length // 2 + 1, bool)
        out = xp.zeros((len(weights), d))
        for frequencies, transform, cells in self._blocks(64 * len(self.all_rows) + 32 * d):

            def sloped(masses: DeviceArray, transform: Transform = transform) -> DeviceArray:
                return transform(masses * steps[: masses.shape[2]])

            if self.pairs is not None and np.array_equal(frequencies, self.frequencies):
                pairs = self.pairs
            else:
                pairs = self.loaded.apply(transform, self.all_rows, cells)
            slopes = self.loaded.apply(sloped, self.all_rows, cells)
            tangents = form.tangents(backend, pairs * scale, slopes * scale)
            # A frequency and its mirror count once each, whichever of the two a block holds.
            mirrored = frequencies > self.length // 2
            own = np.where(mirrored, self.length - frequencies, frequencies)
            times = np.zeros(len(own))
            for side in (~mirrored, mirrored):
                times[side] = unused[own[side]] * (2.0 - (2 * own[side] % self.length == 0))
                unused[own[side]] = False
            dual = xp.take(duals, backend.upload(own), axis=1) * backend.upload(times)
            dual = xp.where(backend.upload(mirrored), dual, dual.conj())
            out += dual.view(float) @ tangents.view(float).T
        return backend.download(out)
