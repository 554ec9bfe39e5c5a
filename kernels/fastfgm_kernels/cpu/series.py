"""Fourier series: their filter, their sums at a few places, and interpolation between samples."""

import cmath
import math

import numpy as np

from ..arrays import ComplexArray, FloatArray, IntArray
from .jit import inner_kernel, kernel, strict_inner_kernel

CHUNK = 512
"""Terms that are taken together. They stay in the first-level cache, and a wave drifts by 1e-13."""

STENCIL = 12
"""Samples in one interpolation. At 13 to a wavelength it is right to 1e-8 of the wave."""

_SCANNED = 32  # A range is scanned in so many steps, in search of a crossing.
# Each step gains a digit or more, where the slope changes by a tenth over a scanned step.
_CHORD_STEPS = 12
_STEP_ENDS = 6.5  # erfc is 4e-20 there.
_LAST_TERM = 1e-18  # The series ends at this term, since its sum is added to a number of about 1.
_BARYCENTRIC = np.array([(-1.0) ** k * math.comb(STENCIL - 1, k) for k in range(STENCIL)])


@inner_kernel
def fill_wave(
    first: complex, step: complex, doubling: bool, count: int, re: FloatArray, im: FloatArray
) -> None:
    """exp(first + j step) for j < count, or exp(first 2 ** j) if `doubling`."""
    value = cmath.exp(first)
    re[0], im[0] = value.real, value.imag
    if doubling:
        for j in range(1, count):
            value *= value
            re[j], im[j] = value.real, value.imag
        return
    factor, done = cmath.exp(step), 1
    while done < count:
        new_re, new_im = re[done:], im[done:]
        for j in range(min(done, count - done)):
            x, y = re[j], im[j]
            new_re[j] = x * factor.real - y * factor.imag
            new_im[j] = x * factor.imag + y * factor.real
        factor *= factor
        done *= 2


@inner_kernel
def _dot(coefficients: FloatArray, wave: FloatArray, first: int, count: int) -> complex:
    re, im, wave_re, wave_im = coefficients[0, first:], coefficients[1, first:], wave[0], wave[1]
    total_re = total_im = 0.0
    for j in range(count):
        total_re += re[j] * wave_re[j] - im[j] * wave_im[j]
        total_im += re[j] * wave_im[j] + im[j] * wave_re[j]
    return complex(total_re, total_im)


@inner_kernel
def _sum_at(coefficients: FloatArray, turn: float, wave: FloatArray) -> complex:
    """`wave` holds the first CHUNK powers of exp(2 π i turn)."""
    total, terms = 0j, coefficients.shape[1]
    for first in range(0, terms, CHUNK):
        shift = cmath.exp(2j * math.pi * (first * turn % 1)) if first else 1.0 + 0j
        total += shift * _dot(coefficients, wave, first, min(CHUNK, terms - first))
    return total


@kernel
def fourier_sums(
    coefficients: FloatArray, sums: int, series: IntArray, turns: FloatArray
) -> ComplexArray:
    """out[k, i] = Σ_j c[series[i], k, j] exp(2 π i j turns[i]), for k < sums.

    `coefficients` is (series, sums or more, 2, terms), with the real and imaginary parts apart.
    """
    count = min(coefficients.shape[3], CHUNK)
    out, wave = np.empty((sums, len(turns)), np.complex128), np.empty((2, CHUNK))
    for i in range(len(turns)):
        fill_wave(0j, 2j * math.pi * turns[i], False, count, wave[0], wave[1])
        for k in range(sums):
            out[k, i] = _sum_at(coefficients[series[i], k], turns[i], wave)
    return out


@inner_kernel
def _undamped(coefficients: FloatArray, turn: float, growth: float, wave: FloatArray) -> float:
    fill_wave(0j, 2j * math.pi * turn, False, min(coefficients.shape[1], CHUNK), wave[0], wave[1])
    return _sum_at(coefficients, turn, wave).real * math.exp(growth * turn)


