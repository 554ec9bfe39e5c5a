"""A loss that is certain."""

from typing import Any

import numpy as np
from fastfgm_kernels.protocol import Array

from .base import Risk
from .numerics import SNAP


class Constant(Risk):
    """A fixed sum. Unlike a table with one value, it can be stacked with other fixed sums."""

    _fields = ("amount",)
    _continuous, _discrete = False, True
    amount: float

    def __init__(self, amount: float) -> None:
        self.__dict__["amount"] = amount

    def __repr__(self) -> str:
        return f"Empirical([{self.amount!r}])"

    def _cdf(self, x: Array) -> Array:
        return np.where(x * (1 + SNAP) >= self.amount, 1.0, 0.0)

    def _sf(self, x: Array) -> Array:
        return np.where(x * (1 + SNAP) >= self.amount, 0.0, 1.0)

    def _ppf(self, q: Array) -> Array:
        return self.amount + np.zeros(q.shape)

    def _isf(self, q: Array) -> Array:
        return self._ppf(q)

    def _support(self) -> tuple[Any, Any]:
        return self.amount, self.amount

    def _atoms(self, high: float) -> tuple[Array, Array]:
        return self._column(self.amount)[:, None], np.ones((self._size, 1))

    def _mean(self) -> Any:
        return self.amount
