"""The damped discrete Fourier transform of an amount on the first cells of a lattice.

A sum of amounts of 0 or more is under x only if each of them is, so what lies past the lattice can
be left out. The transform is taken inside the unit circle, which damps what wraps around.

An amount is given by its *tails*, P(cell > j) for each j.
"""

import numpy as np
import scipy.fft
from fastfgm_kernels.arrays import COMPLEX_BYTES, ComplexArray, FloatArray
from scipy import special

# The FFT is so many times as long as the lattice, and is damped by exp(-25) over that length. What
# wraps around is then 1e-11 of a tail, and round-off is magnified 500 times at most.
_PADDING, _DAMPING = 4, 25.0

CELL_BYTES = _PADDING / 2 * COMPLEX_BYTES
"""What a transform takes for each cell."""


class DampedTransform:
    """Cells and frequencies are on the last axis."""

    def __init__(self, cells: int) -> None:
        self.cells, self._length = cells, scipy.fft.next_fast_len(_PADDING * cells, real=True)
        self._damping = np.exp(-_DAMPING / self._length * np.arange(cells))
        turns = np.arange(self._length // 2 + 1) * (2j * np.pi / self._length)
        self._one_less_z = -special.expm1(-_DAMPING / self._length - turns)

    def less_one(self, tails: FloatArray) -> ComplexArray:
        """E[z ** cell] - 1, which keeps its digits near z = 1. Tails that are left out are 0."""
        out: ComplexArray = scipy.fft.rfft(tails * self._damping[: tails.shape[-1]], self._length)
        out *= -self._one_less_z
        return out

    def transform(self, tails: FloatArray) -> ComplexArray:
        out = self.less_one(tails)
        out += 1
        return out

    def tails(self, transform: ComplexArray, mass: FloatArray | float = 1.0) -> FloatArray:
        """The way back, for a measure that has that mass in all."""
        damped = scipy.fft.irfft((mass - transform) / self._one_less_z, self._length)
        return np.asarray(damped[..., : self.cells] / self._damping)
