"""Books as lattice risks: discretized, or reduced to their atoms."""

import math
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
from fastfgm_kernels.protocol import Array
from fastfgm_kernels.threads import parallel_map

from ..risks.base import Request, Risk
from ..risks.discrete import Points
from ..risks.discretize import (
    PAIRS,
    Layout,
    Piece,
    bin_atoms,
    lattice_ends,
    lattice_moments,
    tapered,
)
from ..risks.order import atom_pairs
from ..settings import Settings
from .book import Book
from .sheet import Sheet, Source


def origin_of(family: Risk) -> Any:
    """The amount at a risk's cell 0 on the automatic grid. Densities often jump there."""
    return 0.0 if family._composite else family._support()[0]


class Discretized(Source):
    def __init__(self, book: Book, span: float, method: str, settings: Settings) -> None:
        super().__init__(book)
        self.span, self.method, self.settings = span, method, settings
        self._lead = [0.0] * len(book.families)  # where compound rows were last seen to start

    def advice(self, excess: float) -> str:
        span = self.span * excess
        digit = 10.0 ** math.floor(math.log10(span)) if span < math.inf else math.nan
        return (
            f"try a span of {math.ceil(span / digit) * digit:g} or more"
            if digit > 0
            else "use a larger span"
        )

    def _layout(self, number: int, cut: float, floor: float) -> Layout:
        family, pairs = self.book.families[number], self.method == PAIRS
        risk = family
        if family._composite:
            high = min(
                float(np.max(family._support()[1])) + self.span,
                (cut + self._lead[number]) * self.span,
            )
            self.reserve(100 * min(high / self.span, cut))
            method = "unbiased" if pairs else self.method
            risk = family._approximant(Request(self.span, method, high, floor))
        layout = Layout(risk, self.span, self.method, floor, origin_of(family) if pairs else 0.0)
        if family._composite:
            layout.cap(
                math.ceil(high / self.span) + 1 if high < np.max(family._support()[1]) else math.inf
            )
            self._lead[number] = max(self._lead[number], float(layout.start[0]))
        return layout

    def reserve(self, size: float) -> None:
        limit = self.settings.memory_limit
        if not size <= limit:
            self.settings.reserve(
                size, f"a grid of span {self.span:g}", self.advice(4 * size / limit)
            )

    def _build(self, cut: float, floor: float) -> Sheet:
        layouts = [self._layout(i, cut, floor) for i in range(len(self.book.families))]
        pieces, jobs, cells, widest = [], [], 0.0, 0.0
        for first, family, layout in zip(
            self.book.firsts, self.book.families, layouts, strict=False
        ):
            whole = layout.whole()
            own_cut = math.inf if family._composite else cut  # its layout is cut already
            if whole is None:
                width = np.minimum(layout.width, own_cut)
                cells, widest = cells + width.sum(), max(widest, width.max())
                self.reserve((24 if self.method == PAIRS else 12) * cells + 160 * widest)
                jobs += [(first, layout, *group) for group in layout.groups(own_cut)]
            else:
                pieces.append((first + np.arange(layout.risk._size), whole))

        smooth = self.method != PAIRS and not any(own.risk._discrete for own in layouts)
        fade = int(cut) // 40 if smooth and 4096 < cut <= widest else 0

        def work(job: tuple[int, Layout, Array, int]) -> tuple[Array, Piece]:
            first, layout, rows, width = job
            piece = layout.piece(rows, width)
            return first + rows, tapered(piece, fade) if fade and width == cut else piece

        pieces += parallel_map(work, jobs, self.settings.threads if cells > 30_000 else 1)
        risks, firsts = [layout.risk for layout in layouts], self.book.firsts
        errors = [
            risk._noise + floor * (not isinstance(family, Points))
            for risk, family in zip(risks, self.book.families, strict=True)
        ]
        counts = np.add.reduceat(self.book.repeats, firsts[:-1])
        sheet = Sheet(pieces, self.book.repeats, floor, float(counts @ errors))
        sheet.exact_to -= fade
        return sheet

    def first_cut(self) -> float:
        families = self.book.families
        if all(isinstance(f, Points) and f._values[-1] < 2**16 * self.span for f in families):
            return math.inf
        cut = self.book.outline(5e-4)[1] / self.span
        if cut * len(self.book.repeats) > 2**22:  # dear, so go no further than a query needs
            cut = min(cut, self.book.outline(5e-3)[1] / self.span)
        return max(math.ceil(cut), 16 if self.method == PAIRS else 256)

    def _ends(self) -> tuple[Array, Array]:
        if self.method == PAIRS:
            return np.zeros(len(self.book.repeats)), np.full(len(self.book.repeats), math.inf)
        found = [lattice_ends(family, self.span, self.method) for family in self.book.families]
        return np.concatenate([low for low, _ in found]), np.concatenate(
            [high for _, high in found]
        )

    def _moments(self, second: bool) -> Array:
        families = self.book.families
        return np.hstack([lattice_moments(f, self.span, self.method, second) for f in families])

    def _means(self) -> Array:
        if self.method != PAIRS:
            return np.asarray(self._moments(False)[0])

        def mean(family: Risk) -> Any:
            if family._composite:
                return lattice_moments(family, self.span, "unbiased", False)[0] * self.span
            return family._mean() - origin_of(family)

        if not any(family._composite for family in self.book.families):
            return np.asarray(np.divide(self.book.means - self.book.ends[0], self.span))
        return self.book.gather(mean) / self.span

    @cached_property
    def second_moments(self) -> Array:
        return self._moments(True)


