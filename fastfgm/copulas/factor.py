"""Risks with one common driver."""

from dataclasses import dataclass

import numpy as np
from fastfgm_kernels.arrays import ComplexArray, FloatArray, IntArray
from fastfgm_kernels.forms import Branches, Form
from fastfgm_kernels.protocol import Backend
from numpy.typing import ArrayLike

from .. import checks
from ..errors import InputError
from .base import BuiltInCopula, checked_order
from .common_rank import CommonRank
from .copying import CopyingLaw, copied

_LEAST_LOADING = 1e-7  # A smaller one is raised to this to be divided by, which moves nothing more.


@dataclass(frozen=True, eq=False)
class FactorLaw(CopyingLaw):
    loadings: FloatArray

    def form(self, rows: IntArray, exact: bool) -> Form:
        return Branches.star(rows, self.loadings, self.order)

    def common_state(self) -> CommonRank:
        return CommonRank(self.order, self.loadings)

    def loading_slopes(self, host: Backend, rows: IntArray, factors: ComplexArray) -> ComplexArray:
        """Given the hidden rank, a risk's factors leave their mean in proportion to its loading."""
        loadings = np.copysign(np.maximum(np.abs(self.loadings), _LEAST_LOADING), self.loadings)
        gaps, form = (
            factors - factors.mean(axis=1, keepdims=True),
            Branches.star(rows, loadings, self.order),
        )
        return np.asarray(form.tangents(host, factors, gaps) / loadings[:, None])

    def theta(self, subset: IntArray) -> float:
        return 0.0 if len(subset) % 2 else float(self.loadings[subset].prod())

    def pair_thetas(self) -> FloatArray:
        return np.outer(self.loadings, self.loadings)

    def pair_sum(self, g: FloatArray) -> float:
        loaded = self.loadings * g
        return float(loaded.sum() ** 2 - loaded @ loaded) / 2

    def draw(self, n: int, rng: np.random.Generator) -> IntArray:
        return copied(rng.integers(self.order, size=(n, 1)), self.loadings, self.order, rng)


class Factor(BuiltInCopula):
    """Risk k copies one hidden rank with probability loadings[k], and otherwise draws its own.

    A negative loading copies the opposite rank. Two risks have Spearman's ρ equal to the product of
    their loadings times (order - 1) / (order + 1).

    Examples:
        >>> fgm.Factor([0.9, 0.5, -0.5], order=4).spearman()[0].round(3)
        array([ 1.  ,  0.27, -0.27])
    """

    def __init__(self, loadings: ArrayLike, order: int = 2) -> None:
        given = checks.numbers(loadings, "loadings")
        if given.ndim != 1 or not given.size:
            raise InputError("loadings must be a list with a value for each risk, as in [0.5] * d")
        for k in np.flatnonzero(np.abs(given) > 1)[:1]:
            raise InputError(f"a loading must be between -1 and 1, not {given[k]:g} (risk {k})")
        self._loadings = checks.frozen(given.copy())
        super().__init__(
            FactorLaw(len(given), self._loadings, order=checked_order(order)), loadings
        )

    @property
    def loadings(self) -> FloatArray:
        """One for each risk."""
        return self._loadings
