"""The distinct risks of a book on one lattice, held as dense panels of similar width."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from . import nodes
from .protocol import Array, Backend, DeviceArray
from .threads import slices


@dataclass(frozen=True)
class Panel:
    """`masses` is (n, width), the risks' pmfs, or (n, 2, width), those of their minima and maxima.

    `beyond` is each risk's mass past the last column, and `rows` its number in the stack.
    """

    masses: Array
    beyond: Array
    rows: Array


class Stack:
    """Panels, with each row's `start`: the lattice point that its first column stands for."""

    def __init__(self, panels: Sequence[Panel], start: Array) -> None:
        self.panels, self.start = panels, start
        self.panel_of, self.place, self.width = np.empty((3, len(start)), np.int64)
        for number, panel in enumerate(panels):
            self.panel_of[panel.rows] = number
            self.place[panel.rows] = np.arange(len(panel.rows))
            self.width[panel.rows] = panel.masses.shape[-1]
        self.cells = int(self.width.sum())

    def __len__(self) -> int:
        return len(self.start)


class Loaded:
    """A stack on a back end. Minima and maxima are made a cache-sized chunk at a time."""

    def __init__(self, stack: Stack, backend: Backend, on_device: bool = False) -> None:
        self.stack, self.backend = stack, backend
        self._masses = [p.masses if on_device else backend.upload(p.masses) for p in stack.panels]
        self.condensed: tuple[int, Loaded] | None = None
        """A tile size, and the same rows as masses on nodes, once `condense` has made them."""

    def condense(self) -> None:
        """One pass, after which gentle exponentials and low frequencies cost almost nothing."""
        stack, widest = self.stack, int(self.stack.width.max())
        size = widest if widest <= 1024 else 256
        tiles = -(-stack.width // size)
        if self.condensed or stack.cells < max(3 * nodes.COUNT * tiles.sum(), 50_000):
            return
        classes = np.ceil(2 * np.log2(tiles))
        groups = [np.flatnonzero(classes == own) for own in np.unique(classes)]
        held = [
            self.backend.xp.zeros((len(g), 2, int(tiles[g].max()) * nodes.COUNT)) for g in groups
        ]
        small = Stack(
            [Panel(h, np.zeros(len(g)), g) for h, g in zip(held, groups, strict=True)], stack.start
        )
        gather = nodes.gather(self.backend, size)

        def work(rows: Array) -> None:
            own, places = gather(self.pairs(rows)), self.backend.upload(small.place[rows])
            held[small.panel_of[rows[0]]][places, :, : own.shape[2]] = own

        self.backend.map(work, self.chunks(np.arange(len(stack))))
        self.condensed = size, Loaded(small, self.backend, on_device=True)

    def chunks(self, rows: Array, width: int = 0) -> list[Array]:
        """Positions in `rows`, split by panel and by size; a row takes at least `width` cells."""
        panels, groups = self.stack.panels, [np.arange(len(rows))]
        if len(panels) > 1:
            order = np.argsort(self.stack.panel_of[rows], kind="stable")
            groups = np.split(order, np.flatnonzero(np.diff(self.stack.panel_of[rows[order]])) + 1)
        found = []
        for places in groups:
            size = self.backend.chunk_bytes // (16 * max(width, self.stack.width[rows[places[0]]]))
            found += [places[part] for part in slices(len(places), size)]
        return found

    def pairs(self, rows: Array) -> DeviceArray:
        """The (len(rows), 2, width) pmfs of rows that share a panel."""
        number, places = self.stack.panel_of[rows[0]], self.stack.place[rows]
        masses = self._masses[number]
        if masses.ndim == 3:
            return masses[self.backend.upload(places)]
        return self.backend.order_pairs(masses, self.stack.panels[number].beyond, places)

    def apply(
        self, function: Callable[[DeviceArray], DeviceArray], rows: Array, width: int = 0
    ) -> DeviceArray:
        """`function` of the pairs of `rows`, which it gets in chunks, gathered in that order."""
        backend, chunks = self.backend, self.chunks(rows, width)
        if len(chunks) == 1:
            return function(self.pairs(rows))
        probe = function(backend.xp.zeros((0, 2, nodes.COUNT)))
        out = backend.xp.empty((len(rows), *probe.shape[1:]), probe.dtype)

        def work(places: Array) -> None:
            out[backend.upload(places)] = function(self.pairs(rows[places]))

        if self.stack.width[rows].sum() + width * len(rows) > 40_000:
            backend.map(work, chunks)
        else:
            for places in chunks:
                work(places)
        return out
