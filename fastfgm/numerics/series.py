"""Distribution functions from Laplace transforms, by damped and filtered Fourier series.

Let φ(s) = E[exp(-s S)] and s_j = a + 2πi j / L. By Poisson's summation formula,

    (1 / L) Σ_j φ(s_j) exp(s_j x) / s_j  =  Σ_n exp(-a n L) F(x + n L)        (a > 0).

Taking F as 1 for n > 0 and as 0 for n < 0 leaves F(x), with an *aliasing* error of about
exp(-a L) P(S > x + L) + exp(a L) F(x - L). The result holds for a < 0 too, which suits a right
tail. Dividing by s² gives the stop-loss premium, and not dividing gives the density.

The series is cut off by a smooth filter. That averages F over a short distance, so an atom or a
kink does harm only near itself. The *filter gap*, which is the difference from a coarser
filter, shows the truncation error.
"""

import math
from collections import Counter
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple, TypeAlias

import numpy as np
from fastfgm_kernels.arrays import ComplexArray, FloatArray, IntArray
from fastfgm_kernels.cpu import nufft
from fastfgm_kernels.cpu.nufft import NufftSeries
from fastfgm_kernels.cpu.series import crossings, fourier_sums, gaussian_step
from fastfgm_kernels.measures import Arguments

from .queries import Kind
from .tolerances import EPSILON, SAME_AMOUNT

# The filter is 1 up to a fifth of the last frequency, a half at _CUTOFF, and 1e-13 at the end.
_CUTOFF, _SOFTNESS = 0.55, 0.085
_COARSER = 0.7  # The coarser filter's last frequency, as a part of the finer one's.

FILTER_GAP = _CUTOFF * _COARSER, _CUTOFF
"""The part of the frequencies in which the two filters differ. Both pass those under it."""

FILTER_REACH = 110.0
"""Over the last frequency: the distance at which an atom's effect is down to 1e-7 of its mass."""

GAP_TO_ERROR = 5.0
"""At an atom the error is 4.4 times the gap. Anywhere else it is less."""

_BERNOULLI = 1 / 30240, -1 / 720, 1 / 12, 1  # Of (z / 2) coth(z / 2), in powers of z².
_SHORT_STEP = 0.05  # For a smaller z, those four terms are right to round-off.
_KINDS_KEPT = 4  # A quantile reads a tail and a density, each perhaps at a kink.
# A price reads a density, and two kinds with their gaps. Each takes 32 bytes a term.
_GRIDS_KEPT = 6
_LONG_SERIES = 1024  # With fewer terms, thousands of amounts are summed in a millisecond.
_WORTH_A_GRID = 400  # At so many amounts, summing each term has cost as much as a non-uniform FFT.

_LARGEST_EXPONENT = 700.0  # Its exp() is still finite.
# These take 3 MiB in all. A longer filter costs little beside its series.
_KEPT_FILTERS, _LONGEST_KEPT = 24, 4096
_EXPONENT_DIGITS = 12  # Contours that differ by round-off then share a filter.
_LARGEST_ULPS = 8  # The round-off of the largest term leaves so many in each of the others.


_Curve: TypeAlias = tuple[Kind, bool, bool]
"""What is read, whether at a kink, and whether its gap is."""


@dataclass(frozen=True)
class Contour:
    """The points s_j = damping + 2πi j / period."""

    damping: float
    period: float

    def arguments(self, start: int, stop: int) -> Arguments:
        step = 2j * math.pi / self.period
        return Arguments(self.damping + start * step, step, stop - start)

    def frequency(self, j: float) -> float:
        return 2 * math.pi * j / self.period

    def offset(self, kind: Kind, x: FloatArray, mass: float = 1.0, mean: float = 0.0) -> FloatArray:
        """What the other periods add, for a measure of that mass and first moment, negated."""
        exponent = min(max(self.damping * self.period, -_LARGEST_EXPONENT), _LARGEST_EXPONENT)
        later = 1 / math.expm1(exponent)  # This is the sum of exp(-a n L) over n > 0.
        from_here = -1 / math.expm1(-exponent)  # This is the same over n ≥ 0.
        if kind is Kind.EXCESS:
            return (mean - mass * x) * from_here - mass * self.period * later * from_here
        constant = -later if kind is Kind.BELOW else from_here if kind is Kind.ABOVE else 0.0
        return np.full(x.shape, mass * constant)


class Lattice(NamedTuple):
    """The amounts origin + k × span, for whole k."""

    origin: float
    span: float

    def cells(self, x: FloatArray) -> FloatArray:
        """k for each amount: whole where only round-off says that it is not."""
        places = (x - self.origin) / self.span
        nearest = np.rint(places)
        return np.where(np.abs(places - nearest) * self.span <= SAME_AMOUNT * x, nearest, places)

    def nearest(self, x: FloatArray) -> FloatArray:
        return self.origin + self.span * np.rint((x - self.origin) / self.span)


def _low_pass(terms: int, damping: float, last: float) -> ComplexArray:
    """The filter at j < terms, where `last` is its last j and `damping` is in units of j.

    It is continued to complex frequencies, so that its effect on F does not depend on the damping.
    """
    step = 1 / (last * _SOFTNESS)
    return gaussian_step(-_CUTOFF / _SOFTNESS, step, -damping * step, terms)


