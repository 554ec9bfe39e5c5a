"""Moments of the sum, with no grid.

The sum's moment series is the contraction of the risks' series. Its coefficients are read off by
Cauchy's integral, so the kernels that serve transforms serve here too, at a cost polynomial in d
and m. The series are centred first, which keeps the digits of central moments in a large book.
"""

import math

import numpy as np
from fastfgm_kernels.protocol import Array
from fastfgm_kernels.threads import slices
from scipy import special

from ..errors import LimitError
from ..risks.base import Risk
from ..risks.moments import shift_moments
from ..risks.numerics import integrate_outward
from ..risks.order import atom_pairs
from ..risks.tabulated import tabulate
from .structure import Structure


def central_moment(structure: Structure, orders: Array, m: int) -> float:
    """E[(S - E S) ** m], from (rows, 2, m + 1 or more) moments about each risk's mean."""
    if m < 2:
        return float(1 - m)
    j = np.arange(m + 1)
    # A mean's own round-off would add up over a large book, so each risk is centred once more.
    with np.errstate(invalid="ignore", over="ignore"):
        centred = shift_moments(orders[:, :, : m + 1], -orders[:, :, 1].mean(axis=1)[:, None])
    series = centred / special.factorial(j)
    if not np.isfinite(series).all():
        raise LimitError(f"moment {m} exists, but is beyond double precision; use larger units")
    sizes = (
        structure.repeats @ np.abs(series[:, :, 2:]).max(axis=1) * 2 / j[2:].clip(m / j[2:])
    ) ** (1 / j[2:])
    if not sizes.max():
        return 0.0
    count = 8 * m
    angles = np.pi * (np.arange(count) + 0.5) / count  # the other half circle is the conjugate

    def around(radius: float, angles: Array) -> Array:
        powers = np.exp(1j * j[:, None] * angles).view(float)
        scaled = (series * radius ** (j / 2) * radius ** (j / 2)).reshape(-1, m + 1)
        size = structure.host.block_bytes // (64 * len(series))
        parts = (
            (scaled @ powers[:, 2 * p.start : 2 * p.stop]).view(complex).reshape(len(series), 2, -1)
            for p in slices(len(angles), size)
        )
        return np.concatenate([structure.expect(pairs) for pairs in parts])

    # Strong dependence makes the series grow faster than the risks' own sizes suggest.
    radius = 1 / sizes.max()
    while not (top := np.abs(around(radius, np.array([0, np.pi]))).max()) < 4 * math.exp(m / 2):
        radius /= 1.5 if top < 1e6 * math.exp(m) else 4
    coefficient = (around(radius, angles) * np.exp(-1j * m * angles)).real.mean()
    return float(coefficient * np.prod(j[1:] / radius))


def sum_variance(structure: Structure, moments: Array) -> float:
    """From rows of means, variances and E[max] - E[X]. Covariances need no more than that."""
    _, variances, gaps = moments
    if np.isinf(variances).any():
        return math.inf
    if (pairs := structure.copula._pair_sum(gaps[structure.rows])) is not None:
        return max(float((structure.repeats * variances).sum()) + 2 * pairs, 0.0)
    orders = np.ones((len(gaps), 2, 3))
    orders[:, 0, 1], orders[:, 1, 1], orders[:, :, 2] = -gaps, gaps, variances[:, None]
    return max(central_moment(structure, orders, 2), 0.0)


def laplace_pairs(risk: Risk, t: Array) -> Array:
    """(rows, 2, len(t)) Laplace transforms of the minima and maxima."""
    if risk._composite:
        return np.asarray(sum(w * laplace_pairs(table, t) for w, table in tabulate(risk, 0)))
    if risk._discrete:
        points, pairs = atom_pairs(risk, math.inf)
        return np.stack([(pairs * np.exp(-own * points)[:, None]).sum(axis=2) for own in t], axis=2)
    # E[exp(-t Y)] is the integral of t exp(-t x) P(Y ≤ x), in which nothing cancels.
    out, low = np.ones((risk._size, 2, len(t))), risk._column(risk._support()[0])
    spread = risk._column(risk._rough(0.01)) - low
    for i in np.flatnonzero(t):

        def terms(rows: Array, x: Array, rate: float = t[i]) -> Array:
            below = risk._take(rows)._cdf(x)
            return np.asarray(
                np.multiply(rate * np.exp(-rate * x) * below, np.stack([2 - below, below]))
            )

        scale = np.minimum(np.where(spread > 0, spread, math.inf), 1 / t[i]) / 64
        out[:, :, i] = integrate_outward(terms, low, low + 745 / t[i], scale, low < 0).T
    return out
