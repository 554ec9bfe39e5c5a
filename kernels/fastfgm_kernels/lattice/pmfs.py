"""The pmfs of a book's distinct risks, held as dense matrices of rows of similar width."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

import numpy as np

from .. import costs
from ..arrays import FLOAT_BYTES, DeviceArray, FloatArray, IntArray
from ..protocol import Backend
from ..threads import slices
from . import nodes
from .transforms import Transform

_LEAST_SAVING = 3  # With fewer cells for each node, gathering on nodes saves less than it costs.
_FEW_CELLS = 50_000  # So few cells take less time to transform as they are than to gather on nodes.
# So few rows keep higher frequencies alive than many do, so their tiles are half as long.
_FEW_ROWS = 8
# A wide row's tiles have so many cells, so that its nodes serve frequencies up to 1 / 115.
_TILE = 256


@dataclass(frozen=True)
class PmfMatrix:
    masses: FloatArray
    """(n, width), the risks' own pmfs, or (n, ranks, width), those of their order statistics."""
    beyond: FloatArray
    """(n,): each risk's mass past the last column."""
    rows: IntArray
    """(n,): each risk's number among all the rows."""


ByState: TypeAlias = Callable[[FloatArray, FloatArray], FloatArray]
"""From a `PmfMatrix`'s own pmfs and its mass beyond them, to (n, states, width) pmfs."""


class Pmfs:
    """All rows, in `order` states. `start` is the cell that each one's first column stands for."""

    def __init__(
        self,
        matrices: Sequence[PmfMatrix],
        start: FloatArray,
        order: int,
        by_state: ByState | None = None,
    ) -> None:
        """Unless `by_state` is given, the states are ranks, whose pmfs a back end can make."""
        self.matrices, self.start, self.order, self.by_state = matrices, start, order, by_state
        self.matrix_of: IntArray = np.empty(len(start), np.int64)
        self.place: IntArray = np.empty(len(start), np.int64)
        """Each row's place in its matrix."""
        self.width: IntArray = np.empty(len(start), np.int64)
        for number, matrix in enumerate(matrices):
            self.matrix_of[matrix.rows] = number
            self.place[matrix.rows] = np.arange(len(matrix.rows))
            self.width[matrix.rows] = matrix.masses.shape[-1]
        self.cells = int(self.width.sum())

    def __len__(self) -> int:
        return len(self.start)


class OnNodes(NamedTuple):
    """The same rows, with the mass of each tile of cells gathered on `nodes.COUNT` nodes."""

    tile: int
    masses: "DevicePmfs"
    heights: FloatArray
    """(rows,): as `Backend.on_nodes` has them. They bound the transforms at all frequencies."""


