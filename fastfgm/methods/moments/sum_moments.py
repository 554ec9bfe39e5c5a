"""Moments of the sum (the paper's Theorem 4 and Corollary 1).

The paper's sums have a term for each way to share the order among the risks. Here the sum's moment
series is the contraction of the risks' series, at a cost polynomial in d and the order. The series
are centred first, which keeps the digits of central moments in a large book.
"""

import math

import numpy as np
from fastfgm_kernels.arrays import FloatArray

from ...errors import LimitError
from ...families.records import SecondMoments
from ...numerics import special
from ...numerics.moments import shift_moments
from ..contraction import Contraction
from .series import contracted, moment_by_cauchy


def central_moment(contraction: Contraction, by_state: FloatArray, m: int) -> float:
    """E[(S - E S) ** m], from (rows, states, m + 1 or more) moments about each risk's mean."""
    if m < 2:
        return float(1 - m)
    conditioning, factorials = contraction.conditioning, special.factorial(np.arange(m + 1))
    # A mean's own round-off would add up over a large book, so each risk is centred once more.
    with np.errstate(invalid="ignore", over="ignore"):
        off_centre = conditioning.mean_of(by_state[:, :, 1].T)[:, None]
        series = shift_moments(by_state[:, :, : m + 1], -off_centre) / factorials
    if not np.isfinite(series).all():
        raise LimitError(f"moment {m} exists, but is beyond double precision; use larger units")
    if not conditioning.has_rare_states:
        return moment_by_cauchy(contraction.exact, series, contraction.host)
    return float(contracted(contraction.exact, series + 0j, contraction.host)[m] * factorials[m])


def sum_variance(contraction: Contraction, moments: SecondMoments) -> float:
    """The risks' variances, and the covariances of their gaps."""
    _, variances, gaps = moments
    if np.isinf(variances).any():
        return math.inf
    if (pairs := contraction.state_law.covariance_sum(gaps, contraction.rows)) is not None:
        return max(float((contraction.repeats * variances).sum()) + 2 * pairs, 0.0)
    by_state = np.ones((*gaps.shape, 3))
    by_state[:, :, 1], by_state[:, :, 2] = gaps, variances[:, None]
    return max(central_moment(contraction, by_state, 2), 0.0)
