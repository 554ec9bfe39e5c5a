"""The copulas in which each risk takes one of some independent copies of itself, by its rank."""

import itertools
from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import TypeAlias

import numpy as np
from fastfgm_kernels.arrays import PAIR_BYTES, BoolArray, FloatArray, IntArray
from fastfgm_kernels.lazy import cached_property
from fastfgm_kernels.threads import slices

from .. import dispatch
from ..numerics.order_statistics import FGM, concordances, rank_cdfs, rank_densities
from ..settings import Settings
from .conditioning import Conditioning, OrderStatistics
from .state_law import StateLaw

Ranks: TypeAlias = BoolArray | IntArray
"""Values of I. At order 2 they may be booleans."""


@dataclass(frozen=True, eq=False)
class RankLaw(StateLaw):
    """The law of I. I_k is the rank of the copy that risk k takes, and is uniform on 0..order - 1.

    A law of more than two ranks overrides `covariances` and `pair_law`, and is not asked for a θ.
    """

    order: int = field(default=FGM, kw_only=True)

    def conditioning(self, rows: IntArray) -> Conditioning:
        return OrderStatistics(self.order)

    @abstractmethod
    def theta(self, subset: IntArray) -> float:
        """E ∏ (1 - 2 I_k) over two or more distinct, sorted indices (Theorem 1)."""

    @abstractmethod
    def pair_thetas(self) -> FloatArray:
        """A new (d, d) matrix of the θ of pairs. Its diagonal does not matter."""

    @abstractmethod
    def draw(self, n: int, rng: np.random.Generator) -> Ranks:
        """(n, d) draws of I."""

    def pair_sum(self, g: FloatArray) -> float | None:
        """The sum of θ g_i g_j over all pairs, where there is a short way to it."""
        return None

    def covariance_sum(self, values: FloatArray, rows: IntArray) -> float | None:
        return self.pair_sum(values[rows, 1]) if self.order == FGM else None

    def covariances(self, values: FloatArray) -> FloatArray:
        matrix = self.pair_thetas()
        matrix *= np.outer(values[:, 1], values[:, 1])
        return matrix

    @cached_property
    def _pair_thetas(self) -> FloatArray:
        return self.pair_thetas()

    def pair_law(self, i: int, j: int) -> FloatArray:
        return copying(float(self._pair_thetas[i, j]), self.order)

    def _at_levels(
        self, levels: FloatArray, by_rank: Callable[[FloatArray], FloatArray]
    ) -> FloatArray:
        """The contraction at each point. `by_rank` takes (d, n) levels to (ranks, d, n) factors."""
        backend, form = dispatch.cpu(Settings.resolve()), self.form(np.arange(self.d), True)
        out = np.empty(len(levels))
        for part in slices(len(out), backend.block_bytes // (PAIR_BYTES * self.order * self.d)):
            factors = np.ascontiguousarray(by_rank(levels[part].T).swapaxes(0, 1), complex)
            out[part] = form.value(backend, factors).real
        return out

    def cdf(self, levels: FloatArray) -> FloatArray:
        """The paper's Theorem 1."""
        return self._at_levels(levels, partial(rank_cdfs, order=self.order))

    def pdf(self, levels: FloatArray) -> FloatArray:
        return self._at_levels(levels, lambda u: rank_densities(u, 1 - u, self.order))

    def draw_levels(self, n: int, rng: np.random.Generator) -> FloatArray:
        ranks = self.draw(n, rng)
        if self.order > FGM:
            return rng.beta(ranks + 1, self.order - ranks)
        # Theorem 2. The root of a uniform is the larger of two, and 1 less that is the smaller.
        larger = np.sqrt(rng.random((n, self.d)))
        return np.where(ranks, larger, 1 - larger)

    def spearmans(self) -> FloatArray:
        if self.order == FGM:
            return self.pair_thetas() * (1 / 3)
        # The mean level of each rank, less 1/2. A level's own variance is 1/12.
        levels = (np.arange(self.order) - (self.order - 1) / 2) / (self.order + 1)
        return 12 * self.covariances(np.tile(levels, (self.d, 1)))

    def kendalls(self) -> FloatArray:
        if self.order == FGM:
            return self.pair_thetas() * (2 / 9)
        matrix, signs = np.zeros((self.d, self.d)), concordances(self.order)
        for i, j in itertools.combinations(range(self.d), 2):
            law = self.pair_law(i, j)
            matrix[i, j] = matrix[j, i] = np.vdot(signs @ law, law @ signs)
        return matrix


def copying(alpha: float, order: int) -> FloatArray:
    """The law of two ranks that are equal with probability alpha, or opposite with -alpha."""
    copied = np.eye(order)[:: -1 if alpha < 0 else 1]
    return (abs(alpha) * copied + (1 - abs(alpha)) / order) / order
