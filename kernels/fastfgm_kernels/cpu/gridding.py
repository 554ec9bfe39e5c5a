"""The transform of many points at evenly spaced frequencies, by one FFT.

Each point is spread over an even grid as a Gaussian. The grid's FFT is then the points' transform
times the Gaussian's, which is divided out. This is the non-uniform FFT by Gaussian gridding.
"""

import math
from functools import lru_cache

import numpy as np
import scipy.fft

from ..arrays import ComplexArray, FloatArray
from ..measures import Arguments
from .jit import lean_kernel

_OVERSAMPLING = 2  # cells for each frequency
_HALF_WIDTH = 17  # cells on each side of a point; the error is exp(-2π × this / 3), or 3e-16
_VARIANCE = 2 * _HALF_WIDTH / (3 * math.pi)  # in cells²: it makes the cut-off and aliasing equal
_OFFSETS = np.arange(1 - _HALF_WIDTH, _HALF_WIDTH + 1)
_BELL = np.exp(-(_OFFSETS**2) / (2 * _VARIANCE))
_SCALES_KEPT = 4  # a series comes in runs of one length, and a shorter last one
_LEAST_EXPONENT = -700.0  # exp() of less is all but 0, and arithmetic on it is slow


@lean_kernel
def _spread(
    y: FloatArray, masses: FloatArray, s: complex, turns_a_unit: float, grid: ComplexArray
) -> None:
    """Add masses × exp(-s y) at the places y. `grid` has room past its end for one Gaussian."""
    length = len(grid) - len(_BELL)
    for p in range(len(y)):
        if not masses[p] or -s.real * y[p] < _LEAST_EXPONENT:
            continue
        turns = y[p] * turns_a_unit
        place = (turns - np.rint(turns)) * length
        cell = np.floor(place)
        part, first = place - cell, int(cell) - (_HALF_WIDTH - 1)
        first += length * (first < 0)
        value = masses[p] * np.exp(-s * y[p] - part * part / (2 * _VARIANCE))
        # exp(-(k - part)² / 2v) is the bell at k, times the k-th power of one factor.
        factor, near = math.exp(part / _VARIANCE), grid[first:]
        inverse, up, down = 1 / factor, 1.0, 1.0
        for k in range(_HALF_WIDTH):
            up *= factor
            above, below = up * _BELL[_HALF_WIDTH + k], down * _BELL[_HALF_WIDTH - 1 - k]
            near[_HALF_WIDTH + k] += complex(value.real * above, value.imag * above)
            near[_HALF_WIDTH - 1 - k] += complex(value.real * below, value.imag * below)
            down *= inverse


@lru_cache(maxsize=_SCALES_KEPT)
def _scales(count: int, length: int) -> FloatArray:
    """One over the Gaussian's transform, at that many frequencies about 0."""
    cycles = (np.arange(count) - count // 2) / length
    return np.asarray(
        np.exp(2 * math.pi**2 * _VARIANCE * cycles**2) / math.sqrt(2 * math.pi * _VARIANCE)
    )


def transform(y: FloatArray, masses: FloatArray, s: Arguments) -> ComplexArray:
    """Σ masses × exp(-s y), for arguments whose step is imaginary."""
    assert s.step is not None
    middle = s.count // 2
    length = scipy.fft.next_fast_len(max(_OVERSAMPLING * s.count, len(_BELL)))
    grid = np.zeros(length + len(_BELL), complex)
    _spread(y, masses, complex(s.first + middle * s.step), s.step.imag / math.tau, grid)
    grid[: len(_BELL)] += grid[length:]
    spectrum = scipy.fft.fft(grid[:length], overwrite_x=True)
    out = np.concatenate([spectrum[length - middle :], spectrum[: s.count - middle]])
    out *= _scales(s.count, length)
    return out
