"""The variance of a sum whose small rows are pooled, by the law of total variance.

    Var S = E Var(S | z) + Var E(S | z)

Both conditional moments add over the rows, so this takes no pass over the small ones.
"""

import math
from collections.abc import Callable

import numpy as np
from fastfgm_kernels.arrays import FloatArray
from fastfgm_kernels.mixing import forward
from fastfgm_kernels.protocol import Backend

from ....families.base import Family
from ....families.records import SecondMoments
from ...book import Book
from .integral import PooledIntegral

_TOLERANCE = 1e-7  # On the change that a rougher table with a shorter range makes.
_RARE = 1e-13  # Nodes of a smaller chance are left out of that shorter range.
# Two large rows with heavier tails than this could covary in states that no rule reaches.
_LEAST_TAIL_INDEX = 4.0
_IMAGINARY_STEP = 1e-20  # So small a step gives a derivative with no error but round-off.


def pooled_variance(
    integral: PooledIntegral,
    book: Book,
    moments_of: Callable[[Family], SecondMoments],
    host: Backend,
) -> float | None:
    """None if it may rest on states too rare for the table.

    The large rows are read from `book`, and the integral must have all of them as mixed rows.
    """
    table, unit = integral.table, integral.table.small.unit
    groups = list(book.groups_of(np.flatnonzero(~table.small.is_small)))
    if min(book.tail_index, book.left_tail_index) <= 2:
        return math.inf
    means = np.zeros((table.sectors, len(integral.rule.scales), len(integral.rule.factors)))
    within, own, in_doubt = np.zeros_like(means), 0.0, 0.0
    if groups:
        large = SecondMoments.joined([moments_of(family) for _, family in groups])
        repeats = np.concatenate([book.repeats[rows] for rows, _ in groups])
        is_heavy = np.concatenate([f.moment_indices <= _LEAST_TAIL_INDEX for _, f in groups])
        own, spreads = float(repeats @ large.variances), np.sqrt(large.variances) * is_heavy
        # By the Cauchy-Schwarz inequality, this bounds the covariances among the heavy tails.
        in_doubt = float((repeats @ spreads) ** 2 - repeats @ spreads**2)
        _add_large_rows(integral, large.gaps, host, means, within)
    chances, found = np.outer(integral.rule.scale_chances, integral.rule.factor_chances), []
    for interpolation, is_used in (integral.fine, True), (integral.rough, np.abs(chances) > _RARE):
        shifts, halves = interpolation.forward(table.values[:, 1:3]).swapaxes(0, 1)
        gaps = (means + unit * shifts) * is_used
        of_sectors = (chances * is_used * (gaps**2 + within + 2 * unit**2 * halves)).sum()
        found.append(own + float(of_sectors) + _between_sectors(integral, gaps))
    return found[0] if abs(found[0] - found[1]) + in_doubt <= _TOLERANCE * found[0] else None


def _add_large_rows(
    integral: PooledIntegral, gaps: FloatArray, host: Backend, means: FloatArray, within: FloatArray
) -> None:
    """Add their gaps at each node to `means`, and take the squares of those from `within`.

    A row's own variance holds that square already.
    """
    for number, factors in enumerate(integral.at_scales(host, gaps[:, :, None] + 0j, slice(None))):
        for sector, (_, factor) in integral.mixed.items():
            for block in factor.mixing.blocks:
                band = factor.mixing.band(factor.kinds, block)
                at_nodes = forward(host, band, factors[factor.rows])[:, :, 0].real
                means[sector, number, block] += factor.repeats @ at_nodes
                within[sector, number, block] -= factor.repeats @ at_nodes**2


def _between_sectors(integral: PooledIntegral, gaps: FloatArray) -> float:
    """Σ E[gap_i × gap_j] over i ≠ j: the second derivative of E ∏ (1 + t gap_i) at t = 0."""
    given, step = (
        (gaps @ integral.rule.weights.T)[..., None],
        _IMAGINARY_STEP / integral.table.small.unit,
    )
    of_others = integral.seeds(1 + 1j * step * given).imag / step
    return float(integral.rule.scale_chances @ (of_others * given).sum(axis=(0, 2, 3)))
