"""The ways from pmfs to their transforms at some frequencies, and the choice of the cheapest."""

from enum import Enum, auto
from typing import NamedTuple

import numpy as np

from .. import costs
from ..arrays import DeviceArray, IntArray
from . import nodes, transforms
from .pmfs import DevicePmfs
from .transforms import Transform


class Way(Enum):
    FFT = auto()
    MATRIX_PRODUCT = auto()
    """Against a table of powers, which suits a few frequencies."""
    NEW_NODES = auto()
    """The same, after gathering each tile's mass on nodes, which suits low ones."""
    KEPT_NODES = auto()
    """From the nodes that were made for the Chernoff bounds."""


class Route(NamedTuple):
    """One way, made ready for a set of frequencies."""

    source: DevicePmfs
    transform: Transform
    room: int
    """The cells that one row takes on the way."""
    tile: int = 0
    """The cells in a tile, if the source holds masses on nodes."""

    def factors(self, rows: IntArray) -> DeviceArray:
        """(rows, ranks, F): the transforms of the order statistics."""
        return self.source.apply(self.transform, rows, self.room)

    def slopes(self, rows: IntArray) -> DeviceArray:
        """As `factors`, for j p(j) in place of each pmf p(j)."""
        width = max(int(self.source.pmfs.width.max()), nodes.COUNT)
        if self.tile:
            places = nodes.places(self.tile, width // nodes.COUNT * self.tile)
        else:
            places = np.arange(float(width))
        j = self.source.backend.upload(places)
        return self.source.apply(
            lambda masses: self.transform(masses * j[: masses.shape[2]]), rows, self.room
        )


class Router:
    """Routes to the frequencies of a circular transform of `length` cells."""

    def __init__(self, source: DevicePmfs, length: int) -> None:
        self.source, self.length = source, length

    def _last_angle(self, frequencies: IntArray) -> float:
        """How far the fastest wave turns from one cell to the next."""
        return 2 * np.pi * int(frequencies[-1]) / self.length

    def times(self, rows: IntArray, frequencies: IntArray) -> dict[Way, float]:
        """For each way that can reach these frequencies, its cost for one pmf."""
        width, count = float(self.source.pmfs.width[rows].mean()), len(frequencies)
        angle, pmfs = self._last_angle(frequencies), self.source.pmfs.order * len(rows)

        def from_nodes(tile: int) -> float:
            return nodes.waves_cost(width, tile, count, self.length, pmfs)

        times = {
            Way.FFT: transforms.fft_cost(self.length),
            Way.MATRIX_PRODUCT: transforms.direct_cost(width, count, pmfs),
        }
        if (tile := nodes.tile_size(width, angle)) >= 2 * nodes.COUNT:
            times[Way.NEW_NODES] = nodes.gather_cost(width) + from_nodes(tile)
        if (kept := self.source.on_nodes) and angle * kept.tile <= nodes.MOST_TURN:
            times[Way.KEPT_NODES] = from_nodes(kept.tile) - costs.RANK_CELL * width
        return times

    def beats_fft(self, rows: IntArray, frequencies: IntArray, margin: float = 1.0) -> bool:
        """Whether another way is `margin` times as fast, so that fewer frequencies save time."""
        times = self.times(rows, frequencies)
        return times.pop(Way.FFT) > margin * min(times.values())

    def by_fft(self, frequencies: IntArray) -> Route:
        transform = transforms.by_fft(self.source.backend, self.length, frequencies)
        return Route(self.source, transform, self.length)

    def by_residue(self, stride: int, residue: int) -> Route:
        """To the frequencies residue, residue + stride, ... below the length."""
        width = max(int(self.source.pmfs.width.max()), nodes.COUNT)
        transform = transforms.by_residue(self.source.backend, self.length, stride, residue, width)
        return Route(self.source, transform, 2 * self.length // stride)

    def cheapest(self, rows: IntArray, frequencies: IntArray) -> Route:
        source, backend, length = self.source, self.source.backend, self.length
        times = self.times(rows, frequencies)
        way = min(times, key=times.__getitem__)
        if way is Way.FFT:
            return self.by_fft(frequencies)
        width = int(source.pmfs.width[rows].max())
        if way is Way.MATRIX_PRODUCT:

            def powers(j: IntArray) -> DeviceArray:
                return transforms.roots(backend, j, frequencies, length)

            return Route(source, transforms.direct(backend, powers, width), 0)
        if way is Way.KEPT_NODES and source.on_nodes:
            tile, on_nodes, _ = source.on_nodes
            width = int(on_nodes.pmfs.width[rows].max()) // nodes.COUNT * tile
            waves = nodes.waves(backend, tile, width, frequencies, length)
            return Route(on_nodes, waves, len(frequencies), tile)
        tile = nodes.tile_size(width, self._last_angle(frequencies))
        gather = nodes.gather(backend, tile)
        waves = nodes.waves(backend, tile, width, frequencies, length)
        return Route(source, lambda masses: waves(gather(masses)), len(frequencies))
