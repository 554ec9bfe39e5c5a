"""The law of I for a user's own subclass of `Copula`.

The expectation of a product is linear in each risk's factors, so all else follows from it.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from fastfgm_kernels.arrays import BoolArray, ComplexArray, FloatArray, IntArray
from fastfgm_kernels.forms import ByFunction, Form
from fastfgm_kernels.threads import slices

from ..errors import InputError
from ..numerics.order_statistics import FGM
from .rank_law import RankLaw

_EXACT = 1e-12  # for the total probability and the margins; any more would change the risks' laws
_FACTORS_AT_ONCE = 2**20  # 32 MiB


def custom_law(copula: Any, d: int) -> RankLaw:
    if hasattr(copula, "expectation"):
        law = _ByExpectation(d, copula.expectation)
        law.check(type(copula).__name__)
        return law
    if hasattr(copula, "_form"):
        return _ByHooks(d, copula)
    raise InputError(f"{type(copula).__name__} needs a method expectation(self, factors)")


@dataclass(frozen=True, eq=False)
class _ByExpectation(RankLaw):
    expectation: Callable[[ComplexArray], ComplexArray]

    def _expect(self, factors: ComplexArray) -> ComplexArray:
        values = np.asarray(self.expectation(factors), complex)
        if values.shape != factors.shape[2:]:
            raise InputError(
                f"expectation must return {factors.shape[2]} values for factors of shape "
                f"{factors.shape}, not an array of shape {values.shape}"
            )
        return values

    def _thetas(self, subsets: IntArray) -> FloatArray:
        """For (n, size) indices."""
        out = np.empty(len(subsets))
        for part in slices(len(subsets), _FACTORS_AT_ONCE // self.d):
            own = subsets[part]
            factors = np.ones((self.d, FGM, len(own)), complex)
            factors[own, 1, np.arange(len(own))[:, None]] = -1
            out[part] = self._expect(factors).real
        return out

    def check(self, name: str) -> None:
        total = self._thetas(np.zeros((1, 0), np.int64))[0]
        if not abs(total - 1) <= _EXACT:
            raise InputError(f"the probabilities of {name} sum to {total:.15g}, not 1")
        ones = (1 - self._thetas(np.arange(self.d)[:, None])) / 2
        for k in np.flatnonzero(~(np.abs(ones - 0.5) <= _EXACT))[:1]:
            raise InputError(f"under {name}, P(I_{k} = 1) is {ones[k]:.15g}, but it must be 1/2")

    def form(self, rows: IntArray, exact: bool) -> Form:
        return ByFunction(rows, self._expect)

    def theta(self, subset: IntArray) -> float:
        return float(self._thetas(subset[None])[0])

    def pair_thetas(self) -> FloatArray:
        matrix, (i, j) = np.zeros((self.d, self.d)), np.triu_indices(self.d, 1)
        matrix[i, j] = matrix[j, i] = self._thetas(np.column_stack([i, j]))
        return matrix

    def draw(self, n: int, rng: np.random.Generator) -> BoolArray:
        """Each rank is drawn given those before it."""
        out = np.empty((n, self.d), bool)
        for part in slices(n, _FACTORS_AT_ONCE // self.d):
            factors = np.ones((self.d, FGM, part.stop - part.start), complex)
            for k in range(self.d):
                # The factors so far pick out the ranks drawn, and have an expectation of 1.
                factors[k, 0] = 0
                chance = self._expect(factors.copy()).real
                is_one = out[part, k] = rng.random(len(chance)) < chance
                factors[k] = np.stack([~is_one, is_one]) / np.where(is_one, chance, 1 - chance)
        return out


@dataclass(frozen=True, eq=False)
class _ByHooks(RankLaw):
    """A subclass written for release 0.1.0, whose manual named these four methods."""

    copula: Any

    def _hook(self, name: str) -> Any:
        return getattr(self.copula, f"_{name}")

    def form(self, rows: IntArray, exact: bool) -> Form:
        form: Form = self._hook("form")(rows, exact)
        return form

    def theta(self, subset: IntArray) -> float:
        return float(self._hook("theta")(subset))

    def pair_thetas(self) -> FloatArray:
        return np.asarray(self._hook("pair_thetas")())

    def draw(self, n: int, rng: np.random.Generator) -> BoolArray:
        return np.asarray(self._hook("draw")(n, rng))