@kernel
def crossings(
    coefficients: FloatArray,
    series: IntArray,
    growth: float,
    sign: float,
    levels: FloatArray,
    first: float,
    last: float,
    straight: float,
) -> FloatArray:
    """Where the first of the `fourier_sums`, times exp(growth × turn), passes each level.

    The curve rises if `sign` is 1, and falls if it is -1. Each place is given as a part of the way
    from the `first` turn to the `last`. Noise can make several, so a scan finds the first, and
    bisection narrows it down to a `straight` stretch.
    """
    out, wave = np.empty(len(levels)), np.empty((2, CHUNK))
    for i in range(len(levels)):
        of_series, step = coefficients[series[i], 0], (last - first) / _SCANNED
        scanned, short = 0, 0.0
        past = sign * (_undamped(of_series, first, growth, wave) - levels[i])
        while not past >= 0 and scanned < _SCANNED:
            scanned, short = scanned + 1, past
            past = sign * (_undamped(of_series, first + scanned * step, growth, wave) - levels[i])
        if not short < 0 <= past:
            out[i] = min(scanned, 1)
            continue
        left, right = first + (scanned - 1) * step, first + scanned * step
        for _ in range(math.ceil(math.log2(max(step / straight, 1.0)))):
            middle = (left + right) / 2
            gap = sign * (_undamped(of_series, middle, growth, wave) - levels[i])
            if gap >= 0:
                right, past = middle, gap
            else:
                left, short = middle, gap
        out[i] = (left - first + (right - left) * short / (short - past)) / (last - first)
    return out


@strict_inner_kernel
def _between(samples: FloatArray, first: int, place: float) -> float:
    whole = math.floor(place)
    offset, near = place - whole, samples[first + whole - STENCIL // 2 + 1 :]
    top = bottom = 0.0
    # This is the barycentric formula, with the point kept just off its poles.
    for k in range(STENCIL):
        weight = _BARYCENTRIC[k] / (offset + (STENCIL // 2 - 1 - k) + 1e-200)
        top += weight * near[k]
        bottom += weight
    return top / bottom


@kernel
def interpolate(samples: FloatArray, firsts: IntArray, places: FloatArray) -> FloatArray:
    """The polynomial through the STENCIL samples nearest to each firsts[i] + places[i]."""
    out = np.empty(len(places))
    for i in range(len(places)):
        out[i] = _between(samples, firsts[i], places[i])
    return out


@kernel
def steps_at(edges: FloatArray, heights: FloatArray, rows: IntArray, x: FloatArray) -> FloatArray:
    """Some step functions, each at a row of x. A function's height changes at each of its edges.

    `edges` is (functions, n) and rises along a row, and `heights` is (functions, n + 1).
    """
    out = np.empty(x.shape)
    for i in range(len(rows)):
        own_edges, own_heights, passed = edges[rows[i]], heights[rows[i]], 0
        for j in range(x.shape[1]):
            # Amounts come in runs, so one is usually on the same step as the one before.
            is_past_start = passed == 0 or own_edges[passed - 1] <= x[i, j]
            if not (is_past_start and (passed == len(own_edges) or x[i, j] < own_edges[passed])):
                passed = np.searchsorted(own_edges, x[i, j], side="right")
            out[i, j] = own_heights[passed]
    return out


@kernel
def smooth_quantiles(cdfs: FloatArray, levels: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Where each row of samples crosses each level, and the area under it up to there.

    Both are (rows, levels), in steps. A crossing too near an end to interpolate is NaN.
    """
    places = np.full((len(cdfs), len(levels)), math.nan)
    areas, running = np.full(places.shape, math.nan), np.empty(cdfs.shape[1])
    for b in range(len(cdfs)):
        cdf, total = cdfs[b], 0.0
        for j in range(len(cdf)):  # By the midpoint rule, running[j] is the area up to j + 1/2.
            total += cdf[j]
            running[j] = total
        for i in range(len(levels)):
            past = 0
            while past < len(cdf) and cdf[past] < levels[i]:
                past += 1
            if STENCIL <= past < len(cdf) - STENCIL:
                place, slope = float(past), cdf[past] - cdf[past - 1]
                for _ in range(_CHORD_STEPS):
                    place -= (_between(cdf, 0, place) - levels[i]) / slope
                    place = min(max(place, past - 1.0), past)
                places[b, i], areas[b, i] = place, _between(running, 0, place - 0.5)
    return places, areas


@kernel
def gaussian_step(first: float, step: float, lift: float, count: int) -> ComplexArray:
    """erfc(x + i × lift) / 2 at x = first + j × step for j < count, for |lift| up to about 2.

    It is Taylor's series about the real axis, whose terms are Hermite's polynomials. That is
    several times as fast as a complex error function.
    """
    out, h = np.zeros(count, np.complex128), -1j * lift
    for j in range(count):
        x = first + j * step
        if abs(x) > _STEP_ENDS + abs(lift):
            out[j] = 1.0 if x < 0 else 0.0
            continue
        total, earlier, hermite, power, n = 0j, 0.0, 1.0, h, 1
        while abs(power.real + power.imag) * (abs(hermite) + abs(earlier)) > _LAST_TERM:
            total += hermite * power
            earlier, hermite = hermite, 2 * (x * hermite - (n - 1) * earlier)
            n += 1
            power *= h / n
        out[j] = math.erfc(x) / 2 + total * (math.exp(-x * x) / math.sqrt(math.pi))
    return out