def _make_filters(terms: int, exponent: float, at_kink: bool) -> ComplexArray:
    damping, count = exponent / (2 * math.pi), 3 if at_kink else 2
    passes = np.stack([_low_pass(terms, damping, terms * _COARSER**k) for k in range(count)])
    if at_kink:
        passes[:-1] = (passes[:-1] - _COARSER * passes[1:]) / (1 - _COARSER)
    passes[1] = passes[0] - passes[1]
    passes[:, 1:] *= 2
    return passes[:2]


_recent_filters = lru_cache(maxsize=_KEPT_FILTERS)(_make_filters)


def filters(terms: int, contour: Contour, at_kink: bool = False) -> ComplexArray:
    """(2, terms): the filter and the gap, times 2 for the conjugate terms that are left out.

    Right at a kink of F the error goes as 1 / terms. `at_kink` takes that out by Richardson's rule.
    """
    exponent = round(contour.damping * contour.period, _EXPONENT_DIGITS)
    return (_recent_filters if terms <= _LONGEST_KEPT else _make_filters)(terms, exponent, at_kink)


def _summing(s: ComplexArray, span: float | None) -> ComplexArray:
    """The transform of a running sum: 1 / s, or span / (1 - exp(-s span)) on a lattice."""
    if span is None:
        return 1 / s
    z = s * span
    if abs(z[-1]) < _SHORT_STEP:  # The power series takes a third of the time.
        return np.asarray(span / 2 + np.polyval(_BERNOULLI, z * z) / s, complex)
    return np.asarray(span / -np.expm1(-z), complex)


def kernel(kind: Kind, s: ComplexArray, span: float | None = None) -> ComplexArray:
    """What φ(s) is multiplied by. With a span, it is right at the points of that lattice."""
    if kind is Kind.DENSITY or kind is Kind.MASS:
        size = (span or 0.0) if kind is Kind.MASS else float(span is None)
        return np.full(s.shape, size, complex)
    summing = _summing(s, span)
    if kind is Kind.EXCESS:
        return np.asarray(summing * (summing - (span or 0)))
    return summing if kind is Kind.BELOW else -summing


class Reading(NamedTuple):
    """A series at some amounts, before `Contour.offset` is added."""

    value: FloatArray
    gap: ComplexArray
    """Its modulus is the envelope of the difference between two filters."""


