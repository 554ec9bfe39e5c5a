"""Moments of any family, before and after discretization.

A family's own methods serve, unless it holds a random sum. The sum's cumulants have a closed form,
but its minimum and a layer on it need its whole law. They are read off tables on two fine lattices,
and extrapolated to a span of 0.
"""

import math
from functools import lru_cache, partial
from typing import NamedTuple

import numpy as np
from fastfgm_kernels.arrays import FloatArray
from fastfgm_kernels.threads import slices

from ...copulas.conditioning import MIN_AND_MAX, Conditioning, OrderStatistics, last_from_others
from ...families import integrals
from ...families.base import Family
from ...families.claim import ClaimFamily
from ...families.columns import Column
from ...families.compound import CompoundFamily
from ...families.largest import LargestClaimFamily
from ...families.layer import LayerFamily
from ...families.mixture import MixtureFamily
from ...families.order import OrderFamily
from ...families.piecewise import PiecewiseFamily
from ...families.pooled import PooledFamily
from ...families.records import SecondMoments
from ...families.scaled import NegatedFamily, ScaledFamily
from ...numerics.moments import shift_moments, to_cumulants, to_moments
from ...numerics.tolerances import UNSEEN_MASS
from ...settings import Settings
from .. import costs
from . import summed_moments
from .compounds import TableSpec, tabulated
from .grid import NUDGE, Discretization, Grid

# A table is sized by the quantiles at these tails.
_BULK_TAIL, _FAR_TAIL, _END_TAIL = 1e-3, 1e-12, 1e-16
# A table reaches between these multiples of the bulk's quantile. A few atoms with the right moments
# stand for the rest.
_LEAST_REACH, _MOST_REACH = 8, 64
# The error goes as the span squared, and as its fourth power once it is extrapolated. So this gives
# some ten digits.
_BULK_CELLS = 2**14
_CLAIM_CELLS = 32  # A typical claim has at least so many cells, if the table's length allows.
_MOST_CELLS = 2**20  # A table of so many cells takes about a tenth of a second.
_TYPICAL_TAIL = 0.3  # The quantile at this tail stands for a claim's size.
_INTEGRALS = 8000  # So many are taken at once, which bounds the memory of their quadrature.
# These weights on a span and its double remove an error that goes as the span squared.
_RICHARDSON = 4 / 3, -1 / 3


class WeightedTable(NamedTuple):
    weight: float
    family: Family


def extrapolating_tables(risk: Family, m: int) -> list[WeightedTable]:
    """Tables of a single risk that keep m moments. Any expectation is their weighted sum."""

    def size(tail: float) -> float:
        gain = -float(np.min(risk.rough_ppf(tail))) if risk.is_signed else 0.0
        return max(float(risk.rough_quantiles(tail)[0]), gain, 0.0)

    bulk, end = size(_BULK_TAIL) or size(_FAR_TAIL) or 1.0, 2 * size(_END_TAIL)
    high = min(max(end, _LEAST_REACH * bulk), _MOST_REACH * bulk)
    finest = min(bulk / _BULK_CELLS, max(_claim_size(risk) / _CLAIM_CELLS, high / _MOST_CELLS))
    span, step = 2.0 ** math.floor(math.log2(finest)), risk.lattice_span()
    weights: tuple[float, ...] = _RICHARDSON
    if step and risk.traits.is_discrete and high < 2 * _MOST_CELLS * step:
        span, weights = step, (1.0,)
    # The span is made to divide the risk's own, so that its atoms fall on both lattices.
    elif step and step > 2 * span:
        span = step / 2 ** math.ceil(math.log2(step / span))
    cumulants = partial(_lattice_cumulants, m) if m else None
    grids = (Grid(span * 2**i, Discretization.UNBIASED) for i in range(len(weights)))
    specs = (TableSpec(grid, high, UNSEEN_MASS, cumulants, low=-high) for grid in grids)
    tables = (tabulated(risk, spec) for spec in specs)
    return list(map(WeightedTable, weights, tables))


def _claim_size(risk: Family) -> float:
    """That of a typical claim in its random sums, or `inf` if it has none."""
    if isinstance(risk, CompoundFamily):
        return float(risk.severity.rough_quantiles(_TYPICAL_TAIL)[0] or means(risk.severity)[0])
    size = min(map(_claim_size, risk.parts), default=math.inf)
    return float(risk.share) * size if isinstance(risk, LayerFamily) else size


class _TableMoments(NamedTuple):
    mean: float
    by_state: FloatArray


@lru_cache(maxsize=256)  # Nested sums ask for the same moments again at each span.
def _table_moments(risk: Family, m: int, conditioning: Conditioning = MIN_AND_MAX) -> _TableMoments:
    if risk.moment_indices[0] <= 1:
        return _TableMoments(math.inf, np.full((1, conditioning.states, m + 1), math.inf))
    tables = extrapolating_tables(risk, m)
    mean = sum(weight * table.means()[0] for weight, table in tables)
    shifted = (
        w * shift_moments(state_moments(table, m, conditioning), table.means()[0] - mean)
        for w, table in tables
    )
    return _TableMoments(mean, np.asarray(sum(shifted)))


