"""Moments and cumulants of many discrete laws at once.

Every array has the laws' rows on its last axis, so that each inner loop runs along it in vectors.
`protocol.Backend` says what each kernel computes.
"""

import math

import numpy as np

from ..arrays import ComplexArray, FloatArray
from ..protocol import LAST_MOMENT, LOST_MASS, RAW_SQUARE
from .jit import allocation_free_kernel, kernel, strict_inner_kernel

# The rows that are taken together. Each order has its own stretch of one scratch array, at a fixed
# offset, so the compiler sees that they do not overlap.
_TILE = 128
_LAST = LAST_MOMENT + 1  # The stretch after those of the orders from 0.
_POINTS = 4  # So many are added at once, since loading and storing the sums is most of the work.
_MASSES, _OFFSETS = _LAST * _TILE, (_LAST + _POINTS) * _TILE  # Where those points' stretches start.


@strict_inner_kernel
def _add_powers(sums: FloatArray, count: int) -> None:
    """Add mass × offset ** order to each order's stretch, for the points in the later stretches."""
    for i in range(count):
        a, b = sums[i + _MASSES], sums[i + _MASSES + _TILE]
        c, d = sums[i + _MASSES + 2 * _TILE], sums[i + _MASSES + 3 * _TILE]
        w, x = sums[i + _OFFSETS], sums[i + _OFFSETS + _TILE]
        y, z = sums[i + _OFFSETS + 2 * _TILE], sums[i + _OFFSETS + 3 * _TILE]
        for order in range(_LAST):
            sums[i + order * _TILE] += (a + b) + (c + d)
            a, b, c, d = a * w, b * x, c * y, d * z


@strict_inner_kernel
def _copy(source: FloatArray, factor: float, out: FloatArray, count: int) -> None:
    for i in range(count):
        out[i] = factor * source[i]


@strict_inner_kernel
def _fill(value: float, out: FloatArray, count: int) -> None:
    for i in range(count):
        out[i] = value


@strict_inner_kernel
def _of_tile(
    offsets: FloatArray, masses: FloatArray, start: int, count: int, sums: FloatArray
) -> None:
    """The sums of some rows' powers in one state, whose masses are (points, rows or 1)."""
    _fill(0.0, sums, _MASSES)
    for first in range(0, len(offsets), _POINTS):
        for place in range(_POINTS):
            point = first + place
            of_masses, of_offsets = (
                sums[_MASSES + place * _TILE :],
                sums[_OFFSETS + place * _TILE :],
            )
            if point >= len(offsets):
                _fill(0.0, of_masses, count)
                _fill(0.0, of_offsets, count)
                continue
            if masses.shape[1] < offsets.shape[1]:
                _fill(masses[point, 0], of_masses, count)
            else:
                _copy(masses[point, start:], 1.0, of_masses, count)
            _copy(offsets[point, start:], 1.0, of_offsets, count)
        _add_powers(sums, count)


@kernel
def moment_coefficients(offsets: FloatArray, masses: FloatArray, out: FloatArray) -> None:
    (_, states, rows), sums = out.shape, np.empty(_OFFSETS + _POINTS * _TILE)
    for start in range(0, rows, _TILE):
        count = min(_TILE, rows - start)
        for state in range(states):
            _of_tile(offsets, masses[state], start, count, sums)
            factor = 1.0
            for order in range(_LAST):
                factor /= max(order, 1)
                _copy(sums[order * _TILE :], factor, out[order, state, start:], count)


@strict_inner_kernel
def _take_logarithms(series: FloatArray, count: int) -> None:
    """Replace the stretches a_n, for n from 1, by the series b of log(1 + Σ a_n t ** n).

    Differentiating gives c_n = n a_n - Σ c_k a_(n - k), where c_n is n b_n.
    """
    for i in range(count):
        a1, a2, a3 = series[i + _TILE], series[i + 2 * _TILE], series[i + 3 * _TILE]
        a4, a5, a6 = series[i + 4 * _TILE], series[i + 5 * _TILE], series[i + 6 * _TILE]
        a7, a8 = series[i + 7 * _TILE], series[i + 8 * _TILE]
        c2 = 2 * a2 - a1 * a1
        c3 = 3 * a3 - a1 * a2 - c2 * a1
        c4 = 4 * a4 - a1 * a3 - c2 * a2 - c3 * a1
        c5 = 5 * a5 - a1 * a4 - c2 * a3 - c3 * a2 - c4 * a1
        c6 = 6 * a6 - a1 * a5 - c2 * a4 - c3 * a3 - c4 * a2 - c5 * a1
        c7 = 7 * a7 - a1 * a6 - c2 * a5 - c3 * a4 - c4 * a3 - c5 * a2 - c6 * a1
        c8 = 8 * a8 - a1 * a7 - c2 * a6 - c3 * a5 - c4 * a4 - c5 * a3 - c6 * a2 - c7 * a1
        series[i + 2 * _TILE], series[i + 3 * _TILE] = c2 * (1 / 2), c3 * (1 / 3)
        series[i + 4 * _TILE], series[i + 5 * _TILE] = c4 * (1 / 4), c5 * (1 / 5)
        series[i + 6 * _TILE], series[i + 7 * _TILE] = c6 * (1 / 6), c7 * (1 / 7)
        series[i + 8 * _TILE] = c8 * (1 / 8)


@kernel
def cumulant_columns(columns: FloatArray, above_lows: FloatArray, sizes: FloatArray) -> None:
    (_, states, rows), series = columns.shape, np.empty(_LAST * _TILE)
    for state in range(states):
        for start in range(0, rows, _TILE):
            count, lost = min(_TILE, rows - start), columns[LOST_MASS, state, start:]
            for order in range(_LAST):
                _copy(columns[order, state, start:], 1.0, series[order * _TILE :], count)
            squares, lows, scales = (
                columns[RAW_SQUARE, state, start:],
                above_lows[start:],
                sizes[start:],
            )
            for i in range(count):
                lost[i] = abs(1 - series[i]) * scales[i]
            for i in range(count):
                squares[i] = 2 * series[i + 2 * _TILE] + lows[i] * (2 * series[i + _TILE] + lows[i])
            _take_logarithms(series, count)
            for order in range(2, _LAST):
                _copy(series[order * _TILE :], 1.0, columns[order, state, start:], count)


@allocation_free_kernel
def exponentials(
    coefficients: FloatArray,
    t: ComplexArray,
    ceilings: FloatArray,
    floors: FloatArray,
    out: ComplexArray,
) -> None:
    for law in range(out.shape[0]):
        values, ceiling, floor = out[law], ceilings[law], floors[law]
        values[:] = 0.0
        if not ceiling > floor:
            continue
        for n in range(coefficients.shape[0] - 1, -1, -1):
            coefficient = coefficients[n, law]
            for j in range(len(t)):
                values[j] = (values[j] + coefficient) * t[j]
        for j in range(len(t)):
            size, phase = min(values[j].real, ceiling), values[j].imag
            if size > floor:
                values[j] = math.exp(size) * complex(math.cos(phase), math.sin(phase))
            else:
                values[j] = 0.0
