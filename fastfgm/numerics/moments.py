"""Conversions between moments about different centres, and between moments and cumulants.

A change of centre is the binomial theorem, E[(X + c)^n] = Σ C(n, j) c^(n - j) E[X^j]. Moments and
cumulants follow from each other by the recursion m_n = Σ C(n - 1, j - 1) κ_j m_(n - j).
Entry j on the last axis is of order j.
"""

import math

import numpy as np
from fastfgm_kernels.arrays import FloatArray

from ..errors import InputError


def shift_moments(moments: FloatArray, by: FloatArray | float) -> FloatArray:
    """Moments of Y + by from those of Y."""
    out, shift = np.array(moments, float), np.asarray(by, float)[..., None]
    for j in range(1, out.shape[-1]):
        out[..., j:] = out[..., j:] + shift * out[..., j - 1 : -1]
    return out


def to_cumulants(moments: FloatArray) -> FloatArray:
    out = np.zeros(len(moments))
    for n in range(1, len(out)):
        lower = sum(math.comb(n - 1, k - 1) * out[k] * moments[n - k] for k in range(1, n))
        out[n] = moments[n] - lower
    return out


def to_moments(cumulants: FloatArray) -> FloatArray:
    out = np.ones(len(cumulants))
    for n in range(1, len(out)):
        out[n] = sum(math.comb(n - 1, k - 1) * cumulants[k] * out[n - k] for k in range(1, n + 1))
    return out


# The next three take many power series at once, with the orders on the first axis. The coefficients
# of a moment generating function are the moments over their factorials.


def shifted_coefficients(coefficients: FloatArray, by: FloatArray) -> FloatArray:
    """Those of Y + by from those of Y, for the orders from 0."""
    out, term = coefficients.copy(), np.ones_like(by)
    for n in range(1, len(out)):
        term = term * by / n
        out[n:] += term * coefficients[:-n]
    return out


def series_expm1(coefficients: FloatArray) -> FloatArray:
    """The series of exp(K) - 1 from that of K, for the orders from 1."""
    out = coefficients.copy()
    for n in range(2, len(out) + 1):
        for k in range(1, n):
            out[n - 1] += k / n * coefficients[k - 1] * out[n - k - 1]
    return out


def series_log1p(coefficients: FloatArray) -> FloatArray:
    """The inverse of `series_expm1`."""
    out = coefficients.copy()
    for n in range(2, len(out) + 1):
        for k in range(1, n):
            out[n - 1] -= k / n * out[k - 1] * coefficients[n - k - 1]
    return out


def missing_moment(m: int, left_index: float, right_index: float) -> float | None:
    """The infinite value of a moment that does not exist, given the two tails' indices."""
    if left_index <= m and m % 2:
        if right_index <= m:
            raise InputError(f"moment {m} is undefined, since both tails are too heavy for it")
        return -math.inf
    return math.inf if min(left_index, right_index) <= m else None
