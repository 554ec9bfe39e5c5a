"""Copulas made of other copulas."""

from collections.abc import Iterable

import numpy as np
from fastfgm_kernels.forms import Form, Product, Sum
from fastfgm_kernels.protocol import Array
from numpy.typing import ArrayLike

from .. import checks
from ..errors import InputError
from .base import Copula


def _parts(copulas: Iterable[Copula], hint: str = "") -> tuple[Copula, ...]:
    parts = tuple(copulas) if isinstance(copulas, Iterable) else ()
    if not parts or not all(isinstance(part, Copula) for part in parts):
        raise InputError(f"copulas must be a list of one or more copulas{hint}")
    return parts


class Blocks(Copula):
    """Independent groups of consecutive risks, each with its own copula."""

    def __init__(self, copulas: Iterable[Copula]) -> None:
        parts = _parts(copulas)
        ends = np.cumsum([part.d for part in parts]).tolist()
        super().__init__(ends[-1])
        self._blocks = [(p, slice(end - p.d, end)) for p, end in zip(parts, ends, strict=True)]

    def _form(self, rows: Array, exact: bool) -> Form:
        forms = [part._form(rows[own], exact) for part, own in self._blocks]
        return Product(forms, [np.arange(self.d)])

    def _theta(self, subset: Array) -> float:
        theta = 1.0
        for part, own in self._blocks:
            theta *= part.theta(subset[(subset >= own.start) & (subset < own.stop)] - own.start)
        return theta

    def _pair_thetas(self) -> Array:
        matrix = np.zeros((self.d, self.d))
        for part, own in self._blocks:
            matrix[own, own] = part._pair_thetas()
        return matrix

    def _draw(self, n: int, rng: np.random.Generator) -> Array:
        return np.concatenate([part._draw(n, rng) for part, _ in self._blocks], axis=1)


class Mixture(Copula):
    """copulas[i] with probability weights[i]. For a mixture of risks, see `RiskMixture`."""

    def __init__(self, copulas: Iterable[Copula], weights: ArrayLike) -> None:
        self._copulas = _parts(copulas, "; to mix risks, use RiskMixture")
        self._weights = checks.masses(weights, "weights")
        if len(self._weights) != len(self._copulas):
            count = len(self._copulas)
            raise InputError(f"there are {count} copulas but {len(self._weights)} weights")
        sizes = sorted({part.d for part in self._copulas})
        if len(sizes) > 1:
            raise InputError(f"the copulas of a mixture must share one dimension, not {sizes}")
        super().__init__(sizes[0])

    def _form(self, rows: Array, exact: bool) -> Form:
        return Sum([part._form(rows, exact) for part in self._copulas], self._weights)

    def _theta(self, subset: Array) -> float:
        return float(self._weights @ [part._theta(subset) for part in self._copulas])

    def _pair_thetas(self) -> Array:
        matrix = np.zeros((self.d, self.d))
        for weight, part in zip(self._weights, self._copulas, strict=True):
            matrix += weight * part._pair_thetas()
        return matrix

    def _draw(self, n: int, rng: np.random.Generator) -> Array:
        picks = rng.choice(len(self._weights), n, p=self._weights)
        out = np.empty((n, self.d), bool)
        for i, part in enumerate(self._copulas):
            out[picks == i] = part._draw(int((picks == i).sum()), rng)
        return out
