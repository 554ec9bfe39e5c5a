"""Changes of sign, scale and origin."""

import math

import numpy as np
from fastfgm_kernels.arrays import TINY, FloatArray
from fastfgm_kernels.lazy import cached_property

from ..numerics.tolerances import SAME_LOSS
from .base import Family, Traits, at_any_amount
from .columns import Column, columns
from .constant import ConstantFamily
from .piecewise import Piece, PiecewiseFamily
from .records import AtomList, Interval
from .wrapper import Wrapper

# How far under an atom to look, relatively, so that it is not counted. A random sum's own method
# takes amounts within 1e-9 of a cell to be on it.
_CLEAR, _CLEAR_OF_A_SUM = 3 * SAME_LOSS, 1e-8
_PAST_A_TIE = 1e-13  # of a level: clear of the slack within which a quantile stays on an atom


@columns
class NegatedFamily(Wrapper):
    """-X, in which the two tails change places."""

    @cached_property
    def traits(self) -> Traits:
        return self.inner_traits(adds_atoms=False)

    def _just_under(self, x: FloatArray) -> FloatArray:
        if not self.traits.has_atoms:
            return x
        clear = _CLEAR_OF_A_SUM if self.traits.holds_compounds else _CLEAR
        under = np.where(x > 0, x * (1 - clear), x * (1 + clear) - TINY)
        return np.asarray(under - _CLEAR * self.inner.offset(x))

    def offset(self, x: FloatArray) -> FloatArray:
        return self.inner.offset(-x)

    def cdf(self, x: FloatArray) -> FloatArray:
        return at_any_amount(self.inner, self.inner.sf, self._just_under(-x), 1.0, 0.0)

    def sf(self, x: FloatArray) -> FloatArray:
        return at_any_amount(self.inner, self.inner.cdf, self._just_under(-x), 0.0, 1.0)

    def pdf(self, x: FloatArray) -> FloatArray:
        return at_any_amount(self.inner, self.inner.pdf, -x, 0.0, 0.0)

    def ppf(self, q: FloatArray) -> FloatArray:
        return 0.0 - self.inner.isf(q * (1 - _PAST_A_TIE * self.traits.has_atoms))

    def isf(self, q: FloatArray) -> FloatArray:
        return 0.0 - self.inner.ppf(np.minimum(q * (1 + _PAST_A_TIE * self.traits.has_atoms), 1))

    def rough_isf(self, q: Column) -> Column:
        return 0.0 - self.inner.rough_ppf(q)

    def rough_ppf(self, q: Column) -> Column:
        return 0.0 - self.inner.rough_isf(q)

    def support(self) -> Interval:
        return self.inner.support().mirrored()

    def extent(self, least_mass: float) -> Interval:
        return self.inner.extent(least_mass).mirrored()

    def tail_index(self) -> Column:
        return self.inner.left_tail_index()

    def left_tail_index(self) -> Column:
        return self.inner.tail_index()

    def mean_claims(self) -> Column:
        """Its least value is no longer that of a year with no claim."""
        return np.maximum(self.inner.mean_claims(), 1)

    def atoms(self, high: float = math.inf) -> AtomList:
        amounts, masses = self.inner.atoms()
        return AtomList(0.0 - amounts[:, ::-1], masses[:, ::-1])

    def mean(self) -> Column:
        return 0.0 - self.inner.mean()

    def excess(self, start: FloatArray) -> FloatArray:
        """E[(x - X)+] = E[(X - x)+] + x - E[X], at x = -start."""
        if self.traits.lists_all_mass or np.min(self.inner.tail_index()) <= 1:
            return super().excess(start)
        low = self.inner.lows[:, None]
        x = np.maximum(-start, low)
        return np.where(x > low, self.inner.excess(x) + x - self.inner.mean(), 0.0).clip(0)

    def draw(self, n: int, rng: np.random.Generator) -> FloatArray:
        return 0.0 - self.inner.draw(n, rng)

    def __repr__(self) -> str:
        return f"Scaled(risk={self.inner!r}, factor=-1.0, shift=0.0)"


@columns
class ScaledFamily(PiecewiseFamily):
    """factor × X + shift, for a factor above 0."""

    factor: Column
    shift: Column

    @cached_property
    def pieces(self) -> list[Piece]:
        return [Piece(-math.inf, math.inf, 0.0, self.shift, self.factor)]

    def mean(self) -> Column:
        return self.paid(self.inner.mean())

    def simplified(self) -> Family:
        if self.lows[0] == self.highs[0]:
            return ConstantFamily(float(self.lows[0]))
        return self.inner if (self.factor, self.shift) == (1, 0) else self

    def __repr__(self) -> str:
        inner, factor = self.inner, self.factor
        if isinstance(inner, NegatedFamily):
            inner, factor = inner.inner, -factor
        return f"Scaled(risk={inner!r}, factor={factor!r}, shift={self.shift!r})"


@columns
class TruncatedFamily(PiecewiseFamily):
    """max(X - point, 0): the form in which the methods sum a risk that can be negative."""

    point: Column

    @cached_property
    def pieces(self) -> list[Piece]:
        point = self.point
        return [Piece(-math.inf, point, 0.0, 0.0, 0.0), Piece(point, math.inf, point, 0.0, 1.0)]

    @cached_property
    def traits(self) -> Traits:
        """The truncation point lies so low that its atom is in no outcome that matters."""
        return self.inner_traits(adds_atoms=False)

    def mean_claims(self) -> Column:
        return np.maximum(self.inner.mean_claims(), 1)
