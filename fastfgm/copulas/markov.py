"""Markov chains of risks, and their two special cases: independence and EPD."""

import numpy as np
from fastfgm_kernels.forms import Chain, Form
from fastfgm_kernels.protocol import Array

from .. import checks
from .base import Copula


class _ChainCopula(Copula):
    _alpha: float

    def _form(self, rows: Array, exact: bool) -> Form:
        return Chain(rows, self._alpha)

    def _theta(self, subset: Array) -> float:
        return 0.0 if len(subset) % 2 else self._alpha ** int((subset[1::2] - subset[::2]).sum())

    def _pair_thetas(self) -> Array:
        k = np.arange(self.d)
        return np.asarray(np.take(self._alpha**k, np.abs(k[:, None] - k)))

    def _pair_sum(self, g: Array) -> float:
        past, step = g.copy(), 1  # becomes the sum of alpha ** (j - i) g_i over i ≤ j
        while step < self.d and abs(weight := self._alpha**step) > 1e-25:
            past[step:] += weight * past[:-step]
            step *= 2
        return self._alpha * float((past[:-1] * g[1:]).sum())

    def _draw(self, n: int, rng: np.random.Generator) -> Array:
        moves = rng.random((n, self.d)) < (1 - self._alpha) / 2
        moves[:, 0] = rng.random(n) < 0.5
        return np.logical_xor.accumulate(moves, axis=1)


class Independence(_ChainCopula):
    """`d` independent risks."""

    _alpha = 0.0


class EPD(_ChainCopula):
    """Extreme positive dependence: all minima or all maxima. No FGM copula gives a riskier sum."""

    _alpha = 1.0


class Markov(_ChainCopula):
    """Risks in a row, where risks i and j have θ = alpha ** |i - j|, for alpha from -1 to 1."""

    def __init__(self, d: int, alpha: float) -> None:
        super().__init__(d)
        self._alpha = checks.number(alpha, "alpha", -1, 1)

    @property
    def alpha(self) -> float:
        """θ of two neighbours."""
        return self._alpha

    def __repr__(self) -> str:
        return f"Markov(d={self.d}, alpha={self.alpha:g})"
