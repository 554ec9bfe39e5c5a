"""Risks that are a rising function of another, made of straight pieces.

A subclass only lists its pieces. The law follows from them.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from fastfgm_kernels.arrays import BoolArray, FloatArray
from fastfgm_kernels.lazy import cached_property

from ..numerics.decimals import nearest_decimal
from ..numerics.divisors import common_span
from ..numerics.tolerances import HUGE, HUGE_ROOT, SAME_LOSS, just_above
from .base import Family, Traits, at_any_amount
from .columns import Column, columns
from .records import AtomList
from .wrapper import RisingFunction

_LEAST_TAIL_INDEX = 1.01  # under it, a difference of two stop-loss premiums would lose its digits
# Times an amount. However vast a limit is, the margin about an atom is then 2e-8 of it at most.
_MOST_OFFSET = 1e6


class Piece(NamedTuple):
    """level + slope × (x - anchor), for start < x ≤ end. It is empty if the two ends are equal."""

    start: Column
    end: Column
    anchor: Column
    level: Column
    slope: Column

    def at(self, x: Column) -> FloatArray:
        """A flat piece keeps its level out to infinity."""
        with np.errstate(invalid="ignore"):
            return np.where(self.slope > 0, self.level + self.slope * (x - self.anchor), self.level)

    def at_atoms(self, x: Column) -> FloatArray:
        """As `at`, for amounts whose ties must outlast the round-off of this arithmetic."""
        with np.errstate(invalid="ignore"):
            sloped = np.where(self.slope > 0, self.slope * (np.abs(x) + np.abs(self.anchor)), 0)
        return nearest_decimal(self.at(x), np.maximum(sloped, np.abs(self.level)))

    def holds(self, x: Column) -> BoolArray:
        return np.asarray((x > just_above(self.start)) & (x <= just_above(self.end)))


@columns
class PiecewiseFamily(RisingFunction):
    @property
    def pieces(self) -> Sequence[Piece]:
        """In order, from -∞ to ∞. None starts lower than the one before it ends."""
        raise NotImplementedError

    @cached_property
    def traits(self) -> Traits:
        return self.inner_traits(adds_atoms=any(np.any(own.slope == 0) for own in self.pieces))

    def paid(self, loss: Column) -> FloatArray:
        first, *others = self.pieces
        at = Piece.at_atoms if self.inner.traits.has_atoms else Piece.at
        found = at(first, loss)
        for piece in others:
            found = np.where(loss > just_above(piece.start), at(piece, loss), found)
        return found

    def ground_up(self, paid: Column) -> FloatArray:
        """The largest inner amount for which no more than that is paid."""
        found = np.asarray(-math.inf)
        for piece in self.pieces:
            reached = paid
            if self.traits.has_atoms:  # so that round-off does not leave an atom out
                reached = just_above(paid) + SAME_LOSS * np.abs(piece.level)
            with np.errstate(divide="ignore", invalid="ignore"):
                on_slope = piece.anchor + np.divide(reached - piece.level, piece.slope)
            within = np.where(piece.slope > 0, np.clip(on_slope, piece.start, piece.end), piece.end)
            applies = (reached >= piece.at(piece.start)) & (piece.start < piece.end)
            found = np.where(applies, within, found)
        return found

    def offset(self, x: FloatArray) -> FloatArray:
        """Only the inner risk's atoms feel an anchor, since those of flat pieces are exact."""
        own, steepest = np.zeros((2, *x.shape))
        for piece in self.pieces:
            of_anchor = piece.slope * np.abs(piece.anchor) * self.inner.traits.has_atoms
            own = np.maximum(own, np.abs(piece.level) + of_anchor)
            steepest = np.maximum(steepest, piece.slope)
        own = np.minimum(own, _MOST_OFFSET * np.minimum(np.abs(x), HUGE_ROOT))
        return np.asarray(own + steepest * self.inner.offset(self.ground_up(x)))

    def _inner_sf(self, x: Column) -> FloatArray:
        return at_any_amount(self.inner, self.inner.sf, np.atleast_2d(x), 1.0, 0.0)

    def _inner_cdf(self, x: Column) -> FloatArray:
        return at_any_amount(self.inner, self.inner.cdf, np.atleast_2d(x), 0.0, 1.0)

    def cdf(self, x: FloatArray) -> FloatArray:
        return self._inner_cdf(self.ground_up(x))

    def sf(self, x: FloatArray) -> FloatArray:
        return self._inner_sf(self.ground_up(x))

    def pdf(self, x: FloatArray) -> FloatArray:
        if self.traits.has_atoms:
            return super().pdf(x)
        loss, found = self.ground_up(x), np.zeros(x.shape)
        density = at_any_amount(self.inner, self.inner.pdf, loss, 0.0, 0.0)
        for piece in self.pieces:
            found = np.where(piece.holds(loss), density / np.maximum(piece.slope, 1 / HUGE), found)
        return found

    def rough_isf(self, q: Column) -> Column:
        return self.paid(self.inner.rough_isf(q))

    def tail_index(self) -> Column:
        return np.where(self.support().high < math.inf, math.inf, self.inner.tail_index())

    def left_tail_index(self) -> Column:
        return np.where(self.support().low > -math.inf, math.inf, self.inner.left_tail_index())

    def atoms(self, high: float = math.inf) -> AtomList:
        """Those of the inner risk, and one for each flat piece, which takes in any at its level."""
        if not self.traits.has_atoms:
            return super().atoms(high)
        losses, masses = self.inner.atoms(float(np.max(self.ground_up(high)))).for_rows(self.size)
        amounts = self.paid(losses)
        if self.traits.is_discrete:
            return AtomList(amounts, masses)
        levels, of_levels = [], []
        for piece in (own for own in self.pieces if np.any(own.slope == 0)):
            is_flat = np.full((self.size, 1), (piece.slope == 0) & (piece.start < piece.end))
            level = np.where(is_flat, piece.level, 0.0)
            is_on = is_flat & (np.abs(amounts - level) <= SAME_LOSS * np.abs(level))
            beside = (masses * (is_on & ~piece.holds(losses))).sum(axis=1, keepdims=True)
            levels.append(level)
            of_levels.append(is_flat * (self._mass_on(piece) + beside))
            masses = masses * ~is_on
        amounts, masses = np.hstack([amounts, *levels]), np.hstack([masses, *of_levels])
        order = np.argsort(amounts, axis=1, kind="stable")
        return AtomList(*(np.take_along_axis(own, order, axis=1) for own in (amounts, masses)))

    def _mass_on(self, piece: Piece) -> FloatArray:
        """From the nearer tail, so that it keeps its digits."""
        below = self._inner_cdf(piece.end)
        from_above = self._inner_sf(piece.start) - self._inner_sf(piece.end)
        return np.where(below < 0.5, below - self._inner_cdf(piece.start), from_above).clip(0)

    def lattice_span(self) -> float | None:
        if not self.traits.holds_compounds:
            return Family.lattice_span(self)
        if (inner := self.inner.lattice_span()) is None:
            return None
        steps = [np.ravel(own) for p in self.pieces for own in (p.slope * inner, p.at_atoms(0.0))]
        amounts = np.concatenate(steps)
        return common_span(amounts[np.isfinite(amounts)])

    def excess(self, start: FloatArray) -> FloatArray:
        """On each piece, by parts, from the inner risk's own stop-loss premiums."""
        if self.traits.lists_all_mass or np.min(self.inner.tail_index()) <= _LEAST_TAIL_INDEX:
            return super().excess(start)
        raised = np.maximum(start, self.lows[:, None])
        begin, total = np.maximum(self.ground_up(raised), self.inner.lows[:, None]), raised - start
        for piece in self.pieces:
            for sign, x in (1, np.clip(begin, piece.start, piece.end)), (-1, piece.end):
                counts = (
                    (begin < piece.end)
                    & (piece.start < piece.end)
                    & (x < self.inner.highs[:, None])
                )
                if counts.any():
                    at = np.where(counts, x, np.where(begin < math.inf, begin, 0.0))
                    term = (piece.at(at) - raised) * self._inner_sf(at)
                    if np.any(piece.slope):
                        term = term + piece.slope * self.inner.excess(at)
                    total = total + sign * np.where(counts, term, 0.0)
        return np.asarray(np.maximum(total, 0))

    def mean(self) -> Column:
        if self.traits.lists_all_mass:
            return super().mean()
        if self.lows.min() > -math.inf:
            return self.lows[:, None] + self.excess(self.lows[:, None])
        if self.inner.moment_indices.min() <= _LEAST_TAIL_INDEX:
            return super().mean()
        first = self.pieces[0]  # it is straight, and all that lies above its end is an excess
        end = self.per_row(first.end)[:, None]
        return first.at(self.inner.mean() - self.inner.excess(end)) + self.excess(first.at(end))
