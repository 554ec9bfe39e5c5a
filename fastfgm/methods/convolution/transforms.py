"""The moment generating functions and Fourier transforms of a book's pmfs, on one back end.

Both are Σ p_j z^j for each row and rank: at z = exp(t) for Chernoff's bounds, and on the unit
circle for the convolution. They need no copula, so a sweep over copulas shares them.
"""

import math
from functools import reduce
from typing import NamedTuple

import numpy as np
from fastfgm_kernels.arrays import TINY, DeviceArray, FloatArray, IntArray
from fastfgm_kernels.cpu.nodes import band_limit
from fastfgm_kernels.forms import Form
from fastfgm_kernels.lattice import nodes
from fastfgm_kernels.lattice.pmfs import DevicePmfs, Pmfs
from fastfgm_kernels.lattice.pruning import NEGLIGIBLE
from fastfgm_kernels.lattice.routes import Router
from fastfgm_kernels.lattice.spectra import Band, Spectra
from fastfgm_kernels.lattice.stretches import LogMgfs
from fastfgm_kernels.lattice.transforms import direct, fast_length
from fastfgm_kernels.lazy import cached_property
from fastfgm_kernels.protocol import Backend

from .. import costs

_LARGEST_EXPONENT = 640.0  # exp() overflows at 709, and summing over a pmf needs little room.
# The gentlest tilt, times the sum's widest possible spread. The best tilt is about 9 over the true
# spread.
_GENTLEST = 8.0
# A negative tilt cannot overflow, so it goes on to these multiples.
_STEEPER_DOWN = np.array([8, 4, 2])
# The nodes give a bound enough digits while exp(t j) grows by exp(20) at most over a tile.
_MOST_GROWTH = 20.01

# The bound from one pmf's differences falls only as 1 / ω, so fewer risks rule out no frequency.
_FEWEST_BANDED = 8
# The limit on the frequencies counts as tight within this factor of a normal sum's. Smooth pmfs
# give about 1.7.
_LOOSEST_BAND = 2.5
# A form with so many multiplications a row is worth testing each frequency for, to drop a few more.
_DEAR_FORM = 100

# With more rows, leaving one out of the pruning bound, as shares must, costs next to nothing.
_MANY_ROWS = 16
# A kept transform is used if it is at most this many times too long. Past that, a new one is
# quicker.
_LONGEST_REUSE = 2.2
_MOST_KEPT = 9  # So many lengths cover a sweep from END to EPD.


class Mgfs(NamedTuple):
    tilts: FloatArray
    """Sorted, and doubling away from 0 on both sides."""
    logs: FloatArray
    """(rows, ranks, tilts): log E[exp(t j)], with j counted from each row's start."""
    has_steepest: bool


def _tilt_ladder(widest: int, gentlest: float) -> FloatArray:
    """Tilts t, halving from the steepest at which exp(t × widest) is finite down to `gentlest`."""
    steepest = _LARGEST_EXPONENT / widest
    up = steepest / 2.0 ** np.arange(math.ceil(math.log2(steepest / gentlest)))
    return np.concatenate([-steepest * _STEEPER_DOWN, -up, up[::-1]])


