"""Ways to evaluate sum_j p_j z ** j for many rows p: by matrix products or by FFTs."""

import math
from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from .. import costs
from ..arrays import DeviceArray, IntArray
from ..protocol import Backend

Transform: TypeAlias = Callable[[DeviceArray], DeviceArray]
"""From (n, ranks, width) masses by rank to (n, ranks, F) values."""

_TILE = 256  # For so many cells, a table of a few hundred frequencies stays in a core's cache.
# Up to this width, adding up the tiles would cost more than they save.
_LONGEST_UNTILED = 4 * _TILE
# A length is one of these times a power of 2, which lets its FFT be split.
_LENGTH_FACTORS = 4, 8, 16, 32, 36, 40, 48, 54, 64


def fast_length(least: int) -> int:
    power: int = 2 ** max(least.bit_length() - 6, 0)
    return next(power * factor for factor in _LENGTH_FACTORS if power * factor >= least)


def tiled(backend: Backend, masses: DeviceArray, size: int) -> DeviceArray:
    """(n, ranks, width) as (n, ranks, tiles, size), with zeros after the end."""
    n, ranks, width = masses.shape
    tiles = -(-width // size)
    if tiles * size != width:
        padded = backend.xp.zeros((n, ranks, tiles * size), masses.dtype)
        padded[:, :, :width] = masses
        masses = padded
    return masses.reshape(n, ranks, tiles, size)


def roots(backend: Backend, steps: IntArray, frequencies: IntArray, length: int) -> DeviceArray:
    """exp(-2 pi i step frequency / length). Integer arithmetic keeps the angle exact."""
    turns = (steps[:, None] % length * frequencies + length // 2) % length - length // 2
    return backend.xp.exp(backend.upload(turns * (-2 * np.pi / length)) * 1j)


def direct(backend: Backend, powers: Callable[[IntArray], DeviceArray], width: int) -> Transform:
    """One real matrix product against the table `powers(j)`, of z ** j for each point z.

    Rows wider than the table are cut in tiles, so the table stays small.
    """

    def table(count: int, stride: int) -> DeviceArray:
        """z ** (stride j) for j < count. Each is a product of two of only 2 √count powers."""
        side = math.isqrt(count - 1) + 1
        steps = np.arange(side) * stride
        with np.errstate(over="ignore"):  # Only the spare rows past `count` can overflow.
            whole = powers(steps * side)[:, None] * powers(steps)
        return whole.reshape(side * side, -1)[:count]

    size = width if width <= _LONGEST_UNTILED else _TILE
    inner = table(size, 1)
    outer = table(-(-width // size), size) if width > size else None
    columns = inner.shape[1]

    def transform(masses: DeviceArray) -> DeviceArray:
        n, ranks, held_width = masses.shape
        if held_width <= size:
            flat = masses.reshape(n * ranks, held_width) @ inner[:held_width].view(float)
            return flat.view(inner.dtype).reshape(n, ranks, columns)
        tiles = tiled(backend, masses, size)
        flat = tiles.reshape(-1, size) @ inner.view(float)
        parts = flat.view(inner.dtype).reshape(n, ranks, tiles.shape[2], columns)
        assert outer is not None
        parts *= outer[: tiles.shape[2]]
        return parts.sum(axis=2)

    return transform


def by_fft(backend: Backend, length: int, frequencies: IntArray) -> Transform:
    """A real FFT of each row, wrapped round to `length`."""
    whole = len(frequencies) == length // 2 + 1
    chosen = None if whole else backend.upload(frequencies)

    def transform(masses: DeviceArray) -> DeviceArray:
        if not len(masses):
            return backend.xp.empty((0, masses.shape[1], len(frequencies)), complex)
        if masses.shape[2] > length:
            masses = tiled(backend, masses, length).sum(axis=2)
        spectra = backend.fft.rfft(masses, n=length)
        return spectra if whole else backend.xp.take(spectra, chosen, axis=2)

    return transform


def by_residue(backend: Backend, length: int, stride: int, residue: int, width: int) -> Transform:
    """Frequencies residue, residue + stride, ... below `length`, by one short complex FFT.

    This splits a long transform into blocks of frequencies, at little extra cost.
    """
    size = length // stride
    twist = roots(backend, np.arange(width), np.array([residue]), length)[:, 0]

    def transform(masses: DeviceArray) -> DeviceArray:
        if not len(masses):
            return backend.xp.empty((0, masses.shape[1], size), complex)
        twisted = masses * twist[: masses.shape[2]]
        if masses.shape[2] > size:
            twisted = tiled(backend, twisted, size).sum(axis=2)
        return backend.fft.fft(twisted, n=size)

    return transform


def fft_cost(length: int) -> float:
    """For one row."""
    return costs.FFT_BUTTERFLY * length * math.log2(length + 1)


def direct_cost(width: float, frequencies: int, rows: int) -> float:
    """For one of `rows` rows of that mean width, with its share of the table."""
    table = costs.TABLE_ENTRY * min(width, _LONGEST_UNTILED) + 2 * costs.EXPONENTIAL * math.sqrt(
        width
    )
    return frequencies * (costs.MATRIX_PRODUCT * width + table / rows)
