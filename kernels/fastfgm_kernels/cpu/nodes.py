"""One pass over long pmfs, which leaves each as a few masses on nodes and one bound.

`lattice.nodes` explains the nodes. The pass is the only work of a large smooth book that grows with
its cells, so each row is taken from its pmf to its nodes while it is in the first-level cache.
"""

import math

import numpy as np

from ..arrays import LEAST_MASS, FloatArray, IntArray
from .jit import inner_kernel, kernel, strict_inner_kernel

# So many cells are summed apart and then carried, so that round-off does not grow with the width.
_RUN = 256
# Heights are put in classes of this fineness and range, which rounds them up by 2% at most.
_CLASSES_AN_OCTAVE, _OCTAVES = 32, 40
_HALVINGS = 12  # So many bisections of its logarithm give the highest frequency to 1%.
# No transform is long enough to resolve fewer radians from one cell to the next.
_NARROWEST_BAND = 1e-14


@strict_inner_kernel
def _mass_before(p: FloatArray, out: FloatArray) -> None:
    """For a length that 4 divides. Four cells make one step, since each step waits for the last."""
    carried = lost = 0.0
    for start in range(0, len(p), _RUN):
        cells, before, run = p[start:], out[start:], lost
        for step in range(min(_RUN, len(p) - start) // 4):
            j = 4 * step
            two, base = cells[j] + cells[j + 1], carried + run
            before[j], before[j + 1] = base, base + cells[j]
            before[j + 2], before[j + 3] = base + two, base + (two + cells[j + 2])
            run += two + (cells[j + 2] + cells[j + 3])
        lost = run - ((carried + run) - carried)
        carried += run


@inner_kernel
def _height(p: FloatArray, of_maximum: FloatArray) -> float:
    """Half the summed differences of the rank that has more. Both pmfs must end in a 0."""
    low, high = 2 * p[0] - of_maximum[0], of_maximum[0]
    next_p, next_of_maximum = p[1:], of_maximum[1:]
    for j in range(len(next_p)):
        step = next_of_maximum[j] - of_maximum[j]
        low += abs(2 * (next_p[j] - p[j]) - step)
        high += abs(step)
    return float(max(low, high) / 2)


@inner_kernel
def _fold(tile: FloatArray, even: FloatArray, odd: FloatArray) -> None:
    last = np.uint64(len(tile) - 1)
    for j in range((len(tile) + 1) // 2):
        left, right = tile[j], tile[last - np.uint64(j)]
        even[j], odd[j] = left + right, left - right


@inner_kernel
def _products(weights: FloatArray, cells: FloatArray, out: FloatArray) -> None:
    """out = cells @ weights.T, for two rows of cells. Eight sums at a time fill the registers."""
    x, y = cells[0], cells[1]
    for n in range(0, len(weights), 4):
        a, b, c, d = weights[n], weights[n + 1], weights[n + 2], weights[n + 3]
        xa = xb = xc = xd = ya = yb = yc = yd = 0.0
        for j in range(len(x)):
            xa, xb, xc, xd = xa + x[j] * a[j], xb + x[j] * b[j], xc + x[j] * c[j], xd + x[j] * d[j]
            ya, yb, yc, yd = ya + y[j] * a[j], yb + y[j] * b[j], yc + y[j] * c[j], yd + y[j] * d[j]
        out[0, n], out[0, n + 1], out[0, n + 2], out[0, n + 3] = xa, xb, xc, xd
        out[1, n], out[1, n + 1], out[1, n + 2], out[1, n + 3] = ya, yb, yc, yd


@kernel
def gather(
    pmfs: FloatArray,
    rows: IntArray,
    tile: int,
    folded: FloatArray,
    out: FloatArray,
    heights: FloatArray,
) -> None:
    """Fill (rows, 2, tiles × nodes) `out` with the masses of minima and maxima on nodes.

    `folded` is (2, nodes / 2, cells): the even and the odd part of the weights, for half a tile.
    The nodes are symmetric, so that halves the work. The minimum is twice the risk less the
    maximum, which is exact only absolutely, as all that is found from nodes is.
    """
    width, pairs = pmfs.shape[1], folded.shape[1]
    tiles = -(-width // tile)
    room = (tiles * tile + 4) // 4 * 4
    p, of_maximum = np.zeros(room), np.empty(room)
    cells, sums = np.zeros((2, 2, folded.shape[2])), np.empty((2, 2, pairs))
    for i in range(len(rows)):
        given = pmfs[rows[i]]
        for j in range(width):
            p[j] = given[j] if given[j] > LEAST_MASS else 0.0
        _mass_before(p, of_maximum)
        for j in range(room):
            of_maximum[j] = p[j] * (2 * of_maximum[j] + p[j])
        heights[i] = _height(p, of_maximum)
        for t in range(tiles):
            _fold(p[t * tile : (t + 1) * tile], cells[0, 0], cells[1, 0])
            _fold(of_maximum[t * tile : (t + 1) * tile], cells[0, 1], cells[1, 1])
            for part in range(2):
                _products(folded[part], cells[part], sums[part])
            for n in range(pairs):
                for node, sign in ((2 * pairs * t + n, 1.0), (2 * pairs * (t + 1) - 1 - n, -1.0)):
                    high = sums[0, 1, n] + sign * sums[1, 1, n]
                    out[i, 0, node] = 2 * (sums[0, 0, n] + sign * sums[1, 0, n]) - high
                    out[i, 1, node] = high


@kernel
def band_limit(heights: FloatArray, repeats: IntArray, log_negligible: float) -> float:
    """An angle ω past which the sum's transform is negligible, even with one risk left out, or π.

    Cut a pmf into level slices. Each is a few runs of equal masses, and a run of n cells has the
    modulus |sin(n ω / 2)| / sin(ω / 2). The slices have h runs in all, where the *height* h is half
    the pmf's summed differences. So by Jensen's inequality its transform is at most
    h sin(min(ω / 2h, π / 2)) / sin(ω / 2), which falls as ω grows.
    """
    tally = np.zeros(_CLASSES_AN_OCTAVE * _OCTAVES)
    for k in range(len(heights)):
        place = -_CLASSES_AN_OCTAVE * math.log2(min(max(heights[k], LEAST_MASS), 1.0))
        tally[min(int(place), len(tally) - 1)] += repeats[k]
    flattest = len(tally) - 1
    while not tally[flattest]:
        flattest -= 1
    tally[flattest] -= 1
    alive, dead = _NARROWEST_BAND, math.pi
    for _ in range(_HALVINGS):
        angle, log_bound = math.sqrt(alive * dead), 0.0
        for n in range(flattest + 1):
            if tally[n]:
                h = math.exp(-n * math.log(2) / _CLASSES_AN_OCTAVE)
                modulus = h * math.sin(min(angle / (2 * h), math.pi / 2)) / math.sin(angle / 2)
                log_bound += tally[n] * math.log(modulus)
        alive, dead = (alive, angle) if log_bound < log_negligible else (angle, dead)
    return dead
