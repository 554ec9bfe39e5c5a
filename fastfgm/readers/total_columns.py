"""A column of a history that is the sum of others, whatever it is called."""

import numpy as np
from fastfgm_kernels.arrays import FloatArray

_SAMPLE = 1000  # about as many rows are compared
_TYPED_UNITS = 1, 0.1, 0.01, 0.001  # to which figures are rounded
_ON_UNIT = 1e-6  # of a unit, for the round-off in dividing by it
# A total column agrees with its parts to this, in this part of the rows, and to this on average.
_TOTAL_RTOL, _AGREEING_ROWS, _MEAN_GAP = 1e-4, 0.9, 0.02
_LARGEST_COLUMNS = 4  # that are tried as totals, so that a few larger lines cannot hide one
_MOST_FITTED = 200  # columns among which a subtotal's parts are looked for by least squares


def typed_unit(values: FloatArray) -> float:
    """The last decimal place that they use, or 0 if they were not rounded."""
    units = (u for u in _TYPED_UNITS if np.allclose(values / u, np.rint(values / u), 0, _ON_UNIT))
    return next(units, 0.0)


def _adds_up(total: FloatArray, parts: FloatArray) -> bool:
    """Whether they agree in nearly every row, up to the rounding of typed figures."""
    rounding = typed_unit(np.append(total[:_SAMPLE], parts[:_SAMPLE])) * (parts.shape[1] + 1) / 2
    gap = np.abs(total - parts.sum(axis=1))
    agrees = gap <= _TOTAL_RTOL * total + rounding
    mean_gap = np.minimum(gap, total.mean()).mean()
    return bool(agrees.mean() >= _AGREEING_ROWS and mean_gap < _MEAN_GAP * total.mean())


def total_column(losses: FloatArray) -> tuple[int, list[int]] | None:
    """A column that is the sum of two or more others, and those others."""
    n, d = losses.shape
    sample = losses[:: n // (2 * _SAMPLE) + 1]
    for k in np.argsort(-losses.sum(axis=0))[:_LARGEST_COLUMNS].tolist() if d > 2 else ():
        others = np.delete(np.arange(d), k)
        guesses = [others]
        if 3 < d < min(len(sample) / 2, _MOST_FITTED):
            from scipy.optimize import nnls

            guesses.append(others[nnls(sample[:, others], sample[:, k])[0] > 0.5])
        for parts in guesses:
            has_several = np.count_nonzero(sample[:, parts].any(axis=0)) > 1
            if has_several and _adds_up(sample[:, k], sample[:, parts]):
                return k, parts.tolist()
    return None
