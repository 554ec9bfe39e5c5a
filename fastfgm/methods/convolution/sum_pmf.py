"""The sum's pmf from one inverse FFT, tilted or not, and the error of all that is read from it.

With φ the sum's transform at the L-th roots of unity, the inverse FFT gives the pmf wrapped round a
circle of L cells. Chernoff's bounds choose L so that next to nothing wraps. Under a tilt t, the
true mass at cell j is the tilted one times E[exp(t S)] exp(-t j), and so is its error.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from fastfgm_kernels.arrays import COMPLEX_BYTES, FLOAT_BYTES, ComplexArray, FloatArray
from fastfgm_kernels.cpu.quantiles import FFT_ULPS, running_sum_error
from fastfgm_kernels.lattice.spectra import Spectra
from fastfgm_kernels.lazy import cached_property
from fastfgm_kernels.protocol import Backend
from fastfgm_kernels.threads import slices
from scipy import fft

from ...dispatch import Dispatcher
from ...numerics.order_statistics import FGM
from ...numerics.queries import Kind
from ...numerics.tolerances import EPSILON, LARGEST_EXPONENT, UNSEEN_MASS
from .. import costs
from ..contraction import Contraction
from .chernoff import sum_ranges
from .cut_pmfs import CutPmfs
from .fast_path import transform_ulps
from .tilting import Tilter

_PRUNING_NOISE = 1e-19  # The frequencies that were dropped leave this much error in a mass.
_LEAST_EXPONENT = -740.0  # Its exponential is subnormal, but not 0.
_FEW_CELLS = 5000  # BLAS wakes no thread for fewer.
_BLOCK = 4096  # So many cells are summed together in the search for the median.
_BULK = 0.01, 0.99  # Between these levels a tilted pmf has all but two of its digits.
# With this many more risks than twice the rows, shares repay a sharper pruning of the frequencies.
_MANY_REPEATS = 100


class _RunningSums(NamedTuple):
    """For each cell, from the one before the first."""

    below: FloatArray
    above: FloatArray


class SumPmf:
    """Algorithm 1 of the paper, on the cells that hold the sum and the frequencies that matter."""

    def __init__(
        self,
        risks: CutPmfs,
        contraction: Contraction,
        dispatcher: Dispatcher,
        reserve: Callable[[float], None],
        tilting: tuple[Tilter, float] | None = None,
    ) -> None:
        """`reserve` may refuse a number of bytes. `tilting` is for the same `risks`."""
        self.risks, self._contraction = risks, contraction
        self.tilt, self._log_mgf, self._form = 0.0, 0.0, contraction.form
        self._gains: FloatArray | None = None
        self._summed = risks
        """The pmfs that were transformed: the risks' own, or their tilted ones."""
        (cells,) = sum_ranges(dispatcher, risks, [contraction])
        self.valid_to, self.leak = cells.valid_to, cells.leak
        if tilting:
            tilter, tilt = tilting
            self.tilt, self._summed, self._gains, self._log_mgf = tilter.apply(tilt)
            self._form = contraction.exact
            (cells,) = sum_ranges(dispatcher, self._summed, [contraction], self._gains)
        pmf_bytes = (
            COMPLEX_BYTES * risks.states if tilting else FLOAT_BYTES
        ) * self._summed.pmfs.cells
        rank_bytes = (
            costs.TRANSFORMED_RANK_BYTES * (risks.states - FGM) * dispatcher.settings.threads
        )
        reserve((costs.SPECTRUM_CELL_BYTES + rank_bytes) * (cells.high - cells.low) + pmf_bytes)
        self.first, self.size = self._summed.offset + cells.low, int(cells.high - cells.low) + 1
        job = self._summed.job(dispatcher.backend, self.size, [self._form])
        is_short = self._summed.pmfs.cells + self.size < _FEW_CELLS
        self._spectra, spectrum = dispatcher.run(self._transform, job, is_short)
        self.length, self.frequencies = self._spectra.length, len(self._spectra.frequencies)
        self.total, self._ulps = float(spectrum[0].real), transform_ulps(risks.repeats)
        self.least_drift = running_sum_error(spectrum, self._ulps) + UNSEEN_MASS
        """What round-off in the spectrum leaves in a running sum."""
        self._missing, self._missing_error = self._missing_mass()
        self.spectrum = spectrum if self.tilt else risks.normalized(spectrum[None])[0]
        """Up to the last frequency that matters."""

    def _transform(self, backend: Backend) -> tuple[Spectra, ComplexArray]:
        spectra = self._summed.on(backend).spectra(self.size, self._form)
        (spectrum,) = spectra.contract([self._form], self._gains)
        is_large = (
            spectra.factors is not None and spectra.factors.nbytes > costs.SPECTRA_WORTH_FREEING
        )
        if is_large and not self._summed.is_shared:
            spectra.factors = None
        return spectra, spectrum

    @cached_property
    def pmf(self) -> FloatArray:
        """On the `size` cells from `first`. VaR and TVaR can often do without it."""
        circle = fft.irfft(self.spectrum, n=self.length)
        turn = int((self.first - self._summed.offset) % self.length)
        return np.asarray((np.roll(circle, -turn) if turn else circle)[: self.size])

    @property
    def _spectra_bytes(self) -> int:
        return 0 if self._spectra.factors is None else int(self._spectra.factors.nbytes)

    @property
    def nbytes(self) -> int:
        """With the running sums that queries will add, and the risks' pmfs."""
        pmf_bytes = FLOAT_BYTES * (self.risks.states if self.tilt else 1) * self._summed.pmfs.cells
        return costs.KEPT_CELL_BYTES * self.length + pmf_bytes + self._spectra_bytes

    @cached_property
    def _noise(self) -> float:
        """The error of one mass.

        Each frequency is off by `_ulps` of itself, and by a few ulps of the largest.
        """
        of_largest = FFT_ULPS * self.total * math.sqrt(self.frequencies)
        noise = EPSILON * (2 * self._ulps * np.abs(self.spectrum).sum() + of_largest) / self.length
        return float(max(noise + _PRUNING_NOISE * self.total, -2 * self.pmf.min()))

    @cached_property
    def drift(self) -> float:
        """The error of a running sum."""
        return max(self.least_drift, self._noise)

    def _missing_mass(self) -> tuple[float, float]:
        """The probability that some risk is past its cut, which belongs above every cell.

        Also gives its error.
        """
        risks, kept = self.risks, self.total
        if risks.overlap <= EPSILON:
            return risks.lost, risks.overlap
        if self.tilt:
            kept = self._contraction.expect(1 - risks.beyond[:, :, None])[0].real
        return max(1 - kept, 0.0), EPSILON * self._ulps

    # Reading it

    def _untilting(self, j: FloatArray) -> FloatArray | float:
        if not self.tilt:
            return 1.0
        exponents = self._log_mgf - self.tilt * (j - self._summed.offset)
        return np.exp(np.clip(exponents, _LEAST_EXPONENT, LARGEST_EXPONENT))

    @cached_property
    def _masses(self) -> FloatArray:
        if not self.tilt:
            return self.pmf
        return self.pmf * self._untilting(self.first + np.arange(self.size))

    @cached_property
    def _sums(self) -> _RunningSums:
        """Each side is summed from its own end. Under a tilt, only the far side means anything."""
        below, above = np.zeros(self.size + 1), np.zeros(self.size + 1)[::-1]
        if self.tilt:
            np.cumsum(self._masses, out=below[1:])
            np.cumsum(self._masses[::-1], out=above[-2::-1])
            median = self.size + 1 if self.tilt < 0 else 0
        else:
            blocks = np.add.reduceat(self.pmf, np.arange(0, self.size, _BLOCK)).cumsum()
            stop = min(_BLOCK * (int(blocks.searchsorted(0.5)) + 1), self.size)
            np.cumsum(self.pmf[:stop], out=below[1 : stop + 1])
            median = int(np.count_nonzero(below[: stop + 1] < 0.5))
            np.cumsum(self.pmf[: median - 1 : -1], out=above[-2 : median - 1 : -1])
        right = above[median:][::-1]
        np.maximum.accumulate(right, out=right)
        right += self._missing
        below[:median] = np.maximum.accumulate(below[:median])
        if not self.tilt:
            np.minimum(right, 1 - below[median - 1], out=right)
            np.subtract(1, above[median:], out=below[median:])
            np.subtract(1, below[:median], out=above[:median])
        return _RunningSums(below, above)

    @cached_property
    def _excess(self) -> FloatArray:
        return np.cumsum((self._sums.above - self._missing)[::-1])[::-1]

    @cached_property
    def _shortfall(self) -> FloatArray:
        return np.append(0.0, np.cumsum(self._sums.below))

    def serves(self, kind: Kind) -> bool:
        is_right_tail = kind in (Kind.ABOVE, Kind.EXCESS)
        return not self.tilt or kind is Kind.MASS or (self.tilt > 0) == is_right_tail

    def values(self, kind: Kind, j: FloatArray) -> FloatArray:
        place = j - (self.first - 1)
        at = np.minimum(np.maximum(place, 0), self.size).astype(np.int64)
        if kind is Kind.MASS:
            return np.where(place == np.maximum(at, 1), self._masses[at - 1], 0.0)
        below, above = self._sums
        if kind is Kind.EXCESS:
            return np.asarray(self._excess[at] + np.maximum(-place, 0) * above[0])
        if kind is Kind.SHORTFALL:
            return np.asarray(self._shortfall[at] + np.maximum(place - at, 0) * below[-1])
        return np.asarray((above if kind is Kind.ABOVE else below)[at])

    def errors(self, kind: Kind, j: FloatArray) -> FloatArray:
        """Absolute errors. For EXCESS, the part of the mean that the cut removes is left out."""
        error = np.full(len(j), self.risks.error)
        if self.risks.exact_to < math.inf:
            leak = self.leak * (j > self.risks.exact_to)
            error += np.where(j > self.valid_to, 2 * self.risks.lost, leak)
        if kind is Kind.MASS:
            return np.asarray(error + self._noise * self._untilting(j))
        error += self.drift * self._untilting(j + (self.tilt > 0))
        if kind is Kind.ABOVE:
            error += self._missing_error
        # A premium adds up the tails at all later cells, and so their errors. A tilt damps the
        # later ones.
        elif kind is Kind.EXCESS:
            cells = np.maximum(self.first + self.size - j, 1) / 2
            error *= np.minimum(cells, 1 + 1 / self.tilt) if self.tilt else cells
        elif kind is Kind.SHORTFALL:
            error *= np.maximum(j - self.first, 1) / 2
        return error

    def search(self, side: Kind, p: FloatArray) -> FloatArray:
        """The first cell with BELOW ≥ p, or with ABOVE ≤ p."""
        if side is Kind.BELOW:
            return self._sums.below.searchsorted(p) + (self.first - 1)
        return self.size + self.first - self._sums.above[::-1].searchsorted(p, "right")

    def bulk(self) -> tuple[float, float]:
        """The cells between which the tilted law has nearly all of its mass."""
        low, high = np.searchsorted(np.maximum.accumulate(np.cumsum(self.pmf)), _BULK)
        return self.first + low, min(self.first + high, self.valid_to)

    def allocate(
        self, kind: Kind, first: FloatArray, weights: FloatArray, backend: Backend
    ) -> FloatArray:
        """(Q, d): the sum over i of weights[q, i] E[X_k; S is `kind` at first[q] + i]."""
        kept, rows = self._spectra, self._contraction.rows
        has_moved = (kept.backend.name, kept.block_bytes) != (backend.name, backend.block_bytes)
        if has_moved or not kept.serves_shares:
            self._spectra = self._summed.on(backend).spectra(self.length, self._form, True)
        spectra = self._spectra
        if len(rows) > 2 * len(self.risks.repeats) + _MANY_REPEATS and not self.tilt:
            spectra = spectra.pruned_for_shares(self._form)
        first, weights = _on_masses(kind, first, weights)
        cells, out = self.first + np.arange(self.size), np.empty((len(first), len(rows)))
        turn = int((self.first - self._summed.offset) % spectra.length)
        for part in slices(len(first), backend.block_bytes // (COMPLEX_BYTES * spectra.length)):
            at = np.clip(cells - first[part, None], 0, weights.shape[1] - 1).astype(np.int64)
            by_cell = np.take_along_axis(weights[part], at, axis=1) * self._untilting(cells)
            circle = np.zeros((len(by_cell), spectra.length))
            circle[:, : self.size] = by_cell
            out[part] = spectra.allocate(
                self._form, len(rows), np.roll(circle, turn, 1), self._gains
            )
            out[part] += (by_cell @ self.pmf)[:, None] * self._summed.pmfs.start[rows]
        return out


def _on_masses(kind: Kind, first: FloatArray, weights: FloatArray) -> tuple[FloatArray, FloatArray]:
    """The same functional as weights on the masses. Their end values hold for all cells beyond."""
    if kind is Kind.MASS:
        return first - 1, np.pad(weights, ((0, 0), (1, 1)))
    step = 1 if kind is Kind.ABOVE else -1
    return first, np.pad(np.cumsum(weights[:, ::step], axis=1), ((0, 0), (1, 0)))[:, ::step]
