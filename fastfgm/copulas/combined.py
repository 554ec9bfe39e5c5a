"""Copulas made of other copulas."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from fastfgm_kernels.arrays import BoolArray, FloatArray, IntArray
from fastfgm_kernels.forms import Form, Product, Sum
from numpy.typing import ArrayLike

from .. import checks
from ..errors import InputError
from .base import BuiltInCopula, Copula, rank_law_of, subset_theta
from .rank_law import RankLaw


@dataclass(frozen=True, eq=False)
class BlocksLaw(RankLaw):
    parts: tuple[RankLaw, ...]

    @cached_property
    def _blocks(self) -> list[tuple[RankLaw, slice]]:
        """Each part with its risks."""
        ends = np.cumsum([part.d for part in self.parts]).tolist()
        return [
            (part, slice(end - part.d, end)) for part, end in zip(self.parts, ends, strict=True)
        ]

    def form(self, rows: IntArray, exact: bool) -> Form:
        forms = [part.form(rows[own], exact) for part, own in self._blocks]
        return Product(forms, [np.arange(self.d)])

    def theta(self, subset: IntArray) -> float:
        theta = 1.0
        for part, own in self._blocks:
            theta *= subset_theta(
                part, subset[(subset >= own.start) & (subset < own.stop)] - own.start
            )
        return theta

    def pair_thetas(self) -> FloatArray:
        matrix = np.zeros((self.d, self.d))
        for part, own in self._blocks:
            matrix[own, own] = part.pair_thetas()
        return matrix

    def draw(self, n: int, rng: np.random.Generator) -> BoolArray:
        return np.concatenate([part.draw(n, rng) for part in self.parts], axis=1)


@dataclass(frozen=True, eq=False)
class MixtureLaw(RankLaw):
    parts: tuple[RankLaw, ...]
    weights: FloatArray

    def form(self, rows: IntArray, exact: bool) -> Form:
        return Sum([part.form(rows, exact) for part in self.parts], self.weights)

    def theta(self, subset: IntArray) -> float:
        return float(self.weights @ [part.theta(subset) for part in self.parts])

    def pair_thetas(self) -> FloatArray:
        matrix = np.zeros((self.d, self.d))
        for weight, part in zip(self.weights, self.parts, strict=True):
            matrix += weight * part.pair_thetas()
        return matrix

    def draw(self, n: int, rng: np.random.Generator) -> BoolArray:
        picks, out = rng.choice(len(self.weights), n, p=self.weights), np.empty((n, self.d), bool)
        for i, part in enumerate(self.parts):
            out[picks == i] = part.draw(int((picks == i).sum()), rng)
        return out


def _laws(copulas: Iterable[Copula], hint: str = "") -> tuple[RankLaw, ...]:
    parts = tuple(copulas) if isinstance(copulas, Iterable) else ()
    if not parts or not all(isinstance(part, Copula) for part in parts):
        raise InputError(f"copulas must be a list of one or more copulas{hint}")
    return tuple(map(rank_law_of, parts))


class Blocks(BuiltInCopula):
    """Independent groups of consecutive risks, each with its own copula."""

    def __init__(self, copulas: Iterable[Copula]) -> None:
        parts = _laws(copulas)
        super().__init__(BlocksLaw(sum(part.d for part in parts), parts))


class Mixture(BuiltInCopula):
    """copulas[i] with probability weights[i]. For a mixture of risks, see `RiskMixture`."""

    def __init__(self, copulas: Iterable[Copula], weights: ArrayLike) -> None:
        parts = _laws(copulas, "; to mix risks, use RiskMixture")
        shares = checks.masses(weights, "weights")
        if len(shares) != len(parts):
            raise InputError(f"there are {len(parts)} copulas but {len(shares)} weights")
        sizes = sorted({part.d for part in parts})
        if len(sizes) > 1:
            raise InputError(f"the copulas of a mixture must share one dimension, not {sizes}")
        super().__init__(MixtureLaw(sizes[0], parts, shares))
