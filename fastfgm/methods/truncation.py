"""Risks that can be negative, as ones that cannot: each is measured from a truncation point.

A risk X becomes max(X - c, 0). If it has no lower end, that raises it to c wherever it would lie
under c. This changes whether the sum passes x only if the other risks also make up the whole depth
of c. So the error is a product of two tails, and even a heavy left tail needs no very deep point.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from fastfgm_kernels.arrays import BoolArray, FloatArray
from fastfgm_kernels.lazy import cached_property

from ..families.base import Family
from ..families.scaled import TruncatedFamily
from ..numerics.tolerances import DEEPEST
from .book import Book, Origin
from .discretization.grid import NUDGE

# A risk's width comes from the first of these tails at which its two quantiles differ.
_WIDTH_TAILS = 0.16, 1e-2, 1e-4, 1e-8
# Chances of a fall and of a rise whose product is negligible, at any usual level and tolerance.
_SPLITS = (0.5, 1e-14), (3e-7, 3e-7), (1e-14, 0.5)
# The first truncation points should serve amounts down to so many spreads under the median.
_BODY = 4.0
# This mass lies under a light tail's first truncation point. Each later stage squares it.
_FIRST_UNSEEN = 1e-22
# At each stage, a heavy tail's truncation point lies this many times further down.
_DEEPENING = 4.0


class Scales(NamedTuple):
    """Guesses from the risks' quantiles."""

    medians: FloatArray
    """One for each row."""
    spread: float
    """About the standard deviation of the body of the sum, were the risks independent."""
    depth: float
    """How far under its median a risk's first truncation point lies, at most."""

    @classmethod
    def of(cls, book: Book) -> "Scales":
        medians, widths = _upper(book, 0.5), np.zeros(len(book.repeats))
        for tail in _WIDTH_TAILS:
            if not widths[book.highs > book.lows].all():
                at_tail = math.sqrt(tail) * np.abs(_upper(book, tail) - _upper(book, 1 - tail))
                widths = np.where(widths > 0, widths, at_tail)
        spread = math.sqrt(book.total(widths**2)) or abs(book.total(medians)) or 1.0
        if book.support[0] > -math.inf:
            return cls(medians, spread, math.inf)

        def falls(chance: float) -> FloatArray:
            lower = book.gather(lambda family: family.per_row(family.rough_ppf(chance)))
            return np.where(book.lows == -math.inf, medians - lower, 0.0)

        def fall(chance: float) -> float:
            return _largest_move(book, falls, chance)

        def rise(chance: float) -> float:
            jump = _largest_move(book, lambda tail: _upper(book, tail) - medians, chance)
            likely = jump + math.sqrt(-2 * math.log(chance)) * spread
            return min(likely, book.support[1] - book.total(medians)) + _BODY * spread

        depths = [max(fall(low), rise(high)) for low, high in _SPLITS[:-1]]
        return cls(medians, spread, max(min(*depths, fall(_SPLITS[-1][0])), spread / book.d))


def _largest_move(book: Book, moves: Callable[[float], FloatArray], chance: float) -> float:
    """What some risk passes with about that chance. `moves` gives each row's at a tail of its own.

    The chance is divided only among the risks that can rival the largest. Divided among all of a
    long book's, it would take one heavy tail out a hundred times too far.
    """
    rivals = book.repeats @ (moves(chance / book.d) >= moves(chance).max())
    return float(moves(chance / max(rivals, 1)).max())


def _upper(book: Book, tail: float) -> FloatArray:
    return book.gather(lambda family: family.rough_quantiles(tail))


class Truncation:
    """One truncation point for each row of a book. Each `stage` has deeper ones than the one
    before.
    """

    def __init__(self, book: Book, scales: Scales, stage: int, span: float | None) -> None:
        """Given a `span`, the points are multiples of it, so that discretizing is not changed."""
        self._given, self.depth = book, scales.depth * _DEEPENING**stage
        unseen = max(_FIRST_UNSEEN ** (2.0**stage), DEEPEST)
        self.amounts = np.zeros(len(book.repeats))
        self.is_deep: BoolArray = np.zeros(len(book.repeats), bool)
        """Whether each point is set by `depth`, and not by the end of a light tail."""
        families: list[Family] = []
        for rows, family in book.groups:
            if family.is_signed:
                light, deep = family.lows, scales.medians[rows] - self.depth
                if not family.traits.is_discrete or light.min() == -math.inf:
                    light = family.per_row(family.extent(unseen).low)
                self.is_deep[rows] = (deep > light) & (family.lows == -math.inf)
                points = np.minimum(np.where(self.is_deep[rows], deep, light), 0)
                if step := span or _step_to_keep(family):
                    points = np.floor(points / step * (1 - NUDGE)) * step
                self.amounts[rows] = points
                column = points[:, None] if family.size > 1 else float(points[0])
                family = TruncatedFamily(family, column)
            families.append(family)
        self.book = Book(families, book.rows)
        """The risks less their truncation points."""
        self.total = book.total(self.amounts)
        self.book.origin = Origin(-self.total, scales.spread)
        self.is_cut: BoolArray = self.amounts > book.lows + NUDGE * np.abs(self.amounts)
        """Whether each row can lie under its truncation point."""
        self.deepest = float((scales.medians - self.amounts)[self.is_cut].max(initial=0))
        """The greatest distance from such a row's median down to its point."""

    @cached_property
    def masses(self) -> FloatArray:
        """For each row, the chance that one of its risks does."""
        chances = np.zeros(len(self.amounts))
        for rows, family in self._given.groups_of(np.flatnonzero(self.is_cut)):
            points = self.amounts[rows, None]
            # Each random sum gets its cdf from an inversion of its own.
            if family.traits.holds_compounds:
                chances[rows] = [
                    risk.cdf(at[None])[0, 0] for risk, at in zip(family.rows(), points, strict=True)
                ]
            else:
                chances[rows] = family.cdf(points)[:, 0]
        return chances * self._given.repeats


def _step_to_keep(family: Family) -> float | None:
    """A truncation point that cuts a lattice risk must be one of its values."""
    is_cut = family.traits.is_discrete and family.lows.min() == -math.inf
    return family.lattice_span() if is_cut else None
