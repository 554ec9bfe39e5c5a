"""The moments of many random sums in each rank.

Their own follow from the claim's, through the count's generating function P: the log of the sum's
moment generating function is log P(M(t)). `compound_ranks` has what a rank adds to them.
"""

from typing import NamedTuple

import numpy as np
from fastfgm_kernels.arrays import FLOAT_BYTES, FloatArray
from fastfgm_kernels.protocol import COLUMNS, LAST_MOMENT, Backend
from fastfgm_kernels.threads import slices

from ....copulas.common_state import OwnStates
from ....copulas.conditioning import UNCONDITIONAL, FewStates
from ....dispatch import Job
from ....families.base import Family
from ....families.compound import CompoundFamily
from ....families.counts import Binomial, Poisson
from ....numerics.moments import series_expm1, series_log1p
from ... import costs
from .compound_ranks import RankParts, slopes_at_zero
from .state_moments import MomentRule, has_moment_rule, scores_of


class CompoundMoments(NamedTuple):
    coefficients: FloatArray
    """(COLUMNS, states, rows), as `Backend.moment_coefficients` gives them."""
    gap_errors: FloatArray
    """For each row, the most by which its mean in a state is likely to be off."""


def has_compound_moments(family: Family) -> bool:
    """Whether `compound_moments` suits its rows. A sum of discrete claims is left to its atoms."""
    if not isinstance(family, CompoundFamily) or not isinstance(family.count, Poisson | Binomial):
        return False
    claim = family.severity
    return not (claim.traits.is_discrete or claim.is_signed) and has_moment_rule(claim)


def chances_on_atoms(family: CompoundFamily) -> FloatArray:
    """That every claim is on an atom, as it is if there is none."""
    on_atoms = family.severity.atoms().for_rows(family.size).masses.sum(axis=1, keepdims=True)
    return family.count.pgf(on_atoms - 1 + 0j).real[:, 0]


def lowest_masses(family: CompoundFamily) -> FloatArray:
    """The least sum has each claim at its least. If that sum is 0, so are the claims."""
    claim = family.severity
    at_least = claim.cdf(np.where(family.lows > 0, claim.lows, 0.0)[:, None])
    return family.count.pgf(at_least - 1 + 0j).real[:, 0]


def _own_coefficients(backend: Backend, family: CompoundFamily, unit: float) -> FloatArray:
    """(LAST_MOMENT + 1, rows), about the rows' means."""
    claim, count = family.severity, family.count
    rule = MomentRule.of(backend, claim, scores_of(claim, UNCONDITIONAL.score_step))
    offsets = rule.offsets(backend, np.zeros(claim.size), unit)
    masses = rule.levels.masses(backend, OwnStates(UNCONDITIONAL))
    columns = backend.download(backend.moment_coefficients(offsets, masses))
    less_one = columns[1 : LAST_MOMENT + 1, 0]
    # The last rank would multiply the rule's error in the mean by the order, so that is left out.
    less_one[0] = claim.means() / unit
    if isinstance(count, Binomial):
        logarithms = np.ravel(count.n) * series_log1p(np.ravel(count.p) * less_one)
    else:
        logarithms = np.ravel(count.mean()) * less_one
    logarithms[0] -= family.means() / unit
    return np.vstack([np.ones(family.size), series_expm1(logarithms)])


def compound_moments(
    backend: Backend, family: CompoundFamily, laws: FewStates, unit: float, tolerance: float
) -> CompoundMoments:
    """About the rows' means, in that unit. See `RankParts` for the tolerance."""
    out = CompoundMoments(np.zeros((COLUMNS, laws.states, family.size)), np.zeros(family.size))
    for part in slices(family.size, costs.COMPOUNDS_AT_ONCE):
        sums, coefficients = family.take(part), out.coefficients[: LAST_MOMENT + 1, :, part]
        own = _own_coefficients(backend, sums, unit)
        coefficients += slopes_at_zero(laws)[:, None] * own[:, None]
        if laws.states > 1:
            of_ranks = RankParts(backend, sums, laws, np.sqrt(2 * own[2]), unit, tolerance)
            coefficients += of_ranks.coefficients
            out.gap_errors[part] = of_ranks.errors
    return out


def compound_job(rows: int, states: int) -> Job:
    """Each cell of a lattice goes to a device and comes back."""
    cells, work = rows * costs.CELLS_OF_A_SMALL_COMPOUND, costs.COMPOUNDED_CELL
    if states == 1:  # There is no lattice, but only the claim's rule.
        cells, work = rows * costs.POINTS_OF_A_MOMENT_RULE, costs.MOMENT_TERM
    launches = costs.GPU_MOMENT_LAUNCHES * (1 + cells / costs.MOMENT_POINTS)
    return Job.of(work * cells, 2 * FLOAT_BYTES * cells, launches)
