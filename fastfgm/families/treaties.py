"""What a cedent keeps of a layer, and layers with a franchise."""

import math

import numpy as np
from fastfgm_kernels.lazy import cached_property

from ..numerics.decimals import nearest_decimal
from .columns import Column, Key, columns
from .piecewise import Piece, PiecewiseFamily


@columns
class Treaty(PiecewiseFamily):
    deductible: Column
    limit: Column
    share: Column

    @property
    def _terms(self) -> str:
        terms = f"deductible={self.deductible!r}, limit={self.limit!r}, share={self.share!r}"
        return f"risk={self.inner!r}, {terms}"

    def stacking_key(self) -> Key | None:
        key = super().stacking_key()
        return None if key is None else (key, self.limit < math.inf)


@columns
class NetFamily(Treaty):
    """X - share × min(max(X - deductible, 0), limit). All rows have a limit, or none has."""

    @cached_property
    def pieces(self) -> list[Piece]:
        start, kept = self.deductible, nearest_decimal(np.asarray(1 - self.share), np.ones(()))
        end = start + self.limit
        pieces = [Piece(-math.inf, start, 0.0, 0.0, 1.0), Piece(start, end, start, start, kept)]
        if np.max(self.limit) < math.inf:
            pieces.append(Piece(end, math.inf, end, start + kept * self.limit, 1.0))
        return pieces

    def __repr__(self) -> str:
        return f"Net({self._terms})"


@columns
class FranchiseFamily(Treaty):
    """share × min(X, limit) if X is above the deductible, and otherwise 0."""

    @cached_property
    def pieces(self) -> list[Piece]:
        start, end = self.deductible, np.maximum(self.deductible, self.limit)
        pieces = [Piece(-math.inf, start, 0.0, 0.0, 0.0), Piece(start, end, 0.0, 0.0, self.share)]
        if np.max(self.limit) < math.inf:
            pieces.append(Piece(end, math.inf, 0.0, self.share * self.limit, 0.0))
        return pieces

    def __repr__(self) -> str:
        return f"Layer({self._terms}, franchise=True)"
