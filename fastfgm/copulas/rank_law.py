"""What a copula gives a method."""

import itertools
from abc import ABC, abstractmethod
from collections.abc import Hashable
from dataclasses import dataclass, field
from typing import TypeAlias

import numpy as np
from fastfgm_kernels.arrays import BoolArray, FloatArray, IntArray
from fastfgm_kernels.forms import Form
from fastfgm_kernels.lazy import cached_property

from ..numerics.order_statistics import FGM, concordances
from .conditioning import Conditioning, OrderStatistics

Ranks: TypeAlias = BoolArray | IntArray
"""Values of I. At order 2 they may be booleans."""


@dataclass(frozen=True, eq=False)
class RankLaw(ABC):
    """The law of I. I_k is the rank of the copy that risk k takes, and is uniform on 0..order - 1.

    A sum needs `form` alone. The rest serve correlations and sampling. A law of more than two ranks
    overrides `covariances` and `pair_law`, and is not asked for a θ.
    """

    d: int
    order: int = field(default=FGM, kw_only=True)
    labels: tuple[Hashable, ...] | None = field(default=None, kw_only=True)
    """The names of its risks, if it was made from a table that had them."""

    def conditioning(self, rows: IntArray) -> Conditioning:
        """The law of each of a book's rows in each state. Risk k is in the row rows[k]."""
        return OrderStatistics(self.order)

    @abstractmethod
    def form(self, rows: IntArray, exact: bool) -> Form:
        """E ∏ factors[rows[k], I_k], as a function of the factors.

        Unless `exact`, it may assume factors in the unit disc and make an absolute error of 1e-18.
        """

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

    def covariances(self, values: FloatArray) -> FloatArray:
        """A new matrix of E[values[i, I_i] values[j, I_j]], for (d, order) values with means of 0.

        Its diagonal does not matter.
        """
        matrix = self.pair_thetas()
        matrix *= np.outer(values[:, 1], values[:, 1])
        return matrix

    @cached_property
    def _pair_thetas(self) -> FloatArray:
        return self.pair_thetas()

    def pair_law(self, i: int, j: int) -> FloatArray:
        """(order, order): the joint law of two risks' ranks."""
        return copying(float(self._pair_thetas[i, j]), self.order)

    def kendalls(self) -> FloatArray:
        """A new matrix of Kendall's τ. Its diagonal does not matter."""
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
