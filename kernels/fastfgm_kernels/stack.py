"""The distinct risks of a book on one lattice, held as dense panels of similar width."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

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
        self.beyond = np.empty(len(start))
        for number, panel in enumerate(panels):
            self.panel_of[panel.rows] = number
            self.place[panel.rows] = np.arange(len(panel.rows))
            self.width[panel.rows] = panel.masses.shape[-1]
            self.beyond[panel.rows] = panel.beyond
        self.cells = int(self.width.sum())

    def __len__(self) -> int:
        return len(self.start)


class Loaded:
    """A stack on a back end. Minima and maxima are made a cache-sized chunk at a time."""

    def __init__(self, stack: Stack, backend: Backend) -> None:
        self.stack, self.backend = stack, backend
        self._masses = [backend.upload(panel.masses) for panel in stack.panels]

    def chunks(self, rows: Array, width: int = 0) -> list[Array]:
        """Positions in `rows`, split by panel and by size; a row takes at least `width` cells."""
        panel_of = self.stack.panel_of[rows]
        found = []
        for number, panel in enumerate(self.stack.panels):
            places = np.flatnonzero(panel_of == number)
            size = self.backend.chunk_bytes // (16 * max(width, panel.masses.shape[-1]))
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
        probe = function(backend.xp.zeros((0, 2, 1)))
        out = backend.xp.empty((len(rows), *probe.shape[1:]), probe.dtype)

        def work(places: Array) -> None:
            out[backend.upload(places)] = function(self.pairs(rows[places]))

        if self.stack.cells + width * len(rows) > 40_000:
            backend.map(work, chunks)
        else:
            for places in chunks:
                work(places)
        return out
