"""Which cells a lattice sum can take. A transform cannot tell a tiny mass from none."""

import numpy as np
import scipy.fft
from fastfgm_kernels.protocol import Array

from .sum import LatticeSum


def _add(left: Array, right: Array, size: int) -> Array:
    length = scipy.fft.next_fast_len(len(left) + len(right) - 1, real=True)
    ways = scipy.fft.irfft(scipy.fft.rfft(left, length) * scipy.fft.rfft(right, length), length)
    return np.asarray(ways[: min(size, len(left) + len(right) - 1)] > 0.5, float)


def possible(total: LatticeSum, j: Array) -> Array:
    """Every FGM copula reaches all sums of values that the risks can take, and no others."""
    low, high = total.ends
    inside = (j >= low) & (j <= high)
    if not inside.any():
        return inside
    sheet, (firsts, lasts) = total.base().whole, total.source.ends
    size, gapless = int(min(j[inside].max() - low, 2**24)) + 1, 0.0
    reached = np.ones(1)
    for panel in sheet.stack.panels:
        held = panel.masses > 0 if panel.masses.ndim == 2 else panel.masses[:, 1] > 0
        gappy = (held[:, 1:] > held[:, :-1]).sum(axis=1) + held[:, 0] > 1
        plain = panel.rows[~gappy]
        gapless += float((sheet.repeats[plain] * (lasts - firsts)[plain]).sum())
        for row, own in zip(panel.rows[gappy], held[gappy], strict=True):
            # Cells outside the tabulated ones are taken to be possible.
            first, last = np.flatnonzero(own)[[0, -1]]
            before = int(min(sheet.stack.start[row] + first - firsts[row], size))
            after = int(min(lasts[row] - sheet.stack.start[row] - last, size))
            power = np.pad(1.0 * own[first : last + 1], (before, after), constant_values=1)[:size]
            count = int(sheet.repeats[row])
            while count:
                reached = _add(reached, power, size) if count & 1 else reached
                power, count = _add(power, power, size) if count > 1 else power, count >> 1
    ways = np.append(0.0, np.cumsum(reached))
    upper, lower = (np.clip(j - low - less, 0, len(reached)).astype(int) for less in (-1, gapless))
    return np.asarray(inside & ((ways[upper] > ways[lower]) | (j - low >= size)))
