"""Laws in which a risk either copies another's rank or draws its own."""

import numpy as np
from fastfgm_kernels.arrays import FloatArray, IntArray

from ..numerics.order_statistics import FGM, concordances
from .rank_law import RankLaw


class CopyingLaw(RankLaw):
    """Two risks have one rank with probability θ, or opposite ranks with probability -θ.

    Otherwise they are independent. That holds at any order, so `pair_thetas` does too.
    """

    def covariances(self, values: FloatArray) -> FloatArray:
        if self.order == FGM:
            return super().covariances(values)
        thetas = self.pair_thetas() / self.order
        return thetas * np.where(thetas > 0, values @ values.T, -values @ values[:, ::-1].T)

    def kendalls(self) -> FloatArray:
        """τ is quadratic in the pair's law, and is 0 between two independent parts."""
        if self.order == FGM:
            return super().kendalls()
        signs, thetas = concordances(self.order), self.pair_thetas()
        both_copy, one_copies = (signs**2).mean(), (signs.mean(axis=1) ** 2).mean()
        shares = np.abs(thetas) * both_copy + 2 * (1 - np.abs(thetas)) * one_copies
        return np.asarray(thetas * shares)


def copied(
    ranks: IntArray, alpha: FloatArray | float, order: int, rng: np.random.Generator
) -> IntArray:
    """The ranks across an edge from those, with a draw for each in the shape that both make."""
    ranks = np.where(np.less(alpha, 0), order - 1 - ranks, ranks)
    is_copy = rng.random(ranks.shape) < np.abs(alpha)
    return np.where(is_copy, ranks, rng.integers(order, size=ranks.shape))
