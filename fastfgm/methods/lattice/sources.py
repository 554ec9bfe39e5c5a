"""A book discretized at a span."""

import math
from functools import cached_property

import numpy as np
from fastfgm_kernels.protocol import Array
from fastfgm_kernels.threads import parallel_map

from ...risks.base import Request
from ...risks.discrete import Points
from ...risks.discretize import (
    Layout,
    Piece,
    lattice_ends,
    lattice_moments,
    tapered,
)
from ...settings import Settings
from ..book import Book
from .coarseness import is_fine
from .sheet import Sheet, Source

_COMPOUND_BYTES = 400  # for each cell: compounding takes a window several times as long
_TABLE_BYTES = 24  # for each cell of a compounded risk: its amount, mass and running sum
_DEAR_CELLS = 2**22  # about a tenth of a second
_FIRST_WITH_NO_MEAN = 2**14  # cells; too few to take any time, and doubled as queries need
_LONG_TAIL = 64  # a tail this many times the body is left until a query reaches into it


class Discretized(Source):
    def __init__(self, book: Book, span: float, method: str, settings: Settings) -> None:
        super().__init__(book.unstacked)
        self.span, self.method, self.settings = span, method, settings
        self._lead = [0.0] * len(self.book.families)  # where compound rows were last seen to start

    def advice(self, excess: float) -> str:
        """A span is offered only if it is fine enough for the answer to stand."""
        span = self.span * excess
        if span < math.inf:
            digit = 10.0 ** math.floor(math.log10(span))
            if is_fine(self.book, span := math.ceil(span / digit) * digit, self.method):
                return f"leave the span out, or try a span of {span:g} or a little more"
        return "leave the span out, since any that fits is too coarse for these risks"

    def _layout(self, number: int, cut: float, floor: float, held: float) -> Layout:
        risk = family = self.book.families[number]
        if family._composite:
            high = min(
                float(np.max(family._support()[1])) + self.span,
                (cut + self._lead[number]) * self.span,
            )
            self.reserve(held + _COMPOUND_BYTES * min(high / self.span, cut))
            risk = family._approximant(
                Request(self.span, self.method, high, floor, 0, self.settings, held)
            )
        layout = Layout(risk, self.span, self.method, floor)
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

    def _build(self, cut: float, floor: float, held: float) -> Sheet:
        layouts = []
        for number, family in enumerate(self.book.families):
            layouts.append(self._layout(number, cut, floor, held))
            held += _TABLE_BYTES * layouts[-1].width.sum() if family._composite else 0
        pieces, jobs, cells, widest = [], [], 0.0, 0.0
        for first, family, layout in zip(
            self.book.firsts, self.book.families, layouts, strict=False
        ):
            whole = layout.whole()
            own_cut = math.inf if family._composite else cut  # its layout is cut already
            if whole is None:
                width = np.minimum(layout.width, own_cut)
                cells, widest = cells + width.sum(), max(widest, width.max())
                self.reserve(held + 24 * cells + 160 * widest)
                jobs += [(first, layout, *group) for group in layout.groups(own_cut)]
            else:
                pieces.append((first + np.arange(layout.risk._size), whole))

        smooth = not any(own.risk._discrete for own in layouts)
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
        if cut * len(self.book.repeats) > _DEAR_CELLS:  # so go no further than a query needs
            cut = min(cut, self.book.outline(5e-3)[1] / self.span)
            if cut > _LONG_TAIL * (body := self.book.outline(0.25)[1] / self.span):
                cut = body
            if self.book.tail_index <= 1:  # such a sum has no one scale, so the query sets it
                cut = min(cut, _FIRST_WITH_NO_MEAN)
        return max(math.ceil(cut), 256)

    def _ends(self) -> tuple[Array, Array]:
        found = [lattice_ends(family, self.span, self.method) for family in self.book.families]
        return np.concatenate([low for low, _ in found]), np.concatenate(
            [high for _, high in found]
        )

    def _moments(self, second: bool) -> Array:
        families = self.book.families
        return np.hstack(
            [lattice_moments(f, self.span, self.method, second, self.settings) for f in families]
        )

    def _means(self) -> Array:
        return np.asarray(self._moments(False)[0])

    @cached_property
    def second_moments(self) -> Array:
        return self._moments(True)