class DevicePmfs:
    """Pmfs on a back end. Those by rank are made a cache-sized chunk at a time."""

    def __init__(self, pmfs: Pmfs, backend: Backend, is_uploaded: bool = False) -> None:
        self.pmfs, self.backend = pmfs, backend
        self._masses = [
            matrix.masses if is_uploaded else backend.upload(matrix.masses)
            for matrix in pmfs.matrices
        ]
        self.on_nodes: OnNodes | None = None

    def gather_on_nodes(self) -> None:
        """Set `on_nodes`, if it pays. Gentle tilts and low frequencies then cost almost nothing."""
        pmfs, backend, widest = self.pmfs, self.backend, int(self.pmfs.width.max())
        tile = widest
        if widest > nodes.LONGEST_TILE:
            tile = _TILE // 2 if len(pmfs) < _FEW_ROWS else _TILE
        tiles = -(-pmfs.width // tile)
        if self.on_nodes or pmfs.cells < max(_LEAST_SAVING * nodes.COUNT * tiles.sum(), _FEW_CELLS):
            return
        if (
            pmfs.order > 2
            and FLOAT_BYTES * pmfs.order * nodes.COUNT * tiles.sum() > 2 * backend.block_bytes
        ):
            return  # With many ranks, the nodes would take more room than the pmfs do.
        members: dict[int, list[PmfMatrix]] = {}
        for matrix in pmfs.matrices:  # The widths in one class differ by a factor of √2 at most.
            members.setdefault(math.ceil(2 * math.log2(tiles[matrix.rows[0]])), []).append(matrix)
        matrices = []
        for rows in (
            np.concatenate([matrix.rows for matrix in alike]) for alike in members.values()
        ):
            masses = backend.xp.zeros((len(rows), pmfs.order, int(tiles[rows].max()) * nodes.COUNT))
            matrices.append(PmfMatrix(masses, np.zeros(len(rows)), rows))
        gathered, heights = Pmfs(matrices, pmfs.start, pmfs.order), np.empty(len(pmfs))

        def fill(job: tuple[int, slice]) -> None:
            number, part = job
            rows = pmfs.matrices[number].rows[part]
            on_nodes, heights[rows] = self._gathered(number, part, tile)
            first, masses = gathered.place[rows[0]], matrices[gathered.matrix_of[rows[0]]].masses
            masses[first : first + len(rows), :, : on_nodes.shape[2]] = on_nodes

        jobs = [
            (number, part)
            for number, matrix in enumerate(pmfs.matrices)
            for part in slices(len(matrix.rows), self._rows_a_chunk(matrix.masses.shape[-1]))
        ]
        backend.map(fill, jobs)
        self.on_nodes = OnNodes(tile, DevicePmfs(gathered, backend, is_uploaded=True), heights)

    def heights(self) -> FloatArray:
        """As `OnNodes.heights`, whether or not it pays to gather."""
        self.gather_on_nodes()
        if self.on_nodes:
            return self.on_nodes.heights
        heights = np.empty(len(self.pmfs))
        for rows in self._chunks(np.arange(len(heights))):
            heights[rows] = nodes.heights(self.backend, self.by_rank(rows))
        return heights

    def _gathered(self, number: int, part: slice, tile: int) -> tuple[DeviceArray, FloatArray]:
        """Some rows of one matrix on nodes, and their heights."""
        backend, masses = self.backend, self._masses[number]
        if masses.ndim == 3 or self.pmfs.order > 2:
            by_rank = self.by_rank(self.pmfs.matrices[number].rows[part])
            return nodes.gather(backend, tile)(by_rank), nodes.heights(backend, by_rank)
        places, beyond = np.arange(part.start, part.stop), self.pmfs.matrices[number].beyond
        return backend.on_nodes(masses, beyond, places, nodes.tiling(tile))

    def _rows_a_chunk(self, cells: int) -> int:
        return self.backend.chunk_bytes // (FLOAT_BYTES * self.pmfs.order * cells)

    def _chunks(self, rows: IntArray, room: int = 0) -> list[IntArray]:
        """Positions in `rows`, split by matrix and by size. A row takes at least `room` cells."""
        pmfs, groups = self.pmfs, [np.arange(len(rows))]
        if len(pmfs.matrices) > 1:
            order = np.argsort(pmfs.matrix_of[rows], kind="stable")
            groups = np.split(order, np.flatnonzero(np.diff(pmfs.matrix_of[rows[order]])) + 1)
        chunks = []
        for places in groups:
            parts = slices(len(places), self._rows_a_chunk(max(room, pmfs.width[rows[places[0]]])))
            chunks += [places[part] for part in parts]
        return chunks

    def by_rank(self, rows: IntArray) -> DeviceArray:
        """(len(rows), ranks, width): the pmfs of the order statistics, for rows of one matrix."""
        number, places = self.pmfs.matrix_of[rows[0]], self.pmfs.place[rows]
        masses = self._masses[number]
        if masses.ndim == 3:
            is_run = (places[1:] - places[:-1] == 1).all()
            return masses[
                slice(places[0], places[-1] + 1) if is_run else self.backend.upload(places)
            ]
        matrix = self.pmfs.matrices[number]
        if self.pmfs.by_state:
            by_state = self.pmfs.by_state(matrix.masses[places], matrix.beyond[places])
            return self.backend.upload(by_state)
        return self.backend.rank_pmfs(masses, matrix.beyond, places, self.pmfs.order)

    def apply(self, function: Transform, rows: IntArray, room: int = 0) -> DeviceArray:
        """`function` of any rows `by_rank`. It gets them in chunks, and needs `room` cells."""
        backend, chunks = self.backend, self._chunks(rows, room)
        if len(chunks) == 1:
            return function(self.by_rank(rows))
        of_no_rows = function(backend.xp.zeros((0, self.pmfs.order, nodes.COUNT)))
        out = backend.xp.empty((len(rows), *of_no_rows.shape[1:]), of_no_rows.dtype)

        def fill(places: IntArray) -> None:
            out[backend.upload(places)] = function(self.by_rank(rows[places]))

        if (
            self.pmfs.width[rows].sum() + room * len(rows)
        ) * self.pmfs.order > costs.CELLS_WORTH_THREADS:
            backend.map(fill, chunks)
        else:
            for places in chunks:
                fill(places)
        return out