class Level(Discretized):
    """One span of the automatic grid.

    Unbiased masses at twice a span follow exactly from those at that span, so a level is made from
    the next finer one where that exists and is wide enough.
    """

    def __init__(
        self,
        book: Book,
        span: float,
        settings: Settings,
        neighbour: Callable[[int], tuple[Sheet, float] | None],
    ) -> None:
        super().__init__(book, span, PAIRS, settings)
        self._neighbour = neighbour
        """The sheet and cut of the level that many steps finer, if it has been built."""

    def first_cut(self) -> float:
        for step in (1, -1, -2, -3):
            if found := self._neighbour(step):
                return float(np.ceil(found[1] / 2.0**step))
        return float(np.ceil(1.25 * super().first_cut()))

    def _build(self, cut: float, floor: float) -> Sheet:
        found = self._neighbour(1) if floor == self.floor else None
        if not found or found[1] < 1.7 * cut or (found[0].stack.start % 2).any():
            return super()._build(cut, floor)
        fine, pieces = found[0], []
        for panel in fine.stack.panels:
            even, half = panel.masses[..., ::2], panel.masses[..., 1::2] / 2
            masses = np.zeros((*half.shape[:2], half.shape[2] + 1))
            masses[..., : even.shape[2]] = even
            masses[..., :-1] += half
            masses[..., 1:] += half
            start = fine.stack.start[panel.rows] / 2
            pieces.append((panel.rows, Piece(masses, fine.beyond[panel.rows], start)))
        sheet = Sheet(pieces, self.book.repeats, floor, fine.error)
        sheet.exact_to = float(np.floor((fine.exact_to - 1) / 2))
        return sheet


class AtomsOnly(Source):
    """The risks' atoms, on their common lattice. Their sum is the atomic part of the whole sum."""

    defective = True

    def __init__(self, book: Book, span: float) -> None:
        super().__init__(book)
        self.span = span

    def advice(self, excess: float) -> str:
        return "give a span"

    def first_cut(self) -> float:
        return 1024.0

    def _build(self, cut: float, floor: float) -> Sheet:
        pieces = []
        for first, family in zip(self.book.firsts, self.book.families, strict=False):
            origin = family._column(origin_of(family))[:, None]
            points, pairs = atom_pairs(family, float(origin.max()) + (cut + 1) * self.span)
            places = np.rint(np.maximum(points - origin, 0) / self.span)
            width = int(min(cut, (places * (pairs[:, 1] > floor)).max() + 1))
            states = [bin_atoms(places, pairs[:, s], "rounding", 0 * origin, width) for s in (0, 1)]
            masses = np.stack(states, axis=1)
            piece = Piece(masses[..., :-1], masses[..., -1], 0 * origin[:, 0])
            pieces.append((first + np.arange(family._size), piece))
        return Sheet(pieces, self.book.repeats, floor, 0.0)

    def _ends(self) -> tuple[Array, Array]:
        return np.zeros(len(self.book.repeats)), np.full(len(self.book.repeats), math.inf)

    def _means(self) -> Array:
        raise NotImplementedError("only masses are asked of the atomic part")
