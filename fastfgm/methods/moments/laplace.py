"""The sum's Laplace transform at real arguments: the paper's Theorem 3 as it stands."""

import math

import numpy as np
from fastfgm_kernels.arrays import FloatArray, IntArray
from fastfgm_kernels.threads import slices

from ...copulas.conditioning import Conditioning
from ...errors import LimitError
from ...families.base import Family
from ...numerics.order_statistics import masses_on_each_side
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
    out, conditioning = np.empty(len(t)), contraction.conditioning
    fitting = _MOST_VALUES // (conditioning.states * len(book.repeats))
    for part in slices(len(t), min(_MOST_ARGUMENTS, fitting)):
        each = [_state_transforms(family, t[part], conditioning) for family in book.unstacked]
        values = contraction.expect(np.concatenate(each)).real
        out[part] = values.clip(0, None if book.is_signed else 1)
    return out


def _state_transforms(family: Family, t: FloatArray, conditioning: Conditioning) -> FloatArray:
    """(rows, states, len(t))"""
    if family.is_signed:
        _refuse_divergence(family, float(t.max()))
    if family.traits.holds_compounds:
        tables = extrapolating_tables(family, 0)
        return np.asarray(
            sum(weight * _state_transforms(table, t, conditioning) for weight, table in tables)
        )
    if family.traits.is_discrete:
        amounts, masses = family.atoms().for_rows(family.size)
        below, above = masses_on_each_side(masses)
        out = np.zeros((family.size, conditioning.states, len(t)))
        for run in slices(masses.shape[1], _MOST_VALUES // (conditioning.states * family.size)):
            by_state = conditioning.masses(masses[:, run], below[:, run], above[:, run])
            out += by_state.swapaxes(0, 1) @ np.exp(-amounts[:, run, None] * t)
        return out
    out = np.ones((family.size, conditioning.states, len(t)))
    start = family.rough_quantiles(0.5) if family.is_signed else family.lows
    bulk = family.rough_quantiles(_BULK_TAIL) - start
    for i in np.flatnonzero(t):
        out[:, :, i] = _integrated(
            family, t[i], start, np.where(bulk > 0, bulk, math.inf), conditioning
        ).T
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
    family: Family, t: float, start: FloatArray, bulk: FloatArray, conditioning: Conditioning
) -> FloatArray:
    """E[exp(-t Y)] is the integral of t exp(-t x) P(Y ≤ x), in which nothing cancels."""

    def integrand(rows: IntArray, x: FloatArray) -> FloatArray:
        return np.asarray(t * np.exp(-t * x) * conditioning.cdfs(family.take(rows).cdf(x)))

    scale, finite = np.minimum(bulk, 1 / t) / _FIRST_INTERVALS, np.zeros(len(start), bool)
    integral = integrate_outward(integrand, start, start + _UNDERFLOW / t, scale, finite)
    if family.is_signed:
        low = family.per_row(family.extent(_LEFT_MASS).low)
        integral += integrate_outward(integrand, start, np.minimum(low, start), scale, finite)
    return integral
