"""Trapezoidal rules over the logarithm v of a positive common factor, or *frailty*.

As a function of v, the joint density of n risks goes as exp(n v - t e^v) for some t. Its Fourier
transform has the modulus |Γ(n + i k)|, so it is all but band-limited, and a step of 2π over that
bandwidth integrates it. That holds for any t, and so for any function of the risks.
"""

import math
from typing import NamedTuple

import numpy as np
import scipy.special
from fastfgm_kernels.arrays import TINY, FloatArray

from ...numerics import special
from .basis import Accuracy

# The low-pass filter of a stable law falls from 1 to 0 between the bandwidth and this many times
# it.
_STOP_BAND = 1.6
# The tilts, over the stable law's index. The first all but levels its right tail, and the second
# lifts its left one, so that an FFT's absolute error is a small part of each.
_RIGHT_TILT, _LEFT_TILT = 0.9, -3.0
# Over √(2 n log(1 / ripple)), which suits a large n, these are the bandwidths that are tried.
_TRIED_BANDWIDTHS = np.geomspace(1, 8, 200)


class Rule(NamedTuple):
    nodes: FloatArray
    weights: FloatArray
    """They add up to 1."""


def even_nodes(low: float, high: float, step: float, offset: float) -> FloatArray:
    """Those from `low` to `high`, or just past them, that lie `offset` steps from a multiple."""
    first, last = math.floor(low / step - offset), math.ceil(high / step - offset)
    return step * (np.arange(first, last + 1) + offset)


def bandwidth(shape: float, ripple: float) -> float:
    """The k at which 2 |Γ(shape + i k)| / Γ(shape) falls to `ripple`, by Stirling's formula."""
    k = _TRIED_BANDWIDTHS * math.sqrt(2 * shape * math.log(2 / ripple))
    logs = (shape - 0.5) / 2 * np.log1p((k / shape) ** 2) - k * np.arctan(k / shape)
    return float(k[min(int(np.count_nonzero(logs > math.log(ripple / 2))), len(k) - 1)])


def gamma_step(shape: float, risks: float, accuracy: Accuracy) -> float:
    """For `gamma_rule`, where the risks bring the power `risks` of the frailty."""
    return 2 * math.pi / bandwidth(shape + risks, accuracy.ripple)


def gamma_ends(shape: float, depth: float) -> tuple[float, float]:
    """The nodes of `gamma_rule` that have that chance beyond them."""
    least = float(special.gammaincinv(shape, depth))
    # A small shape takes that quantile out of the range of floats, where the cdf is a power.
    low = math.log(least) if least > TINY else (math.log(depth) + math.lgamma(shape + 1)) / shape
    high = math.log(special.gammainccinv(shape, depth))
    return low - math.log(shape), high - math.log(shape)


def gamma_rule(shape: float, step: float, depth: float, offset: float = 0.0) -> Rule:
    """Over log(G / shape), for G gamma with that shape and a scale of 1."""
    nodes = even_nodes(*gamma_ends(shape, depth), step, offset)
    weights = np.exp(shape * (nodes - np.expm1(nodes)))
    return Rule(nodes, weights / weights.sum())


def stable_rule(theta: float, risks: float, accuracy: Accuracy, offset: float = 0.0) -> Rule:
    """Over log V, for V positive stable with E exp(-t V) = exp(-t ** (1 / theta)).

    The density is the inverse Fourier transform of E V^s = Γ(1 - θ s) / Γ(1 - s). Near θ = 1 it has
    a spike, which would need a tiny step. But the integrand is band-limited, so the density may be
    put through a low-pass filter first. Some weights are then under 0.
    """
    log_depth, log_ripple = -math.log(accuracy.depth), math.log(2 / accuracy.ripple)
    passed = bandwidth(risks, accuracy.ripple)
    of_density = 2 * (log_ripple + math.log(theta) / 2) / (math.pi * (theta - 1))
    step = 2 * math.pi / (passed + min(of_density, _STOP_BAND * passed))
    cutoff = (1 + _STOP_BAND) / 2 * passed
    edge = (cutoff - passed) / math.sqrt(log_ripple)

    # The left end is from Chernoff's bound, less the distance over which the filter rings.
    low = -math.log(theta) - (theta - 1) * math.log(log_depth * theta / (theta - 1))
    ringing = 2 * math.sqrt(log_depth) / edge
    nodes = even_nodes(low - ringing, theta * log_depth, step, offset)
    # The period is long enough for the right tail to die away under its tilt.
    length = scipy.fft.next_fast_len(math.ceil(len(nodes) / (1 - _RIGHT_TILT)))
    k = 2 * math.pi / (length * step) * np.arange(length)

    def tilted_by(tilt: float) -> FloatArray:
        """The weights, where the nodes have the sign of the tilt."""
        s = tilt + 1j * k
        logs = scipy.special.loggamma(1 - theta * s) - scipy.special.loggamma(1 - s)
        rise, fall = (scipy.special.erf((end - 1j * s) / edge) for end in (cutoff, -cutoff))
        terms = np.exp(logs - 1j * k * nodes[0]) * (rise - fall) / 2
        terms[0] /= 2
        sums = scipy.fft.fft(terms)[: len(nodes)].real
        return np.asarray(2 / length * sums * np.exp(-np.abs(tilt * nodes)))

    weights = np.where(nodes > 0, tilted_by(_RIGHT_TILT / theta), tilted_by(_LEFT_TILT / theta))
    first = int(np.argmax(np.abs(weights) > accuracy.depth * step))
    return Rule(nodes[first:], weights[first:] / weights[first:].sum())
