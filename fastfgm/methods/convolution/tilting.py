"""The risks weighted by exp(t j), which centres their sum on a far tail.

An FFT's error is absolute, so only a tilted sum gives such a tail its digits. The weights also
change the law of I, since a high rank gains more from them than a low one.
"""

from typing import NamedTuple

import numpy as np
from fastfgm_kernels.arrays import FloatArray
from fastfgm_kernels.lattice.pmfs import DevicePmfs

from ...numerics.tolerances import HUGE, LARGEST_EXPONENT
from ..contraction import Contraction
from ..discretization.cells import CellMasses
from .cut_pmfs import CutPmfs, Part

_LOG_OF_ZERO = -1e9  # It is finite, and yet no tilt can raise it to anything.
# The tilt is doubled again while the log of Chernoff's bound falls by this much.
_LEAST_GAIN = 0.05
_STEEPEST = 400.0  # Under a steeper tilt, each cell would outweigh all before it together.
_TILT_RTOL = 1e-3  # The bound is flat at its best tilt, so that need not be found closely.


class Tilted(NamedTuple):
    tilt: float
    pmfs: CutPmfs
    """Each sums to 1."""
    gains: FloatArray
    """(rows, ranks): the factors on those pmfs that give the tilted law of I."""
    log_mgf: float
    """log E[exp(t (S - offset))]"""


class Tilter:
    """It works in logs, so that no scale is too large or too small."""

    def __init__(self, pmfs: CutPmfs, contraction: Contraction) -> None:
        self.pmfs, self._contraction = pmfs, contraction
        self._log_masses, on_host = [], DevicePmfs(pmfs.pmfs, contraction.host)
        for matrix in pmfs.pmfs.matrices:
            masses = on_host.by_rank(matrix.rows)
            zeros = np.full(masses.shape, _LOG_OF_ZERO)
            self._log_masses.append(np.log(masses, out=zeros, where=masses > 0))

    def _rows(self, tilt: float) -> tuple[list[FloatArray], FloatArray]:
        """Each matrix's tilted pmfs, and the (rows, ranks) logs of what each was divided by."""
        tilted, log_mgfs = [], np.empty((len(self.pmfs.repeats), self.pmfs.states))
        for matrix, logs in zip(self.pmfs.pmfs.matrices, self._log_masses, strict=True):
            terms = logs + tilt * np.arange(logs.shape[2])
            largest = terms.max(axis=2, keepdims=True)
            terms -= largest
            np.exp(np.maximum(terms, -LARGEST_EXPONENT, out=terms), out=terms)
            total = terms.sum(axis=2, keepdims=True)
            tilted.append(np.divide(terms, total, out=terms))
            log_mgfs[matrix.rows] = (largest + np.log(total))[:, :, 0]
        return tilted, np.maximum(log_mgfs, log_mgfs.max(axis=1, keepdims=True) - LARGEST_EXPONENT)

    def toward(self, target: float, guess: float) -> float:
        """The tilt that puts the sum's mean near `target`. `guess` has its sign and rough size."""
        from scipy.optimize import minimize_scalar

        def log_bound(tilt: float) -> float:
            (growth,), _ = self._contraction.log_expect(self._rows(tilt)[1][:, :, None])
            return float(np.nan_to_num(growth, nan=HUGE) - tilt * (target - self.pmfs.offset))

        tilts, bounds = [0.0, 0.0, guess], [log_bound(0.0), log_bound(guess)]
        while bounds[-1] < bounds[-2] - _LEAST_GAIN and abs(tilts[-1]) < _STEEPEST:
            tilts.append(2 * tilts[-1])
            bounds.append(log_bound(tilts[-1]))
        # The bound is still falling, so the target is an end of the support, which now holds nearly
        # all the mass.
        if bounds[-1] < bounds[-2]:
            return tilts[-1]
        bracket, options = sorted((tilts[-3], tilts[-1])), {"xatol": _TILT_RTOL * abs(tilts[-1])}
        return float(
            minimize_scalar(log_bound, bounds=bracket, method="bounded", options=options).x
        )

    def apply(self, tilt: float) -> Tilted:
        """Raises `FloatingPointError` if the tilt is beyond double precision."""
        masses, log_mgfs = self._rows(tilt)
        (growth,), scales = self._contraction.log_expect(log_mgfs[:, :, None])
        repeats, pmfs = self.pmfs.repeats, self.pmfs.pmfs
        gains = np.exp(log_mgfs - scales - (growth - repeats @ scales[:, 0]) / repeats.sum())
        if not (np.isfinite(growth) and np.isfinite(gains).all()):
            raise FloatingPointError("the tilt is beyond double precision")
        parts = [
            Part(
                matrix.rows,
                CellMasses(
                    tilted_masses, np.zeros(tilted_masses.shape[:2]), pmfs.start[matrix.rows]
                ),
            )
            for matrix, tilted_masses in zip(pmfs.matrices, masses, strict=True)
        ]
        tilted = CutPmfs(parts, repeats, 0.0, error=0.0, conditioning=self.pmfs.conditioning)
        return Tilted(tilt, tilted, gains, float(growth))
