"""What the two ways of fitting share: the strongest tree, and the warning about what is missed."""

import math
from collections.abc import Callable, Sequence

import numpy as np
from fastfgm_kernels.arrays import BoolArray, FloatArray, IntArray

from ..copulas.common_factor.matrices import negative_eigenvalue
from ..copulas.common_factor.student import correlation_of
from ..errors import FitWarning, warn
from ..numerics.order_statistics import FGM

HISTORY_WAY_OUT = (
    "`fastfgm fit` (compare_fits) shows which family suits the history, such as --copula fit:t. "
    "To keep its own dependence, use --copula bernstein (Bernstein.from_losses)"
)

SAME_RHO = 5e-4
"""Two correlations this near agree in the three decimals that are shown."""

_SHOWN_GAP = 5e-3  # between a history's ρ and the one that it asks for; less needs no explaining
_ORDER_ROOM = 1.5  # over the least order, at which the ranks would have to be tied exactly
_HIGHEST_OFFERED = 1000  # a matrix that needs more is as good as singular
_MOST_NAMED = 6  # pairs in one warning


def strongest_rho(order: int) -> float:
    """The most that a copula of that order gives a pair: 1/3 for FGM."""
    return (order - 1) / (order + 1)


def _order_for(asked: FloatArray, order: int) -> int | None:
    """A higher order at which the ranks' correlations would make a valid matrix, if any does."""
    apart = asked - np.diag(np.diag(asked))
    rho = max(np.abs(apart).max(), -np.linalg.eigvalsh(apart)[0])
    if rho >= strongest_rho(_HIGHEST_OFFERED):
        return None
    return max(2 ** math.ceil(math.log2(_ORDER_ROOM * (1 + rho) / (1 - rho))), 2 * order)


def _way_out(asked: FloatArray, order: int) -> str:
    """For a matrix that a copula of that order has missed."""
    if negative_eigenvalue(correlation_of(asked, math.inf)) is None:
        way_out = (
            "A Gaussian copula meets them all: add --copula gaussian (GaussianCopula.from_spearman)"
        )
    else:
        way_out = (
            "A Gaussian copula comes near: add --copula gaussian --nearest "
            "(GaussianCopula.from_spearman with nearest=True)"
        )
    if higher := _order_for(asked, order):
        return f"{way_out}. To stay with ranks, use --order {higher} (order={higher})"
    return (
        f"No order can give this matrix, since it is singular or not positive definite. {way_out}"
    )


def strongest_tree(strength: FloatArray) -> tuple[IntArray, IntArray]:
    """The two ends of each edge of the spanning tree with the greatest total strength."""
    from scipy.sparse.csgraph import minimum_spanning_tree

    first, second = minimum_spanning_tree(np.triu(-1 - strength, 1)).nonzero()
    return first, second


def listed(flags: BoolArray, weight: FloatArray, describe: Callable[[int, int], str]) -> str:
    """The flagged pairs, the weightiest first."""
    pairs = np.argwhere(np.triu(flags, 1))
    pairs = pairs[np.argsort(-weight[pairs[:, 0], pairs[:, 1]], kind="stable")]
    more = [f"and {len(pairs) - _MOST_NAMED} more pairs"] * (len(pairs) > _MOST_NAMED)
    return "; ".join([describe(i, j) for i, j in pairs[:_MOST_NAMED].tolist()] + more)


def warn_of_shortfall(
    asked: FloatArray,
    reached: FloatArray,
    missed: BoolArray,
    names: Sequence[object],
    seen: FloatArray | None = None,
    order: int = FGM,
) -> None:
    """`asked` and `reached` are Spearman matrices. So is `seen`, which is a history's own."""
    missed = np.triu(missed, 1)
    if not missed.any():
        return
    way_out = _way_out(asked, order) if seen is None else HISTORY_WAY_OUT
    seen = asked if seen is None else seen
    has_ties = np.abs(seen - asked) > _SHOWN_GAP

    def describe(i: int, j: int) -> str:
        own = f" (the history's own is {seen[i, j]:.3f})" if has_ties[i, j] else ""
        return (
            f"{names[i]} and {names[j]} ask for {asked[i, j]:.3f}{own} and get {reached[i, j]:.3f}"
        )

    pairs = listed(missed, np.abs(asked - reached), describe)
    if has_ties[missed].any():
        pairs += ". Ties, such as rows with no loss, make a history's ρ weaker than its copula's"
    if (np.abs(asked[missed]) > strongest_rho(order)).any():
        most = "FGM cannot pass |ρ| = 1/3"
        if order > FGM:
            most = f"order {order} cannot pass |ρ| = {strongest_rho(order):.3f}"
        cause = f"the fit stops at the edge of the valid set, since {most}"
    else:
        cause = "no valid copula of the fitted family has all these correlations at once"
    effect = "understated" if (asked > reached)[missed].any() else "overstated"
    warn(f"{cause}. Spearman's ρ: {pairs}. Capital is likely to be {effect}. {way_out}", FitWarning)
