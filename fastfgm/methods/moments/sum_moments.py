"""Moments of the sum (the paper's Theorem 4 and Corollary 1).

The paper's sums have a term for each way to share the order among the risks. Here the sum's moment
series is the contraction of the risks' series, and Cauchy's integral reads off a coefficient. So
the kernels for transforms serve here too, at a cost polynomial in d and the order. The series are
centred first, which keeps the digits of central moments in a large book.
"""

import math

import numpy as np
from fastfgm_kernels.arrays import PAIR_BYTES, ComplexArray, FloatArray
from fastfgm_kernels.threads import slices

from ...errors import LimitError
from ...families.records import SecondMoments
from ...numerics import special
from ...numerics.moments import shift_moments
from ...numerics.order_statistics import FGM
from ..contraction import Contraction

# With so many nodes on a half circle, the first term to alias has 17 times the order.
_NODES_AN_ORDER = 8
# On the best circle a normal sum's series reaches exp(m / 2). This many times that is accepted.
_HEADROOM = 4
_FAR_OVER = 1e6  # A series this many times larger than exp(m) has its radius cut faster.
_SHRINK, _FAST_SHRINK = 1.5, 4


def central_moment(contraction: Contraction, rank_moments: FloatArray, m: int) -> float:
    """E[(S - E S) ** m], from (rows, ranks, m + 1 or more) moments about each risk's mean."""
    if m < 2:
        return float(1 - m)
    j = np.arange(m + 1)
    # A mean's own round-off would add up over a large book, so each risk is centred once more.
    with np.errstate(invalid="ignore", over="ignore"):
        off_centre = rank_moments[:, :, 1].mean(axis=1)[:, None]
        series = shift_moments(rank_moments[:, :, : m + 1], -off_centre) / special.factorial(j)
    if not np.isfinite(series).all():
        raise LimitError(f"moment {m} exists, but is beyond double precision; use larger units")
    if (radius := _radius(contraction, series)) is None:
        return 0.0
    count = _NODES_AN_ORDER * m
    # The other half of the circle gives the conjugates.
    angles = np.pi * (np.arange(count) + 0.5) / count
    values = _on_circle(contraction, series, radius, angles)
    return float((values * np.exp(-1j * m * angles)).real.mean() * np.prod(j[1:] / radius))


def _on_circle(
    contraction: Contraction, series: FloatArray, radius: float, angles: FloatArray
) -> ComplexArray:
    """The sum's series at those points."""
    rows, order, terms = series.shape
    j = np.arange(terms)
    powers = np.exp(1j * j[:, None] * angles)
    half_powers = radius ** (j / 2)  # The whole powers could overflow by themselves.
    scaled = (series * half_powers * half_powers).reshape(-1, terms)
    values = []
    for part in slices(len(angles), contraction.host.block_bytes // (order * PAIR_BYTES * rows)):
        factors = (scaled @ powers[:, part].view(float)).view(complex)
        values.append(contraction.expect(factors.reshape(rows, order, -1)))
    return np.concatenate(values)


def _radius(contraction: Contraction, series: FloatArray) -> float | None:
    """One at which the last coefficient is not lost beside the others. None if the sum is fixed."""
    m = series.shape[2] - 1
    j = np.arange(2, m + 1)
    sizes = contraction.repeats @ np.abs(series[:, :, 2:]).max(axis=1)
    if not (scale := ((sizes * 2 / j.clip(m / j)) ** (1 / j)).max()):
        return None
    # Strong dependence makes the series grow faster than the risks' own sizes suggest.
    radius, real_axis = 1 / float(scale), np.array([0, np.pi])
    while True:
        largest = np.abs(_on_circle(contraction, series, radius, real_axis)).max()
        if largest < _HEADROOM * math.exp(m / 2):
            return radius
        radius /= _SHRINK if largest < _FAR_OVER * math.exp(m) else _FAST_SHRINK


def sum_variance(contraction: Contraction, moments: SecondMoments) -> float:
    """The risks' variances, and the covariances of their gaps."""
    _, variances, gaps = moments
    if np.isinf(variances).any():
        return math.inf
    law = contraction.rank_law
    if law.order == FGM and (pairs := law.pair_sum(gaps[contraction.rows, 1])) is not None:
        return max(float((contraction.repeats * variances).sum()) + 2 * pairs, 0.0)
    by_rank = np.ones((*gaps.shape, 3))
    by_rank[:, :, 1], by_rank[:, :, 2] = gaps, variances[:, None]
    return max(central_moment(contraction, by_rank, 2), 0.0)
