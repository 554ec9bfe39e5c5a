"""Steps and ripples in a sum that are finer than its series can see.

If most claims are round, or a few amounts make up most of them, the transform dies away and then
comes back at higher frequencies. A series that ends in such a gap sees a smooth cdf, and its band
sees no error. So a sample of the claims says where the transform may come back, and the transform
itself is then measured around the likeliest of those frequencies.
"""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from fastfgm_kernels.arrays import ComplexArray, FloatArray
from fastfgm_kernels.cpu.series import fourier_sums
from fastfgm_kernels.lazy import cached_property

from ...numerics.queries import Kind
from ...numerics.series import BAND, FILTER_REACH, Contour, filters, kernel
from .claim_sample import Sample, claims_off, round_units

_DEAD = 36.0  # claims off a frequency that leave nothing of it, with room for dependence
_DEPENDENCE = 0.7  # dependence can slow the decay, so only this part of it is counted on
_UNSEEN = 1e-11  # of the transform over j: ripples that come to less cannot matter
_SCANNED, _SCAN_AHEAD, _LONGEST_SCAN = 2**14, 8, 2**16  # at least; times the terms; at most
_REPRESENTATIVE = 3.0  # if what lies beyond is under this many times the band, the band covers it
_PEAKS = 4  # that are measured. They stand for the rest in proportion
_HARMONICS = 3  # of a round unit; the band is sure to hold one of the higher ones
_NARROWEST_PROBE, _WIDEST_PROBE = 64, 1024  # terms on each side of a suspect
_LEFT_OVER = 0.01  # of the suspected power; no further peak is measured for less
_ALL_OFF = 200  # claims off a frequency; more would only make exp() underflow
_SAFETY = 2.5  # for phases that agree: a step is 1.2 times the root sum square of its harmonics


class _Suspects(NamedTuple):
    """Frequencies to measure, each with how many times its own ripple it stands for."""

    frequencies: list[int]
    factors: list[float]


class Probe(NamedTuple):
    """A short series about one suspect, from j = `start` up to `stop`. Its modulus is the error."""

    start: int
    stop: int
    weights: ComplexArray
    transform: ComplexArray


class Ripples:
    def __init__(
        self,
        claims: Sample,
        contour: Contour,
        origin: float,
        highest: int,
        transform: Callable[[int, int], ComplexArray],
    ) -> None:
        """`transform` gives the sum's from one j up to another. No j past `highest` matters."""
        self._claims, self._contour, self._origin = claims, contour, origin
        self._highest, self._transform = highest, transform
        self._powers: FloatArray = np.zeros(0)
        self._suspects: dict[tuple[int, int], _Suspects] = {}
        self._measured: dict[tuple[int, int], ComplexArray] = {}

    @cached_property
    def _units(self) -> list[tuple[float, float]]:
        return round_units(self._claims, _DEAD)

    def _scan(self, count: int) -> FloatArray:
        """For j < count, a guess at the square of the term that it would add to the cdf."""
        if len(self._powers) < count:
            off = claims_off(self._claims, self._contour.period, count)
            self._powers = (
                np.exp(-2 * _DEPENDENCE * off.clip(max=_ALL_OFF)) / np.arange(count).clip(1) ** 2
            )
        return self._powers[: min(count, self._highest + 1)]

    def _find(self, terms: int, half: int) -> _Suspects:
        found, end = _Suspects([], []), int(BAND[1] * terms)
        count = min(max(_SCANNED, _SCAN_AHEAD * terms), _LONGEST_SCAN)
        if count >= 4 * terms:  # a longer series has a band so wide that it holds peaks of its own
            powers = self._scan(count)
            seen, beyond = powers[int(BAND[0] * terms) : end].sum(), powers[end:].copy()
            if (unseen := beyond.sum()) > max(_UNSEEN**2, _REPRESENTATIVE**2 * seen):
                while len(found.frequencies) < _PEAKS and beyond.sum() > unseen * _LEFT_OVER:
                    peak = int(beyond.argmax())
                    found.frequencies.append(end + peak)
                    beyond[max(peak - half // 2, 0) : peak + half // 2] = 0.0
                factor = math.sqrt(unseen / (unseen - beyond.sum()))
                found.factors.extend([factor] * len(found.frequencies))
        for unit, off in self._units:
            # The first harmonic past the band stands for those after it, which fall as 1 / k.
            harmonic = math.ceil(end * unit / self._contour.period)
            j = round(harmonic * self._contour.period / unit)
            new = all(abs(j - other) > half // 2 for other in found.frequencies)
            alive = math.exp(-_DEPENDENCE * off) / j > _UNSEEN
            if new and alive and harmonic <= _HARMONICS and j <= self._highest:
                found.frequencies.append(j)
                found.factors.append(math.sqrt(harmonic))
        return found

    def probes(self, kind: Kind, terms: int, clearance: float) -> Iterator[Probe]:
        """`clearance` is the distance down to the lowest sum, and its atom."""
        period = self._contour.period
        needed = FILTER_REACH * period / (2 * math.pi * max(clearance, period / _WIDEST_PROBE))
        half = min(2 ** math.ceil(math.log2(max(needed, _NARROWEST_PROBE))), _WIDEST_PROBE)
        if (terms, half) not in self._suspects:
            self._suspects[terms, half] = self._find(terms, half)
        for j, factor in zip(*self._suspects[terms, half], strict=True):
            own = min(half, j)  # the probe must keep clear of the body of the transform, at j = 0
            start, stop = j - own + 1, j + own
            if (j, own) not in self._measured:
                self._measured[j, own] = self._transform(start, stop)
            side = filters(own, self._contour)[0] / 2
            weights = np.concatenate([side[:0:-1].conj(), 2 * side[:1], side[1:]])
            weights *= kernel(kind, self._contour.arguments(start, stop).values)
            weights *= _SAFETY * factor * 2 / period
            yield Probe(start, stop, weights, self._measured[j, own])

    def error(self, kind: Kind, x: FloatArray, terms: int, clearance: float) -> FloatArray:
        """Before undamping."""
        squares, turns = np.zeros(len(x)), (x - self._origin) / self._contour.period
        for probe in self.probes(kind, terms, clearance):
            series = probe.weights * probe.transform
            parts = np.stack([series.real, series.imag])[None, None]
            squares += np.abs(fourier_sums(parts, 1, np.zeros(len(x), np.int64), turns)[0]) ** 2
        return np.sqrt(squares)
