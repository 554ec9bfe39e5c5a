"""The masses of many cells from a few values of the cdf, where that is smooth.

Over a tile of cells that is short beside a risk's scale, its cdf is a polynomial to round-off. The
masses then follow from one matrix product, at a tenth of the cost of a special function a cell.
Each tile is checked, and one that fails has its cdf taken at every edge.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from fastfgm_kernels.arrays import BoolArray, FloatArray, IntArray
from numpy.polynomial import chebyshev

from ...families.base import Family

_DEGREE = 16
# The shortest tile has four cells for each value of the cdf, and the longest still fits in the
# cache.
_SHORTEST_TILE, _LONGEST_TILE = 64, 1024
# A row has at least so many tiles, since its first few lie too near its start to pass the check.
_TILES_A_ROW = 32
# So many last coefficients are checked, since symmetry or chance can make one or two vanish.
_WATCHED = 3
# Coefficients under this part of the smaller tail are the function's own round-off.
_ROUND_OFF = 4e-15
# If a tail falls by a larger factor over a tile, its last cells lose their digits.
_STEEPEST = 100.0

SHORTEST_ROW = _SHORTEST_TILE * _TILES_A_ROW // 2
"""In cells. A shorter one would gain nothing."""


class _Tile(NamedTuple):
    nodes: FloatArray
    """Chebyshev's extreme points, in cells. Both ends are among them, so no mass goes astray."""
    to_steps: FloatArray
    """(nodes, cells): from values at the nodes to the rise over each cell."""
    to_last_coefficients: FloatArray


@lru_cache
def _tile(cells: int) -> _Tile:
    points = -np.cos(np.pi * np.arange(_DEGREE + 1) / _DEGREE)
    to_coefficients = np.linalg.inv(chebyshev.chebvander(points, _DEGREE))
    to_edges = chebyshev.chebvander(np.linspace(-1, 1, cells + 1), _DEGREE) @ to_coefficients
    to_edges[[0, -1]] = np.eye(_DEGREE + 1)[[0, -1]]
    to_steps = np.ascontiguousarray(np.diff(to_edges, axis=0).T)
    return _Tile((points + 1) * (cells / 2), to_steps, to_coefficients[-_WATCHED:].T.copy())


def _rising(family: Family, rows: IntArray, x: FloatArray, is_left: BoolArray) -> FloatArray:
    """For each row of x, the cdf if it `is_left`, and otherwise the cdf less 1, to keep digits."""
    out = np.empty(x.shape)
    if is_left.any():
        out[is_left] = family.take(rows[is_left]).cdf(x[is_left])
    if not is_left.all():
        out[~is_left] = -family.take(rows[~is_left]).sf(x[~is_left])
    return out


def masses_by_tiles(family: Family, first_edges: FloatArray, span: float, width: int) -> FloatArray:
    """(n, width): the mass up to each row's first edge, and between each edge and the next.

    The first edges are in cells. The family must have no atoms.
    """
    size = 1 << (width // _TILES_A_ROW).bit_length() - 1
    size = min(max(size, _SHORTEST_TILE), _LONGEST_TILE)
    tile, count = _tile(size), -(-(width - 1) // size)
    starts = first_edges[:, None] + size * np.arange(count)
    is_left = (family.sf((starts + size / 2) * span) > 0.5).ravel()
    rows, starts = np.repeat(np.arange(len(first_edges)), count), starts.reshape(-1, 1)

    values = _rising(family, rows, (starts + tile.nodes) * span, is_left)
    least, most = np.sort(np.abs(values[:, [0, -1]]), axis=1).T
    values -= values[:, :1].copy()
    steps = values @ tile.to_steps
    is_smooth = np.abs(values @ tile.to_last_coefficients).max(axis=1) <= _ROUND_OFF * most
    if len(rough := np.flatnonzero(~(is_smooth & (most <= _STEEPEST * least)))):
        edges = (starts[rough] + np.arange(size + 1)) * span
        steps[rough] = np.diff(_rising(family, rows[rough], edges, is_left[rough]))

    masses = np.empty((len(first_edges), width))
    masses[:, :1] = family.cdf(first_edges[:, None] * span)
    np.maximum(steps.reshape(len(masses), -1)[:, : width - 1], 0, out=masses[:, 1:])
    return masses
