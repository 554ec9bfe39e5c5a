"""Fourier sums between many points and many even frequencies, each way by one FFT.

For a transform, each point is spread over an even grid as a Gaussian. The grid's FFT is then the
points' transform times the Gaussian's, which is divided out. To sum a series at many points, the
same steps are taken backward. This is the non-uniform FFT by Gaussian gridding.
"""

import math
from functools import lru_cache
from typing import Any

import numpy as np
import scipy.fft
from numpy.typing import NDArray

from ..arrays import ComplexArray, FloatArray
from ..measures import Arguments
from .jit import allocation_free_kernel

_OVERSAMPLING = 2  # The grid has so many cells for each frequency.
# A point is spread over so many cells on each side. The error is exp(-2π × this / 3), or 3e-16.
_HALF_WIDTH = 17
# This variance, in cells², makes the errors of truncation and aliasing equal.
_VARIANCE = 2 * _HALF_WIDTH / (3 * math.pi)
_OFFSETS = np.arange(1 - _HALF_WIDTH, _HALF_WIDTH + 1)
_BELL = np.exp(-(_OFFSETS**2) / (2 * _VARIANCE))
# A series comes in runs of one length and a shorter last one, so a few scales are enough.
_SCALES_KEPT = 4
_LEAST_EXPONENT = -700.0  # The exponential of less is all but 0, and arithmetic on it is slow.


@allocation_free_kernel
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


def _undoing(cycles: FloatArray) -> FloatArray:
    """One over the Gaussian's transform, at those frequencies in cycles a cell."""
    height = math.sqrt(2 * math.pi * _VARIANCE)
    return np.asarray(np.exp(2 * math.pi**2 * _VARIANCE * cycles**2) / height)


@lru_cache(maxsize=_SCALES_KEPT)
def _scales(count: int, length: int) -> FloatArray:
    return _undoing((np.arange(count) - count // 2) / length)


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


@allocation_free_kernel
def _gather(grid: FloatArray | ComplexArray, turns: FloatArray, out: ComplexArray) -> None:
    """The reverse of `_spread`. Past its end, `grid` repeats its start for one Gaussian."""
    length = len(grid) - len(_BELL)
    for p in range(len(turns)):
        place = (turns[p] - np.rint(turns[p])) * length
        if math.isnan(place):
            out[p] = math.nan
            continue
        cell = np.floor(place)
        part, first = place - cell, int(cell) - (_HALF_WIDTH - 1)
        first += length * (first < 0)
        factor, total = math.exp(part / _VARIANCE), 0j
        inverse, up, down = 1 / factor, 1.0, 1.0
        for k in range(_HALF_WIDTH):
            up *= factor
            total += grid[first + _HALF_WIDTH + k] * (up * _BELL[_HALF_WIDTH + k])
            total += grid[first + _HALF_WIDTH - 1 - k] * (down * _BELL[_HALF_WIDTH - 1 - k])
            down *= inverse
        out[p] = total * math.exp(-part * part / (2 * _VARIANCE))


class NufftSeries:
    """Σ_j c[j] exp(2πi j t), made ready to be summed at any t in a constant time."""

    def __init__(self, grid: FloatArray | ComplexArray, centre: int) -> None:
        """`grid` is the inverse FFT of the scaled coefficients, with j = `centre` at 0."""
        self._grid: NDArray[Any] = np.concatenate([grid, grid[: len(_BELL)]])
        self._centre = centre

    @classmethod
    def real_part(cls, c: ComplexArray) -> "NufftSeries":
        """Right to round-off."""
        length = scipy.fft.next_fast_len(max(2 * _OVERSAMPLING * len(c), len(_BELL)), real=True)
        scaled = c * _undoing(np.arange(len(c)) / length)
        scaled[1:] /= 2  # A real inverse FFT adds the conjugates itself.
        return cls(scipy.fft.irfft(scaled, length, norm="forward"), 0)

    @classmethod
    def of_band(cls, c: ComplexArray) -> "NufftSeries":
        """Complex, with a phase that is right to about len(c) ulps."""
        length = scipy.fft.next_fast_len(max(_OVERSAMPLING * len(c), len(_BELL)))
        centre, spectrum = len(c) // 2, np.zeros(length, complex)
        scaled = c * _undoing((np.arange(len(c)) - centre) / length)
        spectrum[: len(c) - centre], spectrum[length - centre :] = scaled[centre:], scaled[:centre]
        return cls(scipy.fft.ifft(spectrum, norm="forward", overwrite_x=True), centre)

    def at(self, turns: FloatArray) -> ComplexArray:
        out = np.empty(len(turns), complex)
        _gather(self._grid, turns, out)
        return out * np.exp(2j * math.pi * (self._centre * turns % 1)) if self._centre else out
