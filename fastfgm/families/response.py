"""A continuous, rising function that is made of straight pieces, and such a function of a risk.

What each side of a layer or a stop loss pays is such a function of the loss.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from fastfgm_kernels.arrays import FloatArray, IntArray
from fastfgm_kernels.lazy import cached_property

from ..numerics.decimals import nearest_decimal
from .columns import Key, columns
from .piecewise import Piece, PiecewiseFamily


def _rounded(value: float, size: float) -> float:
    """Decimal terms give decimal results, so that round-off breaks no ties."""
    return float(nearest_decimal(np.array(value), np.array(size)))


def top_of_layer(start: float, width: float) -> float:
    """The knot at which a `Response` ends that layer."""
    return _rounded(start + width, abs(start) + width) if width < math.inf else math.inf


@dataclass(frozen=True)
class Response:
    knots: tuple[float, ...]
    """One or more finite amounts, in rising order."""
    slopes: tuple[float, ...]
    """That under each knot, and then that above the last."""
    first_level: float = 0.0
    """Its value at the first knot."""

    @classmethod
    def of_layers(cls, slope: float, layers: Iterable[tuple[float, float, float]]) -> "Response":
        """slope × x, plus weight × min(max(x - start, 0), width) for each such triple."""
        bands = [(start, top_of_layer(start, w), k) for start, w, k in layers if w and k]
        knots = sorted({end for band in bands for end in band[:2] if end < math.inf}) or [0.0]
        size = slope + sum(abs(weight) for _, _, weight in bands)
        above = (
            slope + sum(weight for start, end, weight in bands if start <= knot < end)
            for knot in knots
        )
        slopes = [max(_rounded(value, size), 0.0) for value in above]
        return cls(tuple(knots), (slope, *slopes), slope * knots[0])

    @cached_property
    def pieces(self) -> list[Piece]:
        """From -∞ to ∞. Each but the first has its start as its anchor."""
        first, level = self.knots[0], self.first_level
        pieces = [Piece(-math.inf, first, first, level, self.slopes[0])]
        for (start, end), slope in zip(
            pairwise([*self.knots, math.inf]), self.slopes[1:], strict=True
        ):
            pieces.append(Piece(start, end, start, level, slope))
            level = float(pieces[-1].at_atoms(end))
        return pieces

    @cached_property
    def levels(self) -> FloatArray:
        """Its values at the knots."""
        return np.array([piece.level for piece in self.pieces[1:]])

    def slope_above(self, x: FloatArray) -> FloatArray:
        return np.take(self.slopes, np.searchsorted(self.knots, x, "right"))

    def at(self, x: FloatArray | float) -> FloatArray:
        knot = (np.searchsorted(self.knots, x, "right") - 1).clip(0)
        anchors, slopes = np.take(self.knots, knot), self.slope_above(np.asarray(x))
        return Piece(anchors, anchors, anchors, self.levels[knot], slopes).at_atoms(x)

    def _inverse(self, y: FloatArray, piece: IntArray) -> FloatArray:
        """On those pieces, of which only the first and the last can be flat."""
        knot, slopes = (piece - 1).clip(0), np.take(self.slopes, piece)
        with np.errstate(divide="ignore", invalid="ignore"):
            on_slope = np.take(self.knots, knot) + (y - self.levels[knot]) / slopes
        return np.where(slopes > 0, on_slope, np.where(piece > 0, math.inf, -math.inf))

    def last_within(self, y: FloatArray) -> FloatArray:
        """The greatest amount at which it is no more than y. It is infinite if none or all are."""
        return self._inverse(y, np.searchsorted(self.levels, y, "right"))

    def first_reaching(self, y: FloatArray) -> FloatArray:
        """The least amount at which it is y or more. It is infinite if none or all are."""
        return self._inverse(y, np.searchsorted(self.levels, y, "left"))

    def after(self, inner: "Response") -> "Response":
        """This function of that one."""
        crossings = inner.last_within(np.array(self.knots))
        knots = np.union1d(inner.knots, crossings[np.isfinite(crossings)])
        step = 1 + np.abs(knots).max()
        inside = np.concatenate([knots[:1] - step, (knots[1:] + knots[:-1]) / 2, knots[-1:] + step])
        slopes = inner.slope_above(inside) * self.slope_above(inner.at(inside))
        first_level = float(self.at(inner.at(knots[0])))
        return Response(tuple(knots.tolist()), tuple(slopes.tolist()), first_level)

    def between(self, low: float, high: float) -> "Response":
        """How much of it lies between those two amounts. It is flat outside them."""
        layers = (
            (max(float(start), low), max(min(float(end), high) - max(float(start), low), 0.0), s)
            for (start, end, *_), s in zip(self.pieces, self.slopes, strict=True)
            if start < high
        )
        return Response.of_layers(0.0, layers)


@columns
class ResponseFamily(PiecewiseFamily):
    """One response for all rows."""

    response: Response
    title: str = "under a piecewise linear function"

    @property
    def pieces(self) -> list[Piece]:
        return self.response.pieces

    def stacking_key(self) -> Key | None:
        key = super().stacking_key()
        return None if key is None else (key, self.response, self.title)

    def __repr__(self) -> str:
        return f"{self.inner!r} {self.title}"
