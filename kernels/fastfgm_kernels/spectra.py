"""From a stack of pmfs to the transform of their sum, pruned and in bounded memory.

The transform of the sum is at most prod_k max(|m_k|, |M_k|). `Spectra` takes the risks in growing
batches, and drops each frequency as soon as that bound makes it negligible.
"""

import copy
from collections.abc import Iterator
from functools import reduce
from typing import NamedTuple

import numpy as np

from . import nodes
from .forms import Chain, Form
from .protocol import Array, DeviceArray
from .stack import Loaded
from .threads import slices
from .transforms import (
    Transform,
    by_fft,
    by_residue,
    direct,
    direct_cost,
    fft_cost,
    roots,
)

NEGLIGIBLE = 1e-18


class Route(NamedTuple):
    """A way from rows to their spectra."""

    loaded: Loaded
    transform: Transform
    cells: int
    """The room that one row takes on the way."""
    tile: int = 0
    """The tile size, if the rows are masses on nodes."""

    def pairs(self, rows: Array) -> DeviceArray:
        return self.loaded.apply(self.transform, rows, self.cells)

    def slopes(self, rows: Array) -> DeviceArray:
        """The spectra of j p(j)."""
        width = max(int(self.loaded.stack.width.max()), nodes.COUNT)
        places = (
            nodes.places(self.tile, width // nodes.COUNT * self.tile)
            if self.tile
            else np.arange(float(width))
        )
        steps = self.loaded.backend.upload(places)
        return self.loaded.apply(
            lambda own: self.transform(own * steps[: own.shape[2]]), rows, self.cells
        )


class Spectra:
    """The transforms of a loaded stack, at the frequencies of `length` that matter.

    `repeats` counts each row's risks, and `order` lists the rows, widest spread first. With
    `spare`, the bound holds with any one risk left out, as allocation needs.
    """

    def __init__(
        self, loaded: Loaded, length: int, repeats: Array, order: Array, spare: bool = False
    ) -> None:
        self.loaded, self.backend, self.length = loaded, loaded.backend, length
        self.frequencies, self.spare = np.arange(length // 2 + 1), spare
        self.all_rows, self.block_bytes = np.arange(len(order)), self.backend.block_bytes
        self.pairs: DeviceArray = None
        self._large = len(order) * length > 30_000 or repeats.sum() > 500
        if self._large:
            self._prune(repeats, order, spare)
        self.spare |= len(self.frequencies) > length // 2

    def _routes(self, rows: Array, frequencies: Array) -> dict[str, float]:
        """The ways to these frequencies, each with its cost."""
        width, count = float(self.loaded.stack.width[rows].mean()), len(frequencies)
        angle, n = 2 * np.pi * int(frequencies[-1]) / self.length, 2 * len(rows)
        costs = {"fft": fft_cost(self.length), "direct": direct_cost(width, count, n)}
        if (size := nodes.tile_size(width, angle)) >= 2 * nodes.COUNT:
            costs["nodes"] = nodes.gather_cost(width) + nodes.waves_cost(
                width, size, count, self.length, n
            )
        if self.loaded.condensed and angle * (size := self.loaded.condensed[0]) <= nodes.MOST_TURN:
            costs["condensed"] = nodes.waves_cost(width, size, count, self.length, n) - 4 * width
        return costs

    def _is_direct(self, rows: Array, frequencies: Array, margin: float = 1.0) -> bool:
        costs = self._routes(rows, frequencies)
        return costs.pop("fft") > margin * min(costs.values())

    def _route(self, rows: Array, frequencies: Array) -> Route:
        backend, length, loaded = self.backend, self.length, self.loaded
        costs = self._routes(rows, frequencies) if length > 512 and self._large else {"fft": 0.0}
        best = min(costs, key=costs.__getitem__)
        if best == "fft":
            return Route(loaded, by_fft(backend, length, frequencies), length)
        width = int(loaded.stack.width[rows].max())
        if best == "direct":
            return Route(
                loaded, direct(backend, lambda j: roots(backend, j, frequencies, length), width), 0
            )
        if best == "condensed" and loaded.condensed:
            size, small = loaded.condensed
            width = int(small.stack.width[rows].max()) // nodes.COUNT * size
            return Route(
                small,
                nodes.waves(backend, size, width, frequencies, length),
                len(frequencies),
                size,
            )
        size = nodes.tile_size(width, 2 * np.pi * int(frequencies[-1]) / length)
        gather, waves = (
            nodes.gather(backend, size),
            nodes.waves(backend, size, width, frequencies, length),
        )
        return Route(loaded, lambda masses: waves(gather(masses)), len(frequencies))

    def _sizes(self, pairs: DeviceArray, repeats: Array) -> tuple[Array, Array]:
        """For each frequency, the sum and the least of log max(|m|, |M|) ** 2 over these rows."""
        backend, xp, (n, _, count) = self.backend, self.backend.xp, pairs.shape
        total, least = np.zeros((2, count))

        def work(part: tuple[slice, slice]) -> tuple[Array, Array]:
            rows, columns = part
            own = pairs[rows, :, columns]
            sizes = own.real * own.real + own.imag * own.imag
            logs = xp.log(xp.maximum(xp.maximum(sizes[:, 0], sizes[:, 1]), 1e-30))
            summed = backend.upload(repeats[rows].astype(float)) @ logs
            return backend.download(summed), backend.download(logs.min(axis=0))

        cells = backend.chunk_bytes // 64
        parts = [(r, c) for c in slices(count, cells) for r in slices(n, cells // count)]
        for (_, columns), (summed, smallest) in zip(parts, backend.map(work, parts), strict=True):
            total[columns] += summed
            least[columns] = np.minimum(least[columns], smallest)
        return total, least

    def _smooth_cutoff(self, rows: Array, repeats: Array, spare: bool) -> int:
        """A frequency from which all are negligible, found with no transform.

        Summing by parts r times gives |m| ≤ Σ|r-th differences| / |1 - z| ** r.
        """
        backend, xp = self.backend, self.backend.xp

        def roughness(masses: DeviceArray) -> DeviceArray:
            own = xp.zeros((*masses.shape[:2], masses.shape[2] + 6))
            own[:, :, 3:-3] = masses
            sums = []
            for r in (1, 2, 3):
                own = own[:, :, 1:] - own[:, :, :-1]
                sums += [xp.abs(own).sum(axis=2)] if r != 2 else []
            return xp.stack(sums, axis=2)

        sums = backend.download(self.loaded.apply(roughness, rows)).max(axis=1) + 1e-14
        marks = np.unique(np.geomspace(1, self.length // 2, 120).astype(int))
        chords = 2 * np.sin(np.pi * marks / self.length)
        logs = np.log(np.minimum(sums[:, :1] / chords, sums[:, 1:] / chords**3).clip(max=1))
        dead = marks[repeats[rows] @ logs - spare * logs.min(axis=0) < np.log(NEGLIGIBLE)]
        return int(dead[0]) if len(dead) else len(self.frequencies)

    def _prune(self, repeats: Array, order: Array, spare: bool) -> None:
        backend, xp = self.backend, self.backend.xp
        if self.length > 4096:
            self.frequencies = self.frequencies[: self._smooth_cutoff(order[:48], repeats, spare)]
        bound, weakest = np.zeros((2, len(self.frequencies)))
        limit = 2 * np.log(NEGLIGIBLE)
        kept: list[tuple[Array, Array, DeviceArray]] = []
        done = held = 0
        few = 2 if self.length > 100_000 else 4  # rows to transform in full before a look
        order = order if len(order) > few else self.all_rows
        while done < len(order):
            room = max(backend.block_bytes // (32 * len(bound)), 1)
            # Batches grow fast once a row costs little, since each look has a cost of its own.
            cost = min(self._routes(order[done : 3 * done + 16], self.frequencies).values())
            size = 2 * done + 100 if cost < 40_000 else max(done // 2, few, int(2e6 / cost))
            rows = order[done : done + min(size, room)]
            pairs = self._route(rows, self.frequencies).pairs(rows)
            done += len(rows)
            held += pairs.nbytes
            kept = [*kept, (rows, self.frequencies, pairs)] if held <= backend.block_bytes else []
            if done == len(order) and not kept:
                return
            if done < len(order) or (len(order) > few and len(bound) > 100) or repeats.max() > 1:
                total, least = self._sizes(pairs, repeats[rows])
                bound, weakest = bound + total, np.minimum(weakest, least) if spare else weakest
                alive = bound - weakest > limit
                alive[0] = True
                self.frequencies = self.frequencies[alive]
                bound, weakest = bound[alive], weakest[alive]
            # Stop if the rows to come, even were they as good as these, would prune little.
            hope = bound * (repeats.sum() / repeats[order[:done]].sum()) > limit
            hope[0] = True
            fits = 32 * len(order) * len(bound) <= min(backend.block_bytes, 16 << 20)
            little = 2 * hope.sum() > len(hope) or not self._is_direct(
                order, self.frequencies[hope], 2
            )
            if done < len(order) and little and not fits:
                return
        if len(kept) == 1 and len(kept[0][1]) == len(bound) and (np.diff(order) == 1).all():
            self.pairs = kept[0][2]
        elif kept:
            self.pairs = xp.empty((len(order), 2, len(self.frequencies)), complex)
            while kept:
                rows, frequencies, pairs = kept.pop()
                if len(frequencies) > len(self.frequencies):
                    columns = backend.upload(np.searchsorted(frequencies, self.frequencies))
                    pairs = xp.take(pairs, columns, axis=2)
                self.pairs[backend.upload(rows)] = pairs

    def _blocks(self, column_bytes: int) -> Iterator[tuple[Array, Route]]:
        """Blocks of frequencies that fit in memory. Those past length / 2 stand for mirrors."""
        size = max(self.backend.block_bytes // column_bytes, 1)
        count = len(self.frequencies)
        stride = self.length & -self.length  # the largest power of two that divides it
        while stride > 1 and 2 * self.length // stride <= size:
            stride //= 2
        if (
            count <= size
            or self.length // stride > size
            or self._is_direct(self.all_rows, self.frequencies)
        ):
            for part in slices(count, size):
                frequencies = self.frequencies[part]
                yield frequencies, self._route(self.all_rows, frequencies)
            return
        width = max(int(self.loaded.stack.width.max()), nodes.COUNT)
        for residue in range(stride // 2 + 1):
            transform = by_residue(self.backend, self.length, stride, residue, width)
            route = Route(self.loaded, transform, 2 * self.length // stride)
            yield np.arange(residue, self.length, stride), route

    def _streamed(self, chain: Chain) -> DeviceArray:
        """A chain needs only its transfer matrix, so each chunk of spectra is used while hot."""
        route = self._route(self.all_rows, self.frequencies)
        backend = self.backend
        size = max(backend.chunk_bytes // (16 * max(route.cells, len(self.frequencies))), 1)

        def stretch(whole: slice) -> DeviceArray:
            runs, repeats = chain.runs[whole], chain.repeats[whole]
            matrices = (
                backend.chain(
                    route.pairs(runs[part]),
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
        if self.frequencies[-1] == len(self.frequencies) - 1:
            chosen = slice(len(self.frequencies))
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
            for frequencies, route in self._blocks(32 * rows):
                pairs = route.pairs(self.all_rows)
                value = form.value(backend, pairs if scale is None else pairs * scale)
                if frequencies[-1] > self.length // 2:
                    mirrored = frequencies > self.length // 2
                    value = xp.where(backend.upload(mirrored), value.conj(), value)
                    frequencies = np.where(mirrored, self.length - frequencies, frequencies)
                out[backend.upload(frequencies)] = value
        return out

    def for_allocation(self, form: Form) -> "Spectra":
        """These spectra, less the frequencies that the contraction of the moduli rules out.

        That bound is far sharper for rare claims, whose minima hardly decay. Dividing by the
        least modulus makes it hold with any one risk left out.
        """
        backend, xp = self.backend, self.backend.xp
        if self.pairs is None or len(self.frequencies) < 128:
            return self
        sizes = xp.maximum(xp.abs(self.pairs), 1e-3)
        bound = backend.download(xp.abs(form.value(backend, sizes + 0j)) / sizes.min(axis=(0, 1)))
        alive, fewer = np.flatnonzero(bound > NEGLIGIBLE), copy.copy(self)
        if not 0 < len(alive) < len(bound) / 2:
            return self
        fewer.frequencies = self.frequencies[alive]
        fewer.pairs = xp.take(self.pairs, backend.upload(alive), axis=2)
        return fewer

    def allocate(self, form: Form, d: int, weights: Array, gains: Array | None = None) -> Array:
        """sum_j weights[q, j] E[X_k; S = j modulo length], with X_k counted from its start."""
        backend, xp = self.backend, self.backend.xp
        scale = None if gains is None else backend.upload(gains[:, :, None])
        duals = backend.fft.rfft(backend.upload(weights), n=self.length).conj() / self.length
        unused = np.ones(self.length // 2 + 1, bool)
        out = xp.zeros((len(weights), d))
        for frequencies, route in self._blocks(64 * len(self.all_rows) + 32 * d):
            if self.pairs is not None and np.array_equal(frequencies, self.frequencies):
                pairs = self.pairs
            else:
                pairs = route.pairs(self.all_rows)
            both = pairs, route.slopes(self.all_rows)
            tangents = form.tangents(
                backend, *(own if scale is None else own * scale for own in both)
            )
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
