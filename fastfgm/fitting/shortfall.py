"""What the two ways of fitting share: the strongest tree, and the warning about what is missed."""

from collections.abc import Callable, Sequence

import numpy as np
from fastfgm_kernels.arrays import BoolArray, FloatArray, IntArray

from ..errors import FitWarning, warn

STRONGEST_RHO = 1 / 3
"""The most that an FGM copula gives a pair, at θ = 1."""

SAME_RHO = 5e-4
"""Two correlations this near agree in the three decimals that are shown."""

_MOST_NAMED = 6  # pairs in one warning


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
    asked: FloatArray, reached: FloatArray, missed: BoolArray, names: Sequence[object]
) -> None:
    """`asked` and `reached` are Spearman matrices."""
    missed = np.triu(missed, 1)
    if not missed.any():
        return
    pairs = listed(
        missed,
        np.abs(asked - reached),
        lambda i, j: (
            f"{names[i]} and {names[j]} ask for {asked[i, j]:.3f} and get {reached[i, j]:.3f}"
        ),
    )
    if (np.abs(asked[missed]) > STRONGEST_RHO).any():
        cause = "the fit stops at the edge of the valid set, since FGM cannot pass |ρ| = 1/3"
    else:
        cause = "no valid copula of the fitted family has all these correlations at once"
    effect = "understated" if (asked > reached)[missed].any() else "overstated"
    warn(f"{cause}. Spearman's ρ: {pairs}. Capital is likely to be {effect}", FitWarning)
