"""The Fourier series that invert the smooth part R of some random sums, each on one scale.

`compound_table` says what R is, chooses the scales and the lengths, and reads the samples. The
arithmetic is here, and runs on either back end.
"""

from typing import NamedTuple

import numpy as np
from fastfgm_kernels.arrays import ComplexArray, DeviceArray, FloatArray, IntArray
from fastfgm_kernels.cpu.series import STENCIL
from fastfgm_kernels.measures import Measures, Placement
from fastfgm_kernels.protocol import Backend

from ....families.counts import Count, Poisson
from ....numerics.queries import Kind
from ....numerics.series import FILTER_GAP, Contour, filters, kernel

SCALE_RATIO = 4.0
"""One series serves the amounts from a quarter of its scale up to its scale."""

CONTOUR = Contour(damping=10.0, period=2.5)
"""In units of the scale. It aliases by exp(-25)."""

OVERSAMPLING = 8
"""Samples a term, which is thirteen to the wavelength at which the filter falls."""

_SERVED = 1 / SCALE_RATIO / CONTOUR.period, 1 / CONTOUR.period  # As parts of the period.
_NEGLIGIBLE_TERM = 1e-22  # A million claims of such terms are still round-off.
# A gap is moved in steps of the series' length over the first number, so that rows can share a
# place. Within half of a step from its middle, it passes the second part of a wave or more.
_PLACES_OF_A_GAP, _HEIGHT_OF_A_GAP = 8, 0.5


class Rests(NamedTuple):
    """What R = P(ψ) - P(A) - P'(A) (ψ - A) is made of, for all the rows of a table."""

    counts: Count
    claim: Measures
    claim_atoms: Measures
    atoms: Measures
    one_claim: Measures | None
    """These four have the transforms ψ, A, P(A) and P'(A). Discrete claims need no last."""
    masses: FloatArray
    """R(0)."""

    @property
    def nbytes(self) -> int:
        parts = self.claim, self.claim_atoms, self.atoms, self.one_claim
        return sum(part.nbytes for part in parts if part is not None)

    def transforms(
        self, backend: Backend, rows: IntArray, scales: FloatArray, start: int, stop: int
    ) -> DeviceArray:
        """R at s_j for j from `start` to `stop`, with amounts in units of each row's scale."""
        s = CONTOUR.arguments(start, stop)
        placement = Placement(rows, np.zeros(len(rows)), 1 / scales, negligible=_NEGLIGIBLE_TERM)

        def of(measures: Measures, less: float = 0.0) -> DeviceArray:
            return backend.transforms(measures, placement._replace(less=less), s)[:, 0]

        less_one = of(self.claim, 1.0)
        rest = generated(backend, self.counts.take(rows), less_one) - of(self.atoms)
        if self.one_claim is not None:
            rest -= of(self.one_claim) * (less_one - of(self.claim_atoms, 1.0))
        return rest

    def samples(self, backend: Backend, rows: IntArray, transforms: DeviceArray) -> FloatArray:
        """The tail of R at even steps over each scale, from the step `first_sample` on."""
        terms = transforms.shape[1]
        length, weights = OVERSAMPLING * terms, _weights(terms)[0]
        first, last = first_sample(terms), int(length * _SERVED[1]) + STENCIL
        weights[1:] /= 2  # A real inverse FFT adds the conjugates itself.
        sums = backend.fft.irfft(transforms * backend.upload(weights), length, norm="forward")
        x = np.arange(first, last) * (CONTOUR.period / length)
        tails = sums[:, first:last] * backend.upload(np.exp(CONTOUR.damping * x))
        offsets = backend.upload(CONTOUR.offset(Kind.ABOVE, x))
        tails += backend.upload(self.masses[rows, None]) * offsets
        return backend.download(tails)

    def ripples(
        self, backend: Backend, rows: IntArray, scales: FloatArray, places: FloatArray, terms: int
    ) -> FloatArray:
        """The root mean square, over each scale, of the waves about one term of its series.

        They are seen through the filter gap of a series of that many terms, moved up to that term.
        """
        step, out = terms // _PLACES_OF_A_GAP, np.empty(len(rows))
        starts = step * np.rint((places - terms * sum(FILTER_GAP) / 2) / step).astype(np.int64)
        for start in np.unique(starts).tolist():
            own = starts == start
            transforms = self.transforms(backend, rows[own], scales[own], start, start + terms)
            waves = _in_the_gap(backend, transforms, start)
            out[own] = np.sqrt(_row_means(backend, waves * waves)) / _HEIGHT_OF_A_GAP
        return out


def first_sample(terms: int) -> int:
    return int(OVERSAMPLING * terms * _SERVED[0]) - STENCIL


def mean_errors(backend: Backend, transforms: DeviceArray) -> tuple[FloatArray, FloatArray]:
    """Over each series' scale, as the filter gap shows them; and their mean squares."""
    waves = _in_the_gap(backend, transforms, 0)
    return _row_means(backend, waves), _row_means(backend, waves * waves)


def _row_means(backend: Backend, values: DeviceArray) -> FloatArray:
    return np.asarray(backend.download(values.sum(axis=1)) / values.shape[1])


def _in_the_gap(backend: Backend, transforms: DeviceArray, start: int) -> DeviceArray:
    """The amplitude of the waves in the filter gap, over each scale, for the terms from `start`."""
    terms = transforms.shape[1]
    first, last = (int(terms * end) for end in _SERVED)
    gaps = backend.fft.ifft(transforms * backend.upload(_weights(terms, start)[1]), norm="forward")
    undamping = np.exp(CONTOUR.damping * CONTOUR.period * np.arange(first, last) / terms)
    return backend.xp.abs(gaps[:, first:last]) * backend.upload(undamping)


def _weights(terms: int, start: int = 0) -> ComplexArray:
    """(2, terms): those of the filtered series of a tail, and of its gap from a coarser one."""
    s = CONTOUR.arguments(start, start + terms).values
    return filters(terms, CONTOUR) * kernel(Kind.ABOVE, s) / CONTOUR.period


def generated(backend: Backend, count: Count, less_one: DeviceArray) -> DeviceArray:
    """`Count.pgf` on a back end.

    Any count but a Poisson needs a complex log1p that keeps its digits, which CuPy lacks.
    """
    if isinstance(count, Poisson):
        return backend.xp.exp(less_one * backend.upload(np.reshape(count.rate, (-1, 1))))
    return backend.upload(count.pgf(backend.download(less_one)))
