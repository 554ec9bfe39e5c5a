"""What a grid cannot see in a sum: its atoms, and ripples finer than the span."""

import math
from functools import cached_property
from typing import Any

import numpy as np
from fastfgm_kernels.protocol import Array

from ..copulas.base import Copula
from ..dispatch import Dispatcher
from ..errors import LimitError
from ..risks.numerics import common_span
from .book import Book
from .chernoff import Structure
from .lattice import LatticeSum
from .lattice_law import snap
from .sources import AtomsOnly, origin_of


class Features:
    def __init__(self, book: Book, copula: Copula, dispatcher: Dispatcher) -> None:
        self.book, self.copula, self.dispatcher = book, copula, dispatcher
        origins = book.gather(origin_of)
        self.origins, self.origin = origins[book.rows], book.total(origins)
        spans = [f._lattice(origin_of(f)) for f in book.families if not f._continuous]
        self.span = None if None in spans else common_span(np.array(spans, float))
        """The common lattice of the risks' atoms, measured from their origins."""
        self.atomic = len(spans) == len(book.families)
        """Whether the sum can have atoms."""
        self.composite = any(family._composite for family in book.families)
        self.separable = bool(self.atomic and self.span and not self.composite)
        self._ripples: dict[float, float] = {}

    @cached_property
    def lowest(self) -> float:
        """The probability that every risk is at its least."""
        if not self.atomic:
            return 0.0
        p = self.book.gather(lambda f: f._cdf(f._column(f._support()[0])[:, None]))
        structure = Structure(self.copula, self.book.rows, self.book.repeats, self.dispatcher.host)
        return float(structure.expect(np.stack([p * (2 - p), p * p], axis=1)[:, :, None])[0].real)

    @cached_property
    def _atoms(self) -> LatticeSum:
        assert self.span
        return LatticeSum(AtomsOnly(self.book, self.span), self.copula, self.dispatcher)

    def atoms_at(self, x: Array, rtol: float) -> tuple[Array, Array]:
        """P(S = x), and its error."""
        low, high = (self.book.total(end) for end in self.book.ends)
        value, error = np.where(x == low, self.lowest, 0.0), np.zeros(len(x))
        others = (x > low) & (x <= high * (1 + 4e-15)) & self.atomic & (self.span != 0)
        if self.span:
            places = snap((x - self.origin) / self.span)
            others &= (places == np.floor(places)) | (not self.separable)
        if others.any():
            if not self.separable:
                raise LimitError(
                    "this sum's atoms lie on no usable lattice; give a span to get a pmf"
                )
            value[others], error[others] = self._atoms.values(
                "mass", places[others], rtol / 20, 1e-14
            )
        return value, error * (value > 0)

    def nearest_atoms(self, x: Array, span: float, rtol: float) -> tuple[Array, Array] | None:
        """The lattice point nearest each x and its mass, if no other is in reach of a stencil."""
        if not (self.separable and self.span and self.span >= 64 * span):
            return None
        places = np.rint((x - self.origin) / self.span)
        return self.origin + places * self.span, self._atoms.values(
            "mass", places, rtol / 20, 1e-14
        )[0]

    def nearest_breaks(self, x: Array, span: float) -> Array | None:
        """The lattice point nearest each x, where atoms may lie whose masses are not known.

        That is so with compound risks. The grid must be fine enough to tell an atom from a claim.
        """
        if not (self.composite and self.atomic and self.span and self.span >= 64 * span):
            return None
        if span > self._smallest_loss / 4:
            return None
        return np.asarray(self.origin + np.rint((x - self.origin) / self.span) * self.span)

    @cached_property
    def _smallest_loss(self) -> float:
        sizes = self.book.gather(lambda f: np.minimum(f._detail(), f._rough(1e-3) - origin_of(f)))
        return float(sizes[sizes > 0].min(initial=math.inf))

    def conditional(self, x: Array, wanted: Array) -> Array:
        """E[X_k | S = x] at the atoms x that are `wanted`, and 0 at the others."""
        out = np.zeros((len(x), self.book.d))
        if wanted.any() and self.span:
            places = np.rint((x[wanted] - self.origin) / self.span)
            cells = self._atoms.allocate("mass", places, np.ones((len(places), 1)), 1e-9)[0]
            scale = places * self.span / np.maximum(cells.sum(axis=1), 1e-300)
            out[wanted] = cells * scale[:, None] + self.origins
        return out

    @staticmethod
    def shape(kind: str, atom: Array, amounts: Array, x: Array, spans: Array) -> Any:
        """What a unit atom adds to a grid's values at `amounts`, less what it truly adds at x."""
        if kind == "density":
            return (np.abs(amounts - atom) < spans / 2) / spans
        passed = 1.0 * (x >= atom * (1 - 4e-15))
        if kind == "excess":  # a straight line, which interpolation keeps, is left in
            return np.maximum(amounts - atom, 0) - passed * (amounts - atom)
        return ((amounts > atom) - passed) * (1 if kind == "below" else -1)

    @cached_property
    def _periods(self) -> Array:
        if all(f._continuous and not np.any(f._period()) for f in self.book.families):
            return np.zeros(0)
        periods = np.unique(np.append(self.book.gather(lambda f: f._period()), self.span or 0))
        return periods[periods > 0]

    def ripple(self, span: float) -> float:
        """About how far steps too fine for that span could move a quantile.

        A wide lattice risk plus a narrow continuous one is a staircase that every coarse grid
        agrees is smooth.
        """
        worst = 0.0
        for period in self._periods[self._periods < 2 * span][-4:].tolist():
            if period not in self._ripples:
                blur = self.book.gather(lambda family, p=period: family._blur(p))  # type: ignore[misc]
                left = math.exp(self.book.total(np.log(np.maximum(blur, 1e-300))))
                self._ripples[period] = period / 2 * left * (left > 1e-12)
            worst = max(worst, self._ripples[period])
        return worst