class PmfTransforms:
    def __init__(
        self, pmfs: Pmfs, repeats: IntArray, beyond: FloatArray, backend: Backend, keeps: bool
    ) -> None:
        """`beyond` is the (rows, ranks) mass that the pmfs lack. It `keeps` spectra in a sweep."""
        self.backend, self.block_bytes = backend, backend.block_bytes
        self._pmfs, self._repeats, self._beyond, self._keeps = pmfs, repeats, beyond, keeps
        self._on_device = DevicePmfs(pmfs, backend)
        self._mgfs: Mgfs | None = None
        self._spectra: dict[int, Spectra] = {}

    def mgfs(self, with_steepest: bool) -> Mgfs:
        """The steepest tilts cost a pass over all cells, so they are left out unless asked for."""
        if self._mgfs is None or (with_steepest and not self._mgfs.has_steepest):
            self._mgfs = self._find_mgfs(with_steepest)
        return self._mgfs

    def _find_mgfs(self, with_steepest: bool) -> Mgfs:
        backend, source, widths = self.backend, self._on_device, self._pmfs.width
        widest, spread = int(widths.max()), math.sqrt(self._repeats @ widths.astype(float) ** 2)
        tilts = _tilt_ladder(widest, _GENTLEST / spread)
        source.gather_on_nodes()
        on_nodes = None if with_steepest else source.on_nodes
        if on_nodes and 2 * np.abs(tilts).min() * on_nodes.tile <= _MOST_GROWTH:
            tilts, source = tilts[np.abs(tilts) * on_nodes.tile <= _MOST_GROWTH], on_nodes.masses
            transform = nodes.exponentials(backend, on_nodes.tile, widest, tilts)
        else:
            transform = direct(
                backend, lambda j: backend.upload(np.exp(j[:, None] * tilts)), widest
            )

        def log_mgfs(masses: DeviceArray) -> DeviceArray:
            return backend.xp.log(backend.xp.maximum(transform(masses), TINY))

        logs = backend.download(source.apply(log_mgfs, np.arange(len(widths))))
        return Mgfs(tilts, logs, has_steepest=source is self._on_device)

    @cached_property
    def _variances(self) -> FloatArray:
        """(rows, ranks), roughly: from the curvature of the mgfs."""
        tilts, logs, _ = self.mgfs(with_steepest=False)
        up, at_zero = int((tilts < 0).sum()), np.log1p(-self._beyond.clip(0, 0.5))
        return np.asarray((logs[:, :, up] + logs[:, :, up - 1] - 2 * at_zero) / tilts[up] ** 2)

    def _widest_first(self) -> IntArray:
        """Wide rows prune the most frequencies."""
        if self._mgfs is None:
            return np.arange(len(self._pmfs))
        return np.argsort(-self._variances[:, -1] * self._repeats, kind="stable")

    @cached_property
    def _band(self) -> Band:
        if self._repeats.sum() < _FEWEST_BANDED:
            return Band()
        limit = band_limit(self._on_device.heights(), self._repeats, math.log(NEGLIGIBLE))
        if limit == math.pi:
            return Band()
        log_if_normal = limit**2 * float(self._repeats @ reduce(np.minimum, self._variances.T)) / 2
        return Band(limit, is_tight=log_if_normal < -(_LOOSEST_BAND**2) * math.log(NEGLIGIBLE))

    def work(self, least: int, multiplications: float) -> float:
        """About the nanoseconds on one core for `spectra`, and that much more at each frequency."""
        length, rows = fast_length(least), np.arange(len(self._pmfs))
        frequencies = np.arange(self._band.count(length))
        cost = min(Router(self._on_device, length).times(rows, frequencies).values())
        return self._pmfs.order * len(rows) * cost + costs.MULTIPLICATION * multiplications * len(
            frequencies
        )

    def spectra(self, least: int, form: Form, for_shares: bool = False) -> Spectra:
        """For a circular transform of at least that length, to be contracted by such a form."""
        for_shares = for_shares or len(self._pmfs) > _MANY_ROWS
        for length, kept in self._spectra.items():
            if least <= length <= _LONGEST_REUSE * least and kept.serves_shares >= for_shares:
                return kept
        if any(length < least for length in self._spectra):
            least = least * 7 // 5  # The scenarios are growing, so room is left for the next ones.
        length, band = fast_length(least), self._band
        if form.work > _DEAR_FORM * len(self._pmfs):
            band = band._replace(is_tight=False)
        log_mgfs = self._mgfs and LogMgfs(self._mgfs.tilts, self._mgfs.logs)
        spectra = Spectra(
            self._on_device, length, self._repeats, band, self._widest_first, for_shares, log_mgfs
        )
        if self._keeps and len(self._spectra) < _MOST_KEPT:
            spectra.keep_factors()
            self._spectra[length] = spectra
        return spectra
