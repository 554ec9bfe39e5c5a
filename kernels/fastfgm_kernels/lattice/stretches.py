"""Stretches of a chain, each summed on a circle that is only as long as its own sum needs.

Where no frequency can be pruned, the time goes on one FFT of the sum's whole length for each pmf. A
few dozen risks have a much shorter sum. So their transfer matrix is found on a short circle, and
only its entries are taken back to cells and on to the long one. It is a product tree of two levels.
"""

import math
from typing import NamedTuple

import numpy as np

from .. import costs
from ..arrays import DeviceArray, FloatArray, IntArray
from ..forms import Chain
from ..protocol import Backend
from .transforms import Transform, fast_length, fft_cost

_DEPTH = 41.0  # All the circles together may leave out exp(-41) of the mass, which is 2e-18.
_SIZES = 16, 32, 64, 128, 256  # A stretch is tried with each of these numbers of runs.
# Stretches must promise to be this many times as fast, since the costs are rough.
_LEAST_GAIN = 1.3


class LogMgfs(NamedTuple):
    tilts: FloatArray
    """Of both signs."""
    logs: FloatArray
    """(rows, ranks, tilts): log E[exp(t j)], with j counted from each row's start."""


class Stretches(NamedTuple):
    runs: int
    """In each stretch but the last."""
    length: int
    """Of the short circle."""
    lows: IntArray
    """For each stretch, the first cell that its sum can be seen to take."""

    def moved(
        self, backend: Backend, matrix: DeviceArray, stretch: slice, to_whole: Transform
    ) -> DeviceArray:
        """A stretch's transfer matrix on the long circle, from that on the short one."""
        low = int(self.lows[stretch.start // self.runs])
        circle = backend.fft.irfft(matrix, self.length)
        turn, cells = low % self.length, backend.xp.zeros((*circle.shape[:2], low + self.length))
        cells[:, :, low : low + self.length - turn] = circle[:, :, turn:]
        cells[:, :, low + self.length - turn :] = circle[:, :, :turn]
        return to_whole(cells)


def plan_stretches(chain: Chain, mgfs: LogMgfs, length: int, workers: int) -> Stretches | None:
    """The cheapest, if it beats taking all the runs on the circle of `length` cells.

    Chernoff's bound holds for any ranks, since each risk is given the one with the larger mgf.
    """
    tilts, ranks, runs = mgfs.tilts, mgfs.logs.shape[1], len(chain.runs)
    by_run = mgfs.logs.max(axis=1)[chain.runs] * chain.repeats[:, None]
    best, least = None, runs * ranks * fft_cost(length) / _LEAST_GAIN
    for size in (size_tried for size_tried in _SIZES if size_tried * workers <= runs):
        growth = np.add.reduceat(by_run, np.arange(0, runs, size))
        ends = (growth + _DEPTH + math.log(len(growth))) / tilts
        lows = np.floor(ends[:, tilts < 0].max(axis=1)).clip(0)
        short = fast_length(math.ceil((ends[:, tilts > 0].min(axis=1) - lows).max()) + 2)
        moving = ranks**2 * (fft_cost(short) + fft_cost(length)) + costs.STRETCH_CALLS
        if (cost := runs * ranks * fft_cost(short) + len(growth) * moving) < least:
            best, least = Stretches(size, short, lows.astype(np.int64)), cost
    return best
