"""Markov chains of risks, and their two special cases: independence and EPD."""

from dataclasses import dataclass

import numpy as np
from fastfgm_kernels.arrays import BoolArray, FloatArray, IntArray
from fastfgm_kernels.forms import Chain, Form

from .. import checks
from .base import BuiltInCopula
from .rank_law import RankLaw

_FORGOTTEN = 1e-25  # a θ under this adds nothing to a sum over even a billion risks


@dataclass(frozen=True)
class ChainLaw(RankLaw):
    """Each risk has the rank of the one before it with probability (1 + alpha) / 2."""

    alpha: float

    def form(self, rows: IntArray, exact: bool) -> Form:
        return Chain(rows, self.alpha)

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

    def draw(self, n: int, rng: np.random.Generator) -> BoolArray:
        changes = rng.random((n, self.d)) < (1 - self.alpha) / 2
        changes[:, 0] = rng.random(n) < 0.5
        return np.logical_xor.accumulate(changes, axis=1)


ONE_RISK = ChainLaw(1, 0.0)


class Independence(BuiltInCopula):
    """`d` independent risks."""

    def __init__(self, d: int) -> None:
        super().__init__(ChainLaw(checks.whole(d, "d"), 0.0))


class EPD(BuiltInCopula):
    """Extreme positive dependence: all minima or all maxima. No FGM copula gives a riskier sum."""

    def __init__(self, d: int) -> None:
        super().__init__(ChainLaw(checks.whole(d, "d"), 1.0))  # the paper's Theorem 6


class Markov(BuiltInCopula):
    """Risks in a row, where risks i and j have θ = alpha ** |i - j|, for alpha from -1 to 1."""

    def __init__(self, d: int, alpha: float) -> None:
        self._chain = ChainLaw(checks.whole(d, "d"), checks.number(alpha, "alpha", -1, 1))
        super().__init__(self._chain)

    @property
    def alpha(self) -> float:
        """θ of two neighbours."""
        return self._chain.alpha

    def __repr__(self) -> str:
        return f"Markov(d={self.d}, alpha={self.alpha:g})"
