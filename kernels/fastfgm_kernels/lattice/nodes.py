"""Transforms at low frequencies, by way of a few nodes in each tile of cells.

A slow wave or a gentle exponential is a polynomial over a tile, to round-off. Each tile's mass can
therefore be gathered on Chebyshev nodes first, which changes nothing but the cost.
"""

import math
from functools import lru_cache

import numpy as np

from .. import costs
from ..arrays import FLOAT_BYTES, DeviceArray, FloatArray, IntArray
from ..protocol import Backend, Tiling
from .transforms import (
    Transform,
    fft_cost,
    roots,
    tiled,
)

COUNT = 32
"""Nodes in a tile."""

MOST_TURN = 14.0
"""The angle, or the log of the growth, over a tile that COUNT nodes follow to 1e-17."""

LONGEST_TILE = 1024
"""Cells, whose table of weights still fits in a core's cache."""

# In a row of so many cells, a tile is a power of two, so that it divides an FFT's length.
_WIDE_ROW = 4096
_FEW_TILES = 64  # The nodes of so few tiles all fit in one table of powers.
_MANY_TILES = 128  # With so many tiles, a non-uniform FFT beats a matrix product.
# The widest vector register holds so many floats, so a loop over that multiple has no remainder.
_VECTOR = 8
# The exponentials of so many frequencies cost more than the calls that would spare them.
_LONG_RUN = 50
_SLOWEST_TURN = 1e-9  # This stands in for the angle of frequency 0.

# With six grid points to the shortest wave, a Gaussian of this deviation, in points, aliases by
# 1e-17. Dividing it out magnifies round-off by 5 at most, and it is under 1e-17 past its reach.
_OVERSAMPLING, _GAUSSIAN_WIDTH, _GAUSSIAN_REACH = 6, 1.73, 16
_LEAST_WEIGHT = 1e-20  # A smaller weight could make a product subnormal, which is slow.


@lru_cache(maxsize=64)
def _interpolation(size: int) -> tuple[FloatArray, FloatArray]:
    """The nodes on 0..size - 1, and the (size, COUNT) weights that interpolate from them."""
    angles = np.pi * (np.arange(COUNT) + 0.5) / COUNT
    nodes = (size - 1) * np.sin(angles / 2) ** 2
    weights = (-1.0) ** np.arange(COUNT) * np.sin(angles) / (np.arange(size)[:, None] - nodes)
    return nodes, weights / weights.sum(axis=1, keepdims=True)


