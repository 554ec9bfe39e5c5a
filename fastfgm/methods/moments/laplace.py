"""The sum's Laplace transform at real arguments: the paper's Theorem 3 as it stands."""

import math

import numpy as np
from fastfgm_kernels.arrays import FloatArray, IntArray
from fastfgm_kernels.threads import slices

from ...errors import LimitError
from ...families.base import Family
from ...families.order import rank_atoms
from ...numerics.order_statistics import rank_cdfs
from ...numerics.quadrature import integrate_outward
from ...numerics.tolerances import EPSILON
from ..book import Book
from ..contraction import Contraction
from ..discretization.moments import extrapolating_tables

# So many arguments are taken at once, and so many values of all rows.
_MOST_ARGUMENTS, _MOST_VALUES = 16, 200_000
# The first interval is this part of the quantile at that tail, or of 1 / t if that is less.
_BULK_TAIL, _FIRST_INTERVALS = 0.01, 64
_LEFT_MASS = 1e-120  # This much mass is left out under a risk that has no lower end.
_UNDERFLOW = 745.0  # exp(-745) is 0.


def sum_laplace(book: Book, contraction: Contraction, t: FloatArray) -> FloatArray:
    """E[exp(-t S)], for t ≥ 0."""
    out, order = np.empty(len(t)), contraction.order
    for part in slices(len(t), min(_MOST_ARGUMENTS, _MOST_VALUES // (order * len(book.repeats)))):
        factors = np.concatenate(
            [_rank_transforms(family, t[part], order) for family in book.unstacked]
        )
        out[part] = contraction.expect(factors).real.clip(0, None if book.is_signed else 1)
    return out


def _rank_transforms(family: Family, t: FloatArray, order: int) -> FloatArray:
    """(rows, ranks, len(t))"""
    if family.is_signed:
        _refuse_divergence(family, float(t.max()))
    if family.traits.holds_compounds:
        tables = extrapolating_tables(family, 0)
        return np.asarray(
            sum(weight * _rank_transforms(table, t, order) for weight, table in tables)
        )
    if family.traits.is_discrete:
        amounts, masses = rank_atoms(family, order)
        each = [(masses * np.exp(-argument * amounts)[:, None]).sum(axis=2) for argument in t]
        return np.stack(each, axis=2)
    out = np.ones((family.size, order, len(t)))
    start = family.rough_quantiles(0.5) if family.is_signed else family.lows
    bulk = family.rough_quantiles(_BULK_TAIL) - start
    for i in np.flatnonzero(t):
        out[:, :, i] = _integrated(family, t[i], start, np.where(bulk > 0, bulk, math.inf), order).T
    return out


def _refuse_divergence(family: Family, t: float) -> None:
    """The integrand must have died away by the end of the left tail."""
    ends = family.per_row(family.extent(_LEFT_MASS).low)[family.lows == -math.inf]
    medians = family.rough_quantiles(0.5)[family.lows == -math.inf]
    if t and (t * (medians - ends) + math.log(_LEFT_MASS) > math.log(EPSILON)).any():
        raise LimitError(
            f"a left tail is so long that E[exp(-t S)] at t = {t:g} is infinite or out of reach; "
            "use a smaller t, or cap the gain"
        )


def _integrated(
    family: Family, t: float, start: FloatArray, bulk: FloatArray, order: int
) -> FloatArray:
    """E[exp(-t Y)] is the integral of t exp(-t x) P(Y ≤ x), in which nothing cancels."""

    def integrand(rows: IntArray, x: FloatArray) -> FloatArray:
        return np.asarray(t * np.exp(-t * x) * rank_cdfs(family.take(rows).cdf(x), order))

    scale, finite = np.minimum(bulk, 1 / t) / _FIRST_INTERVALS, np.zeros(len(start), bool)
    integral = integrate_outward(integrand, start, start + _UNDERFLOW / t, scale, finite)
    if family.is_signed:
        low = family.per_row(family.extent(_LEFT_MASS).low)
        integral += integrate_outward(integrand, start, np.minimum(low, start), scale, finite)
    return integral
