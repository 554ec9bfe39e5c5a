"""Markov chains of risks, and their two special cases: independence and EPD."""

from dataclasses import dataclass

import numpy as np
from fastfgm_kernels.arrays import FloatArray, IntArray
from fastfgm_kernels.forms import Branches, Chain, Form
from fastfgm_kernels.protocol import Forest

from .. import checks
from ..numerics.order_statistics import FGM
from .base import BuiltInCopula, checked_order, order_text
from .common_rank import CommonRank
from .copying import CopyingLaw, copied
from .rank_law import Ranks

_FORGOTTEN = 1e-25  # a θ under this adds nothing to a sum over even a billion risks


@dataclass(frozen=True)
class ChainLaw(CopyingLaw):
    """Each risk copies the rank of the one before it, with `alpha` as in a `Forest`."""

    alpha: float

    def form(self, rows: IntArray, exact: bool) -> Form:
        if self.order == FGM:
            return Chain(rows, self.alpha)
        alpha, nodes = np.full(self.d, self.alpha), np.arange(self.d)
        if self.alpha in (0, 1):  # the order of the risks is immaterial
            return Branches.star(rows, alpha, self.order)
        forest = Forest(rows, np.maximum(nodes - 1, 0), alpha, np.ones_like(nodes))
        return Branches(forest, nodes, self.order)

    def common_state(self) -> CommonRank | None:
        is_star = self.alpha in (0, 1)
        return CommonRank(self.order, np.broadcast_to(self.alpha, self.d)) if is_star else None

    def theta(self, subset: IntArray) -> float:
        return 0.0 if len(subset) % 2 else self.alpha ** int((subset[1::2] - subset[::2]).sum())

    def pair_thetas(self) -> FloatArray:
        k = np.arange(self.d)
        return np.asarray(np.take(self.alpha**k, np.abs(k[:, None] - k)))

    def pair_sum(self, g: FloatArray) -> float:
        past, step = g.copy(), 1  # becomes the sum of alpha ** (j - i) g_i over i ≤ j
        while step < self.d and abs(weight := self.alpha**step) > _FORGOTTEN:
            past[step:] += weight * past[:-step]
            step *= 2
        return self.alpha * float((past[:-1] * g[1:]).sum())

    def draw(self, n: int, rng: np.random.Generator) -> Ranks:
        if self.order > FGM:
            ranks = [rng.integers(self.order, size=n)]
            for _ in range(1, self.d):
                ranks.append(copied(ranks[-1], self.alpha, self.order, rng))
            return np.column_stack(ranks)
        changes = rng.random((n, self.d)) < (1 - self.alpha) / 2
        changes[:, 0] = rng.random(n) < 0.5
        return np.logical_xor.accumulate(changes, axis=1)


ONE_RISK = ChainLaw(1, 0.0)


class Independence(BuiltInCopula):
    """`d` independent risks.

    Examples:
        >>> fgm.Independence(2).cdf([0.5, 0.5])
        0.25
    """

    def __init__(self, d: int) -> None:
        super().__init__(ChainLaw(checks.whole(d, "d"), 0.0))


class EPD(BuiltInCopula):
    """Extreme positive dependence: all risks take the same rank (the paper's Theorem 6).

    No copula of that order gives a riskier sum. Spearman's ρ is (order - 1) / (order + 1).

    Examples:
        >>> fgm.EPD(2, order=9).spearman()[0].round(3)
        array([1. , 0.8])
    """

    def __init__(self, d: int, order: int = 2) -> None:
        super().__init__(ChainLaw(checks.whole(d, "d"), 1.0, order=checked_order(order)))


class Markov(BuiltInCopula):
    """Risks in a row, each of which copies the rank of the one before it with probability alpha.

    A negative alpha copies the opposite rank. Risks i and j have Spearman's ρ = alpha ** |i - j|
    times (order - 1) / (order + 1).

    Examples:
        >>> fgm.Markov(4, alpha=0.6).spearman()[0].round(3)
        array([1.   , 0.2  , 0.12 , 0.072])
    """

    def __init__(self, d: int, alpha: float, order: int = 2) -> None:
        d, alpha = checks.whole(d, "d"), checks.number(alpha, "alpha", -1, 1)
        self._chain = ChainLaw(d, alpha, order=checked_order(order))
        super().__init__(self._chain)

    @property
    def alpha(self) -> float:
        """At order 2, it is θ of two neighbours."""
        return self._chain.alpha

    def __repr__(self) -> str:
        return f"Markov(d={self.d}, alpha={self.alpha:g}{order_text(self)})"
