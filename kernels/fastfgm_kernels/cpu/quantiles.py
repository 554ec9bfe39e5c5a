"""VaR and TVaR of lattice sums, straight from their spectra, with no inverse FFT.

With z = exp(2πi f / L), the pmf on a circle of L cells is Σ_f c_f z ** j / L. Its running sums are
geometric series, which divide each c_f by z - 1. So a value takes one pass over the frequencies,
of which a large book has about a hundred, and a quantile takes log L values.
"""

import cmath
import math

import numpy as np

from ..arrays import EPSILON, ComplexArray, FloatArray, IntArray
from .jit import inner_kernel, kernel

FFT_ULPS = 3
"""Of its largest value: what an FFT of any length in use can lose."""

_RUN = 32  # At most so many powers of z are found by multiplying, since each can add an ulp.
_CLEAR = 4.0  # A level must be this many times its error from either end of the cdf's jump.


@kernel
def running_sum_error(spectrum: ComplexArray, ulps: float) -> float:
    """The round-off in a cdf, if each frequency is off by `ulps` of itself."""
    summed = 0.0
    for f in range(1, len(spectrum)):
        summed += math.sqrt(spectrum[f].real ** 2 + spectrum[f].imag ** 2) / f
    return float(EPSILON * (ulps * summed + (FFT_ULPS + 1) * abs(spectrum[0].real)))


@inner_kernel
def _series(terms: FloatArray, cell: int, length: int, powers: FloatArray) -> float:
    """The real part of Σ_f terms[f] z ** cell. `terms` and `powers` have rows for re and im."""
    step, power = cmath.exp(2j * math.pi * (cell % length) / length), 1.0 + 0j
    for f in range(_RUN):
        powers[0, f], powers[1, f] = power.real, power.imag
        power *= step
    total = 0.0
    for first in range(0, terms.shape[1], _RUN):
        re, im, run_re, run_im = terms[0, first:], terms[1, first:], 0.0, 0.0
        for f in range(min(_RUN, len(re))):
            run_re += re[f] * powers[0, f] - im[f] * powers[1, f]
            run_im += re[f] * powers[1, f] + im[f] * powers[0, f]
        angle = 2 * math.pi * (first * (cell % length) % length) / length
        total += run_re * math.cos(angle) - run_im * math.sin(angle)
    return total


@kernel
def tail_measures(
    spectra: ComplexArray,
    length: int,
    lows: IntArray,
    levels: FloatArray,
    ulps: float,
    noise: float,
    from_left: bool,
) -> FloatArray:
    """(sums, 3, levels): each VaR, E[(S - VaR)+] or else E[(VaR - S)+], and a probability's error.

    Sum b has spectra[b] at the first frequencies, and lies on the `length` cells from lows[b], from
    which its VaR is counted. `noise` is any error in a probability besides round-off. Where the
    error leaves VaR in doubt, it is NaN.
    """
    count = spectra.shape[1]
    out, powers = np.empty((len(spectra), 3, len(levels))), np.empty((2, _RUN))
    summing, once, twice = (
        np.zeros(count, np.complex128),
        np.empty((2, count)),
        np.empty((2, count)),
    )
    for f in range(1, count):
        summing[f] = complex(-0.5, -0.5 / math.tan(math.pi * f / length))  # This is 1 / (z - 1).
    for b in range(len(spectra)):
        # Each frequency stands for its mirror image too, unless it is its own.
        for f in range(count):
            term = spectra[b, f] * summing[f] * ((1 if 2 * f == length else 2) / length)
            once[0, f], once[1, f] = term.real, term.imag
            twice[0, f], twice[1, f] = (term * summing[f]).real, (term * summing[f]).imag
        low, even_mass = lows[b], spectra[b, 0].real / length
        error = running_sum_error(spectra[b], ulps + _RUN) + noise
        once_at_low = _series(once, low, length, powers)
        twice_at_low = _series(twice, low, length, powers)
        for i in range(len(levels)):
            var, past, before_var, up_to_var = 0, length, 0.0, spectra[b, 0].real
            while past - var > 1:
                middle = (var + past) // 2
                before = middle * even_mass + _series(once, low + middle, length, powers)
                if before - once_at_low < levels[i]:
                    var, before_var = middle, before - once_at_low
                else:
                    past, up_to_var = middle, before - once_at_low
            cells = float(var + 1 if from_left else var + 1 - length)
            premium = even_mass * cells * (cells - 1) / 2 - cells * once_at_low
            premium += _series(twice, low + var + 1, length, powers) - twice_at_low
            is_clear = min(levels[i] - before_var, up_to_var - levels[i]) > _CLEAR * error
            out[b, 0, i], out[b, 1, i], out[b, 2, i] = var if is_clear else math.nan, premium, error
    return out
