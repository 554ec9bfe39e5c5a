"""Copulas made of other copulas, which may have any orders or common factors."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from fastfgm_kernels.arrays import FloatArray, IntArray
from fastfgm_kernels.forms import Form, Lowered, Product, Sum
from fastfgm_kernels.lazy import cached_property
from numpy.typing import ArrayLike

from .. import checks
from ..errors import InputError
from ..numerics.order_statistics import rank_mixing
from .base import BuiltInCopula, Copula, state_law_of, subset_theta
from .composite import CompositeLaw
from .rank_law import RankLaw, copying
from .state_law import StateLaw


@dataclass(frozen=True, eq=False)
class RaisedLaw(RankLaw):
    """The same copula as a law of fewer ranks. More copies are drawn, and are passed over."""

    inner: RankLaw

    @property
    def _mixing(self) -> FloatArray:
        return rank_mixing(self.inner.order, self.order)

    def form(self, rows: IntArray, exact: bool) -> Form:
        distinct, places = np.unique(rows, return_inverse=True)
        return Lowered(distinct, self._mixing, self.inner.form(places, exact))

    def theta(self, subset: IntArray) -> float:
        return self.inner.theta(subset)

    def pair_thetas(self) -> FloatArray:
        return self.inner.pair_thetas()

    def covariances(self, values: FloatArray) -> FloatArray:
        return self.inner.covariances(values @ self._mixing.T)

    def pair_law(self, i: int, j: int) -> FloatArray:
        return self._mixing.T @ self.inner.pair_law(i, j) @ self._mixing

    def kendalls(self) -> FloatArray:
        return self.inner.kendalls()

    def draw(self, n: int, rng: np.random.Generator) -> IntArray:
        ranks, fewer = self.inner.draw(n, rng).astype(np.int64), self.inner.order
        return ranks + rng.binomial(self.order - fewer, rng.beta(ranks + 1, fewer - ranks))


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

    def _on_diagonal(self, blocks: Iterable[FloatArray]) -> FloatArray:
        matrix = np.zeros((self.d, self.d))
        for (_, own), block in zip(self._blocks, blocks, strict=True):
            matrix[own, own] = block
        return matrix

    def pair_thetas(self) -> FloatArray:
        return self._on_diagonal(part.pair_thetas() for part in self.parts)

    def covariances(self, values: FloatArray) -> FloatArray:
        return self._on_diagonal(part.covariances(values[own]) for part, own in self._blocks)

    def kendalls(self) -> FloatArray:
        return self._on_diagonal(part.kendalls() for part in self.parts)

    def pair_law(self, i: int, j: int) -> FloatArray:
        for part, own in self._blocks:
            if own.start <= min(i, j) and max(i, j) < own.stop:
                return part.pair_law(i - own.start, j - own.start)
        return copying(0.0, self.order)

    def draw(self, n: int, rng: np.random.Generator) -> IntArray:
        return np.concatenate([part.draw(n, rng) for part in self.parts], axis=1, dtype=np.int64)


@dataclass(frozen=True, eq=False)
class MixtureLaw(RankLaw):
    parts: tuple[RankLaw, ...]
    weights: FloatArray

    def form(self, rows: IntArray, exact: bool) -> Form:
        return Sum([part.form(rows, exact) for part in self.parts], self.weights)

    def theta(self, subset: IntArray) -> float:
        return float(self.weights @ [part.theta(subset) for part in self.parts])

    def _mean(self, of_parts: Iterable[FloatArray]) -> FloatArray:
        return np.asarray(sum(w * own for w, own in zip(self.weights, of_parts, strict=True)))

    def pair_thetas(self) -> FloatArray:
        return self._mean(part.pair_thetas() for part in self.parts)

    def covariances(self, values: FloatArray) -> FloatArray:
        return self._mean(part.covariances(values) for part in self.parts)

    def pair_law(self, i: int, j: int) -> FloatArray:
        return self._mean(part.pair_law(i, j) for part in self.parts)

    def draw(self, n: int, rng: np.random.Generator) -> IntArray:
        picks = rng.choice(len(self.weights), n, p=self.weights)
        out = np.empty((n, self.d), np.int64)
        for i, part in enumerate(self.parts):
            out[picks == i] = part.draw(int((picks == i).sum()), rng)
        return out


def _checked(copulas: Iterable[Copula], hint: str = "") -> tuple[Copula, ...]:
    parts = tuple(copulas) if isinstance(copulas, Iterable) else ()
    if not parts or not all(isinstance(part, Copula) for part in parts):
        raise InputError(f"copulas must be a list of one or more copulas{hint}")
    return parts


def _at_one_order(laws: list[StateLaw]) -> tuple[RankLaw, ...]:
    """All at the highest order among them, or none if some have common factors."""
    of_ranks = [law for law in laws if isinstance(law, RankLaw)]
    if len(of_ranks) < len(laws):
        return ()
    order = max(law.order for law in of_ranks)
    return tuple(
        law if law.order == order else RaisedLaw(law.d, law, order=order) for law in of_ranks
    )


class Blocks(BuiltInCopula):
    """Independent groups of consecutive risks, each with its own copula.

    Examples:
        >>> fgm.Blocks([fgm.EPD(2), fgm.END(2)]).spearman()[0].round(3)
        array([1.   , 0.333, 0.   , 0.   ])
    """

    def __init__(self, copulas: Iterable[Copula]) -> None:
        self._copulas = _checked(copulas)
        laws = list(map(state_law_of, self._copulas))
        if parts := _at_one_order(laws):
            super().__init__(BlocksLaw(sum(part.d for part in parts), parts, order=parts[0].order))
        else:
            super().__init__(CompositeLaw.of_blocks(laws))


class Mixture(BuiltInCopula):
    """copulas[i] with probability weights[i]. For a mixture of risks, see `RiskMixture`.

    Examples:
        >>> round(fgm.Mixture([fgm.EPD(2), fgm.Independence(2)], [0.3, 0.7]).theta([0, 1]), 6)
        0.3
    """

    def __init__(self, copulas: Iterable[Copula], weights: ArrayLike) -> None:
        self._copulas = _checked(copulas, "; to mix risks, use RiskMixture")
        laws = list(map(state_law_of, self._copulas))
        shares = self._weights = checks.masses(weights, "weights")
        if len(shares) != len(laws):
            raise InputError(f"there are {len(laws)} copulas but {len(shares)} weights")
        sizes = sorted({law.d for law in laws})
        if len(sizes) > 1:
            raise InputError(f"the copulas of a mixture must share one dimension, not {sizes}")
        if parts := _at_one_order(laws):
            super().__init__(MixtureLaw(sizes[0], parts, shares, order=parts[0].order))
        else:
            super().__init__(CompositeLaw.of_mixture(laws, shares))


def parts_of(copula: Blocks | Mixture) -> tuple[Copula, ...]:
    return copula._copulas


def weights_of(copula: Mixture) -> FloatArray:
    return copula._weights
