"""Arithmetic on moments, and the order statistics of a list of atoms."""

import math
from typing import Any

import numpy as np
from fastfgm_kernels.protocol import Array
from fastfgm_kernels.threads import slices

from .. import checks


def shift_moments(moments: Array, by: Any) -> Array:
    """Moments of Y + by from those of Y, on the last axis."""
    out = np.array(moments, float)
    by = np.asarray(by, float)[..., None]
    for j in range(1, out.shape[-1]):
        out[..., j:] = out[..., j:] + by * out[..., j - 1 : -1]
    return out


def order_masses(masses: Array, beyond: Any = 0.0) -> Array:
    """(rows, 2, m): masses of the minimum and the maximum, from those of sorted points."""
    below, above = np.zeros((2, *masses.shape))
    np.cumsum(masses[:, :-1], axis=1, out=below[:, 1:])
    above[:, :-1] = np.cumsum(masses[:, :0:-1], axis=1)[:, ::-1]
    return np.asarray(
        np.stack([2 * (above + beyond) + masses, 2 * below + masses], axis=1) * masses[:, None]
    )


def atom_orders(points: Array, masses: Array, mean: Array, m: int) -> Array:
    """`Risk._orders` of a list of atoms."""
    points, masses = np.broadcast_arrays(points, masses)
    out = np.ones((len(masses), 2, m + 1))
    for part in slices(len(masses), 30_000 // masses.shape[1]):
        weighted, offsets = order_masses(masses[part]), points[part] - mean[part]
        for j in range(1, m + 1):
            weighted *= offsets[:, None]
            out[part, :, j] = weighted.sum(axis=2)
    return out


def mean_and_variance(mean: float, variance: float) -> tuple[float, float]:
    """The checked mean and squared coefficient of variation."""
    mean = checks.positive(mean, "mean")
    return mean, checks.positive(variance, "variance") / mean / mean


def to_cumulants(moments: Array) -> Array:
    out = np.zeros(len(moments))
    for n in range(1, len(out)):
        out[n] = moments[n] - sum(
            math.comb(n - 1, k - 1) * out[k] * moments[n - k] for k in range(1, n)
        )
    return out


def to_moments(cumulants: Array) -> Array:
    out = np.ones(len(cumulants))
    for n in range(1, len(out)):
        out[n] = sum(math.comb(n - 1, k - 1) * cumulants[k] * out[n - k] for k in range(1, n + 1))
    return out
