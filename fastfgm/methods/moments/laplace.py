"""The sum's Laplace transform at real arguments: the paper's Theorem 3 as it stands."""

import math

import numpy as np
from fastfgm_kernels.arrays import FloatArray, IntArray
from fastfgm_kernels.threads import slices

from ...families.base import Family
from ...families.order import rank_atoms
from ...numerics.order_statistics import rank_cdfs
from ...numerics.quadrature import integrate_outward
from ..book import Book
from ..contraction import Contraction
from ..discretization.moments import extrapolating_tables

_MOST_ARGUMENTS, _MOST_VALUES = 16, 200_000  # taken at once, for each row and in all
_BULK_TAIL, _FIRST_INTERVALS = 0.01, 64  # the first interval is this part of the bulk, or of 1 / t
_UNDERFLOW = 745.0  # exp() of minus this is 0


def sum_laplace(book: Book, contraction: Contraction, t: FloatArray) -> FloatArray:
    """E[exp(-t S)], for t ≥ 0."""
    out, order = np.empty(len(t)), contraction.order
    for part in slices(len(t), min(_MOST_ARGUMENTS, _MOST_VALUES // (order * len(book.repeats)))):
        factors = np.concatenate(
            [_rank_transforms(family, t[part], order) for family in book.unstacked]
        )
        out[part] = contraction.expect(factors).real.clip(0, 1)
    return out


def _rank_transforms(family: Family, t: FloatArray, order: int) -> FloatArray:
    """(rows, ranks, len(t))"""
    if family.traits.holds_compounds:
        tables = extrapolating_tables(family, 0)
        return np.asarray(
            sum(weight * _rank_transforms(table, t, order) for weight, table in tables)
        )
    if family.traits.is_discrete:
        amounts, masses = rank_atoms(family, order)
        each = [(masses * np.exp(-own * amounts)[:, None]).sum(axis=2) for own in t]
        return np.stack(each, axis=2)
    out = np.ones((family.size, order, len(t)))
    bulk = family.rough_quantiles(_BULK_TAIL) - family.lows
    for i in np.flatnonzero(t):
        out[:, :, i] = _integrated(family, t[i], np.where(bulk > 0, bulk, math.inf), order).T
    return out


def _integrated(family: Family, t: float, bulk: FloatArray, order: int) -> FloatArray:
    """E[exp(-t Y)] is the integral of t exp(-t x) P(Y ≤ x), in which nothing cancels."""

    def integrand(rows: IntArray, x: FloatArray) -> FloatArray:
        return np.asarray(t * np.exp(-t * x) * rank_cdfs(family.take(rows).cdf(x), order))

    low, scale = family.lows, np.minimum(bulk, 1 / t) / _FIRST_INTERVALS
    return integrate_outward(integrand, low, low + _UNDERFLOW / t, scale, np.zeros(len(low), bool))
