"""What the two ways of fitting share: the strongest tree, and the warning about what is missed."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from fastfgm_kernels.protocol import Array

from ..errors import FitWarning, warn

_MOST_NAMED = 6


def strongest_tree(strength: Array) -> tuple[Array, Array]:
    """The two ends of each edge of the spanning tree with the greatest total strength."""
    from scipy.sparse.csgraph import minimum_spanning_tree

    first, second = minimum_spanning_tree(np.triu(-1 - strength, 1)).nonzero()
    return first, second


def listed(flags: Array, weight: Array, describe: Any) -> str:
    """The flagged pairs, the weightiest first."""
    pairs = np.argwhere(np.triu(flags, 1))
    pairs = pairs[np.argsort(-weight[pairs[:, 0], pairs[:, 1]], kind="stable")]
    more = [f"and {len(pairs) - _MOST_NAMED} more pairs"] * (len(pairs) > _MOST_NAMED)
    return "; ".join([describe(i, j) for i, j in pairs[:_MOST_NAMED].tolist()] + more)


def warn_of_shortfall(asked: Array, reached: Array, missed: Array, names: Sequence[Any]) -> None:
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
    if (np.abs(asked[missed]) > 1 / 3).any():
        cause = "the fit stops at the edge of the valid set, since FGM cannot pass |ρ| = 1/3"
    else:
        cause = "no valid copula of the fitted family has all these correlations at once"
    effect = "understated" if (asked > reached)[missed].any() else "overstated"
    warn(f"{cause}. Spearman's ρ: {pairs}. Capital is likely to be {effect}", FitWarning)
