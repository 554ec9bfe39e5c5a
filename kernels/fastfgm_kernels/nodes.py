"""Transforms at low frequencies, by way of a few nodes in each tile of cells.

A slow wave or a gentle exponential is a polynomial over a tile, to round-off. Each tile's mass can
therefore be gathered on Chebyshev nodes first, which changes nothing but the cost.
"""

import math
from functools import lru_cache

import numpy as np

from .protocol import Array, Backend, DeviceArray
from .transforms import Transform, fft_cost, roots, tiled

COUNT = 32
MOST_TURN = 14.0
"""The angle, or the log of the growth, over a tile that COUNT nodes follow to 1e-17."""
_FEW_TILES = 64


@lru_cache(maxsize=64)
def _interpolation(size: int) -> tuple[Array, Array]:
    """The nodes on 0..size - 1, and the (size, COUNT) weights that interpolate from them."""
    angles = np.pi * (np.arange(COUNT) + 0.5) / COUNT
    nodes = (size - 1) * np.sin(angles / 2) ** 2
    weights = (-1.0) ** np.arange(COUNT) * np.sin(angles) / (np.arange(size)[:, None] - nodes)
    return nodes, weights / weights.sum(axis=1, keepdims=True)


def tile_size(width: float, angle: float) -> int:
    if width > 4096:  # a power of two divides a transform's length
        return min(2 ** math.floor(math.log2(MOST_TURN / max(angle, 1e-9))), 1024)
    return math.ceil(width / max(math.ceil(width * angle / MOST_TURN), math.ceil(width / 1024)))


def places(size: int, width: int) -> Array:
    """Where the nodes lie that stand for `width` cells."""
    return np.add.outer(np.arange(0, width, size), _interpolation(size)[0]).ravel()


def gather(backend: Backend, size: int) -> Transform:
    """From masses on cells to masses on nodes."""
    weights = backend.upload(_interpolation(size)[1])

    def transform(masses: DeviceArray) -> DeviceArray:
        n, _, width = masses.shape
        if width <= size:
            return (masses.reshape(2 * n, width) @ weights[:width]).reshape(n, 2, COUNT)
        held = tiled(backend, masses, size).reshape(-1, size) @ weights
        return held.reshape(n, 2, -(-width // size) * COUNT)

    return transform


def _from_tables(inner: DeviceArray, outer: DeviceArray) -> Transform:
    """`inner` holds z ** j at the nodes of the first tile, and `outer` at each tile's start."""
    columns, dtype = inner.shape[1], inner.dtype
    few = (outer[:_FEW_TILES, None] * inner).reshape(-1, columns).view(float)

    def transform(held: DeviceArray) -> DeviceArray:
        n, _, width = held.shape
        if width <= len(few):
            return (held.reshape(2 * n, width) @ few[:width]).view(dtype).reshape(n, 2, columns)
        by_node = (
            held.reshape(2 * n, width // COUNT, COUNT)
            .transpose(0, 2, 1)
            .reshape(-1, width // COUNT)
        )
        parts = (by_node @ outer[: width // COUNT].view(float)).view(dtype)
        parts = parts.reshape(n, 2, COUNT, columns)
        parts *= inner
        return parts.sum(axis=2)

    return transform


def waves(backend: Backend, size: int, width: int, frequencies: Array, length: int) -> Transform:
    """From masses on nodes to their Fourier transform."""
    angles = -2 * np.pi / length * _interpolation(size)[0][:, None] * frequencies
    inner = backend.xp.exp(backend.upload(angles) * 1j)
    if not sums_by_fft(width / size, size, length):
        return _from_tables(inner, roots(backend, np.arange(0, width, size), frequencies, length))
    turn = length // size
    chosen = backend.upload(frequencies % turn)

    def transform(held: DeviceArray) -> DeviceArray:
        n, _, own = held.shape
        if not n:
            return backend.xp.empty((0, 2, len(frequencies)), complex)
        if own > turn * COUNT:
            held = tiled(backend, held, turn * COUNT).sum(axis=2)
        by_node = held.reshape(2 * n, -1, COUNT).transpose(0, 2, 1)
        parts = backend.xp.take(backend.fft.fft(by_node, n=turn), chosen, axis=2)
        parts *= inner
        return parts.sum(axis=1).reshape(n, 2, len(frequencies))

    return transform


def sums_by_fft(tiles: float, size: int, length: int) -> bool:
    """Whether the sum over tiles is better done by one short FFT for each node."""
    return tiles > 128 and length % size == 0


def exponentials(backend: Backend, size: int, width: int, tilts: Array) -> Transform:
    """From masses on nodes to E[exp(t j)]."""
    steps = _interpolation(size)[0], np.arange(0, width, size)
    return _from_tables(*(backend.upload(np.exp(own[:, None] * tilts)) for own in steps))


def gather_cost(width: float) -> float:
    """Rough nanoseconds for one row, as are all costs."""
    return 0.15 * width * COUNT


def waves_cost(width: float, size: int, frequencies: int, length: int, rows: int) -> float:
    tiles = max(width / size, 1)
    if sums_by_fft(tiles, size, length):
        return COUNT * (2 * fft_cost(length // size) + frequencies * (6 + 50 / rows))
    table = 5 * min(tiles, _FEW_TILES) * COUNT + 50 * (tiles + COUNT)
    return frequencies * (COUNT * (0.2 * tiles + 3 * (tiles > _FEW_TILES)) + table / rows)
