"""What a copula gives a method."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np
from fastfgm_kernels.arrays import BoolArray, FloatArray, IntArray
from fastfgm_kernels.forms import Form


@dataclass(frozen=True, eq=False)
class RankLaw(ABC):
    """The law of I. I_k is the rank of the copy that risk k takes: 0 for the minimum, 1 otherwise.

    A sum needs `form` alone. The rest serve covariances and sampling.
    """

    d: int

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
    def draw(self, n: int, rng: np.random.Generator) -> BoolArray:
        """(n, d) draws of I."""

    def pair_sum(self, g: FloatArray) -> float | None:
        """The sum of θ g_i g_j over all pairs, where there is a short way to it."""
        return None