def means(family: Family) -> FloatArray:
    """(n,)"""
    if family.traits.has_quick_mean or not family.traits.holds_compounds:
        return family.direct().means()
    mean: Column
    match family:
        case CompoundFamily(count, severity) if severity.traits.holds_compounds:
            mean = count.mean() * means(severity)[:, None] if np.max(count.mean()) else 0.0
        case ClaimFamily(inner, chance):
            mean = chance * means(inner)[:, None]
        case MixtureFamily():
            mean = family.average(means)
        case ScaledFamily(inner):
            mean = family.paid(means(inner)[:, None])
        case NegatedFamily(inner):
            mean = -means(inner)
        case LayerFamily() | PiecewiseFamily() | LargestClaimFamily():
            mean = np.array([_table_moments(risk, 1).mean for risk in family.rows()])
        case OrderFamily(inner) if inner.moment_indices.min() > 1:
            mean = means(inner) + rank_moments(inner, 1)[:, family.rank, 1]
        case _:
            mean = family.mean()
    return family.per_row(mean)


def _direct_moments(family: Family, m: int, conditioning: Conditioning) -> FloatArray:
    """As `state_moments`, but a state with the risk's own heavy tail may lack a part of it."""
    if family.traits.holds_compounds:
        each = [_table_moments(risk, m, conditioning).by_state for risk in family.rows()]
        return np.concatenate(each)
    mean = family.means()
    if family.traits.lists_all_mass:
        return summed_moments.atom_moments(family.atoms(), mean, m, conditioning)
    runs = slices(family.size, _INTEGRALS // (m * conditioning.states))
    parts = (np.arange(run.start, run.stop) for run in runs)
    tails = conditioning.sfs, conditioning.cdfs
    return np.concatenate(
        [integrals.state_moments(family.take(rows), mean[rows], m, *tails) for rows in parts]
    )


def state_moments(family: Family, m: int, conditioning: Conditioning) -> FloatArray:
    """(n, states, m + 1): the moments in each state about the risk's own mean, for any family."""
    if conditioning.is_min_and_max:
        return rank_moments(family, m)
    if isinstance(family, NegatedFamily) and isinstance(conditioning, OrderStatistics):
        return _negated(state_moments(family.inner, m, conditioning))
    if isinstance(family, ScaledFamily):
        return _scaled(family, state_moments(family.inner, m, conditioning))
    by_state = _direct_moments(family, m, conditioning)
    if not conditioning.has_rare_states:
        overall = rank_moments(family, m).mean(axis=1)
        with np.errstate(invalid="ignore"):
            by_state[:, -1] = last_from_others(conditioning.chances, overall, by_state[:, :-1])
    return by_state


def _negated(by_rank: FloatArray) -> FloatArray:
    return by_rank[:, ::-1] * (-1.0) ** np.arange(by_rank.shape[2])


def _scaled(family: ScaledFamily, by_state: FloatArray) -> FloatArray:
    powers = family.per_row(family.factor)[:, None, None] ** np.arange(by_state.shape[2])
    return np.asarray(by_state * powers)


def rank_moments(family: Family, m: int) -> FloatArray:
    """`Family.rank_moments`, for any family."""
    if isinstance(family, NegatedFamily):
        return _negated(rank_moments(family.inner, m))
    if isinstance(family, ScaledFamily):
        return _scaled(family, rank_moments(family.inner, m))
    if not family.traits.holds_compounds:
        return family.rank_moments(m)
    if family.size > 1:
        return np.concatenate([rank_moments(risk, m) for risk in family.rows()])
    match family := family.row(0):
        case CompoundFamily():
            minimum = _table_moments(family, m).by_state[:, 0]
            return np.stack([minimum, 2 * central_moments(family, m) - minimum], axis=1)
        case ClaimFamily(inner):
            return family.rank_moments_given(means(inner)[:, None], rank_moments(inner, m))
        # No table reaches far enough into such a heavy tail.
        case OrderFamily(inner) if inner.moment_indices[0] < math.inf:
            return integrals.rank_moments(family, means(family), m)
        case _:
            return _table_moments(family, m).by_state


def _finite_orders(risk: Family, m: int) -> int:
    """The highest order up to m whose moment exists."""
    return int(min(m, np.ceil(np.max(risk.tail_index())) - 1))


def central_moments(risk: Family, m: int) -> FloatArray:
    """Orders 0..m, for a single risk with a finite mean. One that does not exist is `inf`."""
    if isinstance(risk, CompoundFamily):
        finite, out = _finite_orders(risk, m), np.full(m + 1, math.inf)
        cumulants = risk.cumulants_given(_cumulants(risk.severity, finite))
        cumulants[1] = 0.0
        out[: finite + 1] = to_moments(cumulants)
        return out
    if isinstance(risk, ScaledFamily):
        return central_moments(risk.inner, m) * float(risk.factor) ** np.arange(m + 1)
    if m <= 2 and (known := risk.known_variance()) is not None:
        return np.array([1.0, 0.0, known])[: m + 1]
    if isinstance(risk, OrderFamily) and risk.inner.moment_indices[0] > m:
        about_inner_mean = rank_moments(risk.inner, m)[0, risk.rank]
        return shift_moments(about_inner_mean, -about_inner_mean[1])
    exists = np.arange(m + 1) < risk.moment_indices
    return np.where(exists, rank_moments(risk, m)[0].mean(axis=0), math.inf)


def _cumulants(risk: Family, m: int) -> FloatArray:
    cumulants = to_cumulants(central_moments(risk, m))
    cumulants[1] = means(risk)[0]
    return cumulants


def second_moments(
    family: Family, means_only: bool = False, conditioning: Conditioning = MIN_AND_MAX
) -> SecondMoments:
    """With `means_only`, the other two are left at 0."""
    gaps = np.zeros((family.size, conditioning.states))
    result = SecondMoments(means(family), np.zeros(family.size), gaps)
    if means_only:
        return result
    index = family.moment_indices
    result.variances[:] = math.inf
    if len(rows := np.flatnonzero(index > 1)):
        with_means = family.take(rows) if len(rows) < family.size else family
        moments = rank_moments(with_means, 2)
        result.variances[rows] = np.where(index[rows] > 2, moments[:, :, 2].mean(axis=1), math.inf)
        if not conditioning.is_min_and_max:
            moments = state_moments(with_means, 1, conditioning)
        result.gaps[rows] = conditioning.centred(moments[:, :, 1])
    return result


def variance(risk: Family) -> float:
    """Of a single risk. For a random sum it needs no table, as `second_moments` would."""
    if risk.moment_indices[0] <= 2:
        return math.inf
    if isinstance(risk, PooledFamily):
        return risk.variance()
    if isinstance(risk, MixtureFamily):
        mean = means(risk)[0]
        return float(risk.average(lambda part: variance(part) + (means(part)[0] - mean) ** 2))
    return max(float(central_moments(risk, 2)[2]), 0.0)


# After discretization


def _is_on(family: Family, span: float) -> bool:
    step = family.lattice_span() if family.traits.is_discrete else None
    return step is not None and abs(step / span - round(step / span)) <= NUDGE * step / span


def _keeps_mean(family: Family) -> bool:
    """Under the unbiased rule. A layer on a discretized sum has another mean."""
    if isinstance(family, CompoundFamily):
        return _keeps_mean(family.severity)
    return not family.traits.holds_compounds


def _lattice_cumulants(m: int, compound: CompoundFamily, grid: Grid) -> FloatArray:
    """In cells. Past the second, the claim's own stand in for those of the discretized claim."""
    m = _finite_orders(compound, m)
    claim = _cumulants(compound.severity, m) / grid.span ** np.arange(m + 1)
    moved = lattice_moments(compound.severity, grid, means_only=m < 2)
    claim[1:3] = np.append(moved.means, moved.variances)[: min(m, 2)]
    return compound.cumulants_given(claim)


def lattice_moments(
    family: Family,
    grid: Grid,
    means_only: bool = False,
    settings: Settings | None = None,
    conditioning: Conditioning = MIN_AND_MAX,
) -> SecondMoments:
    """`second_moments` of the discretized risks, in cells. One that holds a sum must be alone."""
    keeps_mean = means_only and grid.rule is Discretization.UNBIASED and _keeps_mean(family)
    if keeps_mean or _is_on(family, grid.span):
        return second_moments(family, means_only, conditioning).scaled(1 / grid.span)
    index = family.tail_indices
    if family.traits.holds_compounds:
        reach = max(family.rough_quantiles(_FAR_TAIL)[0], 4 * family.rough_quantiles(_BULK_TAIL)[0])
        cells = min(
            _MOST_CELLS, (settings or Settings.resolve()).memory_limit // costs.MOMENT_TABLE_BYTES
        )
        cumulants = partial(_lattice_cumulants, 1 if means_only else 2)
        spec = TableSpec(grid, min(reach, cells * grid.span), UNSEEN_MASS, cumulants, settings)
        family = tabulated(family, spec)
    with np.errstate(invalid="ignore", over="ignore"):
        if family.traits.is_discrete:
            true = second_moments(family, means_only, conditioning).scaled(1 / grid.span)
            moved = summed_moments.of_atoms(family, grid, true, conditioning)
        else:
            moved = summed_moments.of_density(family, grid, means_only, conditioning)
    return moved._replace(
        means=np.where(index > 1, moved.means, math.inf),
        variances=np.where(index > 2, moved.variances, math.inf),
    )
