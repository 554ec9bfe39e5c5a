"""One sector's pool at some values of the state: its transform, from the series of its logarithm.

    log E[exp(-s (S - mean)) | z] ≈ Σ κ_n(z) (-s) ** n / n!,    for n from 1 to `DEGREE`.

In a far state the rows may be too large for that series, which can then be huge. The true transform
is not, so the series is held under a bound that needs only two moments.
"""

from typing import NamedTuple

import numpy as np
from fastfgm_kernels.arrays import ComplexArray, DeviceArray, FloatArray
from fastfgm_kernels.protocol import DEGREE, LAST_MOMENT, RAW_SQUARE, Backend

from ..state_integral.integral import LOG_NEGLIGIBLE_TERM

# At a real argument, the series is trusted while its omitted terms are this part of its second.
_TRUSTED = 0.1


class PoolAtNodes(NamedTuple):
    """Amounts and arguments are in the unit of the small rows."""

    columns: FloatArray
    """(COLUMNS, nodes)"""
    above_lowest: float
    """The pool's overall mean less its least value."""

    def transforms(
        self, backend: Backend, s: ComplexArray, shift: float, chances: FloatArray
    ) -> DeviceArray:
        """(nodes, F), on a contour, about the amount that lies `shift` under the mean.

        Those that are negligible, once they are weighted by the nodes' `chances`, are left as 0.
        """
        coefficients = self.columns[1 : DEGREE + 1].copy()
        coefficients[0] += shift
        ceilings = self._by_two_moments(s.real[:1])[:, 0] - shift * s[0].real
        return backend.exponentials(
            coefficients, -s, ceilings, LOG_NEGLIGIBLE_TERM - np.log(chances)
        )

    def bounds(self, t: FloatArray, shift: float) -> ComplexArray:
        """The same at real arguments of 0 or more, erring upward."""
        logs = np.minimum(self._by_two_moments(t), self._by_series(t)) - shift * t
        return np.asarray(np.exp(logs), complex)

    def bounds_on_lowest_mass(self) -> FloatArray:
        """They are the limits of the bound by two moments, about the least value, as t grows."""
        means, squares = self._above_lowest()
        return np.where(squares > 0, np.exp(-(means**2) / (2 * squares)), 1.0)[:, 0]

    def _above_lowest(self) -> tuple[FloatArray, FloatArray]:
        """(nodes, 1): the sums of the rows' means and of their mean squares, above their lows."""
        means = self.above_lowest + self.columns[1, :, None]
        return np.maximum(means, 0), np.maximum(self.columns[RAW_SQUARE, :, None], 0)

    def _by_two_moments(self, t: FloatArray) -> FloatArray:
        """(nodes, len(t)): bounds on the log of the transform.

        For Y ≥ 0, E exp(-t Y) ≤ exp(-t E[Y] + t² E[Y²] / 2). The left side falls as t grows, so the
        right one is held at its least. It never passes that of the least sum, however a table errs.
        """
        means, squares = self._above_lowest()
        held = np.fmin(t, means / squares)
        shifts = self.columns[1, :, None].clip(-self.above_lowest)
        return np.asarray(held * (held * squares / 2 - shifts) + (t - held) * self.above_lowest)

    def _by_series(self, t: FloatArray) -> FloatArray:
        """The same, with the moduli of the omitted terms added. It is `inf` if they are large."""
        columns, powers = self.columns[: LAST_MOMENT + 1], np.vander(-t, LAST_MOMENT + 1, True).T
        omitted = np.abs(columns[DEGREE + 1 :]).T @ np.abs(powers[DEGREE + 1 :])
        series = columns[1 : DEGREE + 1].T @ powers[1 : DEGREE + 1] + omitted
        return np.where(omitted <= _TRUSTED * np.outer(columns[2], powers[2]), series, np.inf)
