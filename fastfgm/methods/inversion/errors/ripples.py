"""Ripples: steps in the cdf at even distances, which are finer than the series' last wave.

If most claims are round, or a few amounts make up most of them, the transform dies away and then
comes back at higher frequencies. A series that ends in such a gap sees a smooth cdf, and its two
filters agree. A peak of the transform φ about the term j adds about |φ| / (π j) to the cdf.

A sample of the claims says where φ may come back. It is then measured about the likeliest of those
frequencies, and the modulus of the short series there is the error.
"""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple, TypeAlias

import numpy as np
from fastfgm_kernels.arrays import ComplexArray, FloatArray
from fastfgm_kernels.cpu.series import fourier_sums
from fastfgm_kernels.lazy import cached_property

from ....numerics.queries import Kind
from ....numerics.series import FILTER_GAP, FILTER_REACH, Contour, filters, kernel
from .claim_sample import ClaimSample, decays, round_units

Measure: TypeAlias = Callable[[int, int], ComplexArray]
"""It gives the sum's transform from one j up to another."""

_DEAD = 36.0  # A decay of exp(-36) leaves nothing of a wave, with room for dependence.
_DEPENDENCE = 0.7  # Dependence can slow the decay, so only this part of it is counted on.
_MOST_DECAY = 200  # Any more would only make exp() underflow.
_UNSEEN = 1e-11  # Of the transform over j. Ripples that come to less cannot matter.
# The scan covers this many times the series' own terms, within these bounds.
_SCAN_AHEAD, _SHORTEST_SCAN, _LONGEST_SCAN = 8, 2**14, 2**16
# If what lies past the series is under this many times its filter gap, that gap covers it.
_REPRESENTATIVE = 3.0
_PEAKS = 4  # So many are measured, and they stand for the rest in proportion.
_LEFT_OVER = 0.01  # Of the suspected power. No further peak is measured for less.
_HARMONICS = 3  # Of a round unit. The filter gap is sure to hold one of the higher ones.
_NARROWEST_PROBE, _WIDEST_PROBE = 64, 1024  # The terms on each side of a suspected peak.
_SAFETY = 2.5  # If their phases agree, a step is 1.2 times the root sum square of its harmonics.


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
    def __init__(self, claims: ClaimSample, contour: Contour, origin: float, highest: int) -> None:
        """No j past `highest` matters."""
        self._claims, self._contour, self._origin = claims, contour, origin
        self._highest = highest
        self._powers: FloatArray = np.zeros(0)
        self._suspects: dict[tuple[int, int], _Suspects] = {}
        self._measured: dict[tuple[int, int], ComplexArray] = {}

    @cached_property
    def _units(self) -> list[tuple[float, float]]:
        return round_units(self._claims, _DEAD)

    def _scan(self, count: int) -> FloatArray:
        """For j < count, a guess at the square of the term that it would add to the cdf."""
        if len(self._powers) < count:
            decay = decays(self._claims, self._contour.period, count)
            self._powers = (
                np.exp(-2 * _DEPENDENCE * decay.clip(max=_MOST_DECAY))
                / np.arange(count).clip(1) ** 2
            )
        return self._powers[: min(count, self._highest + 1)]

    def _find(self, terms: int, half: int) -> _Suspects:
        suspects, end = _Suspects([], []), int(FILTER_GAP[1] * terms)
        count = min(max(_SHORTEST_SCAN, _SCAN_AHEAD * terms), _LONGEST_SCAN)
        if count >= 4 * terms:  # A longer series has a filter gap so wide that it holds peaks too.
            powers = self._scan(count)
            seen, beyond = powers[int(FILTER_GAP[0] * terms) : end].sum(), powers[end:].copy()
            if (unseen := beyond.sum()) > max(_UNSEEN**2, _REPRESENTATIVE**2 * seen):
                while len(suspects.frequencies) < _PEAKS and beyond.sum() > unseen * _LEFT_OVER:
                    peak = int(beyond.argmax())
                    suspects.frequencies.append(end + peak)
                    beyond[max(peak - half // 2, 0) : peak + half // 2] = 0.0
                factor = math.sqrt(unseen / (unseen - beyond.sum()))
                suspects.factors.extend([factor] * len(suspects.frequencies))
        for unit, decay in self._units:
            # The first harmonic past the series stands for those after it, which fall as 1 / k.
            harmonic = math.ceil(end * unit / self._contour.period)
            j = round(harmonic * self._contour.period / unit)
            new = all(abs(j - other) > half // 2 for other in suspects.frequencies)
            alive = math.exp(-_DEPENDENCE * decay) / j > _UNSEEN
            if new and alive and harmonic <= _HARMONICS and j <= self._highest:
                suspects.frequencies.append(j)
                suspects.factors.append(math.sqrt(harmonic))
        return suspects

    def _suspected(self, terms: int, clearance: float) -> tuple[_Suspects, int]:
        """With the terms that a probe needs on each side of one."""
        period = self._contour.period
        needed = FILTER_REACH * period / (2 * math.pi * max(clearance, period / _WIDEST_PROBE))
        half = min(2 ** math.ceil(math.log2(max(needed, _NARROWEST_PROBE))), _WIDEST_PROBE)
        if (terms, half) not in self._suspects:
            self._suspects[terms, half] = self._find(terms, half)
        return self._suspects[terms, half], half

    def longest_wavelength(self, terms: int, clearance: float) -> float:
        """Of any ripple past that many terms, or 0 if none is suspected.

        `clearance` is the distance down to the lowest sum, and its atom.
        """
        suspects, _ = self._suspected(terms, clearance)
        return self._contour.period / min(suspects.frequencies, default=math.inf)

    def probe_terms(self, terms: int, clearance: float) -> int:
        """How many terms it takes to measure all the suspects."""
        suspects, half = self._suspected(terms, clearance)
        return 2 * half * len(suspects.frequencies)

    def probes(self, kind: Kind, terms: int, clearance: float, rest: Measure) -> Iterator[Probe]:
        period, (suspects, half) = self._contour.period, self._suspected(terms, clearance)
        for j, factor in zip(*suspects, strict=True):
            width = min(half, j)  # The probe must keep clear of the transform's body, at j = 0.
            start, stop = j - width + 1, j + width
            if (j, width) not in self._measured:
                self._measured[j, width] = rest(start, stop)
            side = filters(width, self._contour)[0] / 2
            weights = np.concatenate([side[:0:-1].conj(), 2 * side[:1], side[1:]])
            weights *= kernel(kind, self._contour.arguments(start, stop).values)
            weights *= _SAFETY * factor * 2 / period
            yield Probe(start, stop, weights, self._measured[j, width])

    def error(
        self, kind: Kind, x: FloatArray, terms: int, clearance: float, rest: Measure
    ) -> FloatArray:
        """The error in a value from a series of that many terms, before undamping."""
        squares, turns = np.zeros(len(x)), (x - self._origin) / self._contour.period
        for probe in self.probes(kind, terms, clearance, rest):
            series = probe.weights * probe.transform
            parts = np.stack([series.real, series.imag])[None, None]
            squares += np.abs(fourier_sums(parts, 1, np.zeros(len(x), np.int64), turns)[0]) ** 2
        return np.sqrt(squares)