@lru_cache(maxsize=16)
def tiling(size: int) -> Tiling:
    weights, half = _interpolation(size)[1], (size + 1) // 2
    near, far = weights[:half, : COUNT // 2].T, weights[:half, ::-1][:, : COUNT // 2].T
    room = np.zeros(COUNT * -(-half // _VECTOR) * _VECTOR + _VECTOR)
    # The array is aligned, so that no load straddles two cache lines.
    first = -room.ctypes.data // FLOAT_BYTES % _VECTOR
    folded = room[first : first - _VECTOR].reshape(2, COUNT // 2, -1)
    folded[:, :, :half] = (near + far) / 2, (near - far) / 2
    folded[0, :, size // 2 : half] /= 2  # A middle cell is its own mirror image.
    return Tiling(weights, folded)


def tile_size(width: float, angle: float) -> int:
    """The cells in a tile, for a wave that turns by `angle` from one cell to the next."""
    if width > _WIDE_ROW:
        longest = MOST_TURN / max(angle, _SLOWEST_TURN)
        return int(min(2 ** math.floor(math.log2(longest)), LONGEST_TILE))
    tiles = max(math.ceil(width * angle / MOST_TURN), math.ceil(width / LONGEST_TILE))
    return math.ceil(width / tiles)


def places(size: int, width: int) -> FloatArray:
    """Where the nodes lie that stand for `width` cells."""
    return np.add.outer(np.arange(0, width, size), _interpolation(size)[0]).ravel()


def gather(backend: Backend, size: int) -> Transform:
    """From masses on cells to masses on nodes."""
    weights = backend.resident(_interpolation(size)[1])

    def transform(masses: DeviceArray) -> DeviceArray:
        n, ranks, width = masses.shape
        if width <= size:
            return (masses.reshape(n * ranks, width) @ weights[:width]).reshape(n, ranks, COUNT)
        held = tiled(backend, masses, size).reshape(-1, size) @ weights
        return held.reshape(n, ranks, -(-width // size) * COUNT)

    return transform


def heights(backend: Backend, masses: DeviceArray) -> FloatArray:
    """For (n, ranks, width) masses: half the summed differences, for the rank that has most."""
    steps = backend.xp.abs(masses[:, :, 1:] - masses[:, :, :-1]).sum(axis=2)
    return np.asarray(backend.download(steps + masses[:, :, 0] + masses[:, :, -1]).max(axis=1) / 2)


def _from_tables(inner: DeviceArray, outer: DeviceArray) -> Transform:
    """`inner` holds z ** j at the nodes of the first tile, and `outer` at each tile's start."""
    columns, dtype = inner.shape[1], inner.dtype
    few = (outer[:_FEW_TILES, None] * inner).reshape(-1, columns).view(float)

    def transform(held: DeviceArray) -> DeviceArray:
        n, ranks, width = held.shape
        if width <= len(few):
            return (
                (held.reshape(n * ranks, width) @ few[:width])
                .view(dtype)
                .reshape(n, ranks, columns)
            )
        by_node = (
            held.reshape(n * ranks, width // COUNT, COUNT)
            .transpose(0, 2, 1)
            .reshape(-1, width // COUNT)
        )
        parts = (by_node @ outer[: width // COUNT].view(float)).view(dtype)
        parts = parts.reshape(n, ranks, COUNT, columns)
        parts *= inner
        return parts.sum(axis=2)

    return transform


def _waves_at_nodes(backend: Backend, size: int, frequencies: IntArray, length: int) -> DeviceArray:
    """(COUNT, F), in the first tile. A long run of frequencies takes only 2 √F exponentials."""

    def at(frequencies: IntArray) -> DeviceArray:
        angles = -2 * np.pi / length * _interpolation(size)[0][:, None] * frequencies
        return backend.xp.exp(backend.upload(angles) * 1j)

    count = len(frequencies)
    if count < _LONG_RUN or frequencies[-1] - frequencies[0] >= count:
        return at(frequencies)
    side = math.isqrt(count - 1) + 1
    products = at(frequencies[::side])[:, :, None] * at(np.arange(side))[:, None]
    return backend.xp.ascontiguousarray(products.reshape(COUNT, -1)[:, :count])


def _points_a_tile(size: int, frequencies: int, length: int) -> int:
    """Of an even grid that is fine enough for that many frequencies, and fits the tiles."""
    return int(2 ** math.ceil(math.log2(max(_OVERSAMPLING * frequencies * size / length, 1))))


def _by_spreading(backend: Backend, size: int, frequencies: IntArray, length: int) -> Transform:
    """Each node's mass is spread on an even grid by a Gaussian, which is divided out afterwards.

    One FFT of that grid gives all the low frequencies (Dutt and Rokhlin's method).
    """
    points = _points_a_tile(size, int(frequencies[-1]) + 1, length)
    # The margin is counted in tiles.
    circle, margin = length // size * points, -(-_GAUSSIAN_REACH // points)
    grid = np.arange(-margin * points, (margin + 1) * points)
    distances = (grid - _interpolation(size)[0][:, None] * (points / size)) / _GAUSSIAN_WIDTH
    weights = np.exp(-distances * distances / 2)
    weights /= weights.sum(axis=1, keepdims=True)
    spreading = backend.upload(np.where(weights > _LEAST_WEIGHT, weights, 0))
    angles = 2 * np.pi / circle * frequencies
    undoing = backend.upload(
        np.exp((angles * _GAUSSIAN_WIDTH) ** 2 / 2 + 1j * margin * points * angles)
    )
    chosen = backend.upload(frequencies)

    def transform(held: DeviceArray) -> DeviceArray:
        (n, ranks), tiles = held.shape[:2], held.shape[2] // COUNT
        if not n:
            return backend.xp.empty((0, ranks, len(frequencies)), complex)
        even = backend.xp.zeros((n * ranks, (tiles + 2 * margin) * points))
        # Each round adds what every tile gives to the k-th tile around it.
        for k in range(2 * margin + 1):
            spread = held.reshape(-1, COUNT) @ spreading[:, k * points : (k + 1) * points]
            even[:, k * points : (k + tiles) * points] += spread.reshape(n * ranks, -1)
        even = even.reshape(n, ranks, -1)
        if even.shape[2] > circle:
            even = tiled(backend, even, circle).sum(axis=2)
        return backend.xp.take(backend.fft.rfft(even, n=circle), chosen, axis=2) * undoing

    return transform


def waves(backend: Backend, size: int, width: int, frequencies: IntArray, length: int) -> Transform:
    """From masses on nodes to their Fourier transform."""
    if _is_spread(width / size, size, length):
        return _by_spreading(backend, size, frequencies, length)
    inner = _waves_at_nodes(backend, size, frequencies, length)
    return _from_tables(inner, roots(backend, np.arange(0, width, size), frequencies, length))


def _is_spread(tiles: float, size: int, length: int) -> bool:
    return tiles > _MANY_TILES and length % size == 0


def exponentials(backend: Backend, size: int, width: int, tilts: FloatArray) -> Transform:
    """From masses on nodes to E[exp(t j)]."""
    steps = _interpolation(size)[0], np.arange(0, width, size)
    return _from_tables(*(backend.upload(np.exp(step[:, None] * tilts)) for step in steps))


def gather_cost(width: float) -> float:
    """For one row."""
    return costs.GATHERING * width * COUNT


def waves_cost(width: float, size: int, frequencies: int, length: int, rows: int) -> float:
    """For one of `rows` rows, with its share of the tables."""
    tiles = max(width / size, 1)
    if _is_spread(tiles, size, length):
        points = _points_a_tile(size, frequencies, length)
        spreading = costs.GATHERING * tiles * COUNT * (points + 2 * _GAUSSIAN_REACH)
        return (
            spreading + fft_cost(length // size * points) + frequencies * costs.EXPONENTIAL / rows
        )
    tables = costs.TABLE_ENTRY * min(tiles, _FEW_TILES) * COUNT + costs.EXPONENTIAL * (
        tiles + COUNT
    )
    each = costs.MATRIX_PRODUCT * tiles + costs.NODE_PASS * (tiles > _FEW_TILES)
    return frequencies * (COUNT * each + tables / rows)