class Series:
    """The series of one measure, from its transform about `origin` at s_0, s_1, ...

    If the measure lies on a `lattice` whose span divides the period, its series ends at the
    Nyquist frequency. Given all of those terms, it is exact and is not filtered.

    A (terms, n) transform holds n measures. Each then takes an equal run of the amounts.
    """

    def __init__(
        self,
        contour: Contour,
        origin: float,
        transform: ComplexArray,
        lattice: Lattice | None = None,
        keeps_grids: bool = False,
    ) -> None:
        """If it `keeps_grids`, it takes as much memory again once it is read at many amounts."""
        self.contour, self.origin, self.lattice = contour, origin, lattice
        cells = round(contour.period / lattice.span) if lattice else 0
        self.is_exact = 0 < cells < 2 * len(transform)
        self.transform = transform[: cells // 2 + 1] if self.is_exact else transform
        self._cells = cells
        self._filters: dict[bool, ComplexArray] = {}
        self._terms: dict[tuple[Kind, bool], FloatArray] = {}
        self._noise: dict[Kind, tuple[float, float]] = {}
        self._keeps_grids = keeps_grids
        self._amounts_read = Counter[_Curve]()
        self._grids: dict[_Curve, NufftSeries] = {}

    def __len__(self) -> int:
        return len(self.transform)

    def _weights(self, kind: Kind, at_kink: bool) -> ComplexArray:
        if at_kink not in self._filters and self.is_exact:
            j = np.arange(len(self))
            self._filters[at_kink] = np.stack([2.0 - (2 * j % self._cells == 0), 0 * j]) + 0j
        elif at_kink not in self._filters:
            self._filters[at_kink] = filters(len(self), self.contour, at_kink)
        s = self.contour.arguments(0, len(self)).values
        span = self.lattice.span if self.lattice else None
        return self._filters[at_kink] * (kernel(kind, s, span) / self.contour.period)

    def _prepare(self, kind: Kind, at_kink: bool) -> FloatArray:
        if (kind, at_kink) not in self._terms:
            if len(self._terms) == _KINDS_KEPT:
                del self._terms[next(iter(self._terms))]
            weights = self._weights(kind, at_kink)
            sizes = np.abs(weights[0])
            of_each = float((sizes @ np.abs(self.transform)).max())
            self._noise[kind] = of_each, math.sqrt(sizes @ sizes)
            weights = weights * self.transform.T.reshape(-1, 1, len(self))
            terms = self._terms[kind, at_kink] = np.empty((len(weights), 2, 2, len(self)))
            terms[:, :, 0], terms[:, :, 1] = weights.real, weights.imag
        return self._terms[kind, at_kink]

    def _measure_of(self, count: int) -> IntArray:
        """For each of that many amounts."""
        return np.arange(count) * int(self.transform[0].size) // max(count, 1)

    def crossings(
        self, side: Kind, p: FloatArray, bottom: float, top: float, straight: float
    ) -> FloatArray:
        """Where a continuous law's BELOW or ABOVE is p, or else the nearer of the two ends.

        The curve is taken to be a line over the distance `straight`.
        """
        damping, period = self.contour.damping, self.contour.period
        sign = 1.0 if side is Kind.BELOW else -1.0
        terms, levels = self._prepare(side, False), p - self.contour.offset(side, p)
        ends = (bottom - self.origin) / period, (top - self.origin) / period
        curves = terms, self._measure_of(len(p)), damping * period, sign
        parts = crossings(*curves, levels, *ends, straight / period)
        return np.where(parts < 1, bottom + parts * (top - bottom), top)

    def _stencil(self, kind: Kind, x: FloatArray) -> list[tuple[FloatArray, FloatArray | float]]:
        """Where the series is to be summed for each x, and with what weights."""
        if self.lattice is None:
            return [(x, 1.0)]
        cells = self.lattice.cells(x)
        whole = np.floor(cells)
        at = self.lattice.origin + whole * self.lattice.span
        if kind is Kind.EXCESS:  # It is straight between two points.
            return [(at, 1 - (cells - whole)), (at + self.lattice.span, cells - whole)]
        return [(at, 1.0 * (cells == whole) if kind is Kind.MASS else 1.0)]

    def undamping(self, x: FloatArray) -> FloatArray:
        return np.exp(np.minimum(self.contour.damping * (x - self.origin), _LARGEST_EXPONENT))

    def read(
        self, kind: Kind, x: FloatArray, with_gap: bool = True, at_kink: bool = False
    ) -> Reading:
        sums = np.zeros((2, len(x)), complex)
        count = 1 + (with_gap and not self.is_exact)
        for at, weight in self._stencil(kind, x):
            turns = (at - self.origin) / self.contour.period
            at_turns = self._sums((kind, at_kink, count > 1), turns)
            sums[:count] += at_turns * (weight * self.undamping(at))
        return Reading(sums[0].real, sums[1])

    def _sums(self, curve: _Curve, turns: FloatArray) -> ComplexArray:
        """The value and perhaps the gap: term by term, until a grid would have been quicker."""
        kind, at_kink, with_gap = curve
        self._amounts_read[curve] += len(turns)
        amounts = self._amounts_read[curve] if self._keeps_grids else len(turns)
        if amounts < _WORTH_A_GRID or len(self) < _LONG_SERIES or self.transform.ndim > 1:
            terms, measures = self._prepare(kind, at_kink), self._measure_of(len(turns))
            return fourier_sums(terms, 1 + with_gap, measures, turns)
        wanted = [(kind, at_kink, is_gap) for is_gap in (False, True)[: 1 + with_gap]]
        return np.stack([self._grid(one).at(turns) for one in wanted])

    def _grid(self, curve: _Curve) -> NufftSeries:
        if (grid := self._grids.get(curve)) is None:
            if len(self._grids) == _GRIDS_KEPT:
                self._amounts_read.clear()
                self._grids.clear()
            kind, at_kink, is_gap = curve
            real, imaginary = self._prepare(kind, at_kink)[0, int(is_gap)]
            make = NufftSeries.of_band if is_gap else NufftSeries.real_part
            grid = make(real + 1j * imaginary)
            if self._keeps_grids:
                self._grids[curve] = grid
        return grid

    def round_off(self, kind: Kind, x: FloatArray, ulps: float, largest: float) -> FloatArray:
        """The error if each term is off by that many ulps of itself, and a few of the `largest`."""
        if kind not in self._noise:
            self._prepare(kind, False)
        of_each, of_largest = self._noise[kind]
        return EPSILON * (ulps * of_each + _LARGEST_ULPS * largest * of_largest) * self.undamping(x)

    def summed_functional(self, kind: Kind, x: FloatArray, weights: FloatArray) -> ComplexArray:
        """(2, terms): the sum of the `functional`s at very many amounts, with those weights."""
        waves, steps = np.zeros(len(self), complex), Arguments(0j, 2j * math.pi, len(self))
        for at, part in self._stencil(kind, x):
            turns = (at - self.origin) / self.contour.period
            waves += nufft.transform(-turns, weights * part * self.undamping(at), steps)
        return self._weights(kind, at_kink=False) * waves

    def functional(self, kind: Kind, x: FloatArray, at_kink: bool = False) -> ComplexArray:
        """(2, len(x), terms): what to multiply any transform by, for the value and for the gap."""
        j, waves = np.arange(len(self)), np.zeros((len(x), len(self)), complex)
        for at, weight in self._stencil(kind, x):
            turns = np.outer((at - self.origin) / self.contour.period, j)
            waves += np.exp(2j * math.pi * turns) * (weight * self.undamping(at))[:, None]
        return self._weights(kind, at_kink)[:, None] * waves
