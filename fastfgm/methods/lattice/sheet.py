"""A book on one lattice, cut at some depth and width: all the work that needs no copula."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterable
from functools import cached_property
from typing import Any

import numpy as np
from fastfgm_kernels import nodes
from fastfgm_kernels.protocol import Array, Backend
from fastfgm_kernels.spectra import Spectra
from fastfgm_kernels.stack import Loaded, Panel, Stack
from fastfgm_kernels.transforms import direct

from ...risks.discretize import Piece, width_class
from ..book import Book

DEEP = 1e-130
"""The floor of a sheet that serves far tails. Its square is still a normal float."""


class Sheet:
    """Pieces, each with the numbers of its rows, gathered into a stack.

    A row is cut if more than `floor` of its mass lies beyond it. `error` bounds what the floor and
    any noise in the masses can add to a probability.
    """

    def __init__(
        self, pieces: Iterable[tuple[Array, Piece]], repeats: Array, floor: float, error: float
    ) -> None:
        self.repeats, self.floor = repeats, floor
        start, width = np.empty((2, len(repeats)))
        self.beyond = np.empty((len(repeats), 2))
        key: Any
        classes: dict[Any, list[tuple[Array, Piece]]] = {}
        for rows, piece in pieces:
            start[rows], width[rows], b = piece.start, piece.masses.shape[-1], piece.beyond
            self.beyond[rows] = b if b.ndim == 2 else np.stack([b * b, b * (2 - b)], axis=1)
            key = piece.masses.ndim, width_class(piece.masses.shape[-1])
            key = len(classes) if piece.masses.size > 12_000 else key  # not worth a copy
            classes.setdefault(key, []).append((rows, piece))
        self.stack = Stack([_joined(classes.pop(key)) for key in list(classes)], start)
        self.offset = float(repeats @ start)
        self.span = float(repeats @ (width - 1))
        lost = self.beyond.mean(axis=1)
        cut = lost > 2 * floor
        self.lost = float(repeats @ lost)
        self.error = error + 2 * float(repeats @ (lost * ~cut))
        self.exact_to = self.offset + width[cut].min() - 1 if cut.any() else math.inf
        self.keeps = False
        """Whether to hold on to spectra, for the other scenarios of a batch."""
        self._held: dict[Any, Any] = {}

    def _on(self, backend: Backend) -> dict[Any, Any]:
        place = backend.name, backend.block_bytes
        if self._held.get("place") != place:
            self._held = {"place": place, "loaded": Loaded(self.stack, backend)}
        return self._held

    def mgf(self, backend: Backend, steep: bool) -> tuple[Array, Array, bool]:
        """Tilts t, doubling away from 0, log E[exp(t j)] for each row and state, and whether the
        steepest tilts are among them. Those cost a pass of their own, so they come on request.
        """
        held, stack = self._on(backend), self.stack
        if "mgf" not in held or (steep and not held["mgf"][2]):
            loaded, widest = held["loaded"], int(stack.width.max())
            least = 8 / math.sqrt(self.repeats @ stack.width.astype(float) ** 2)
            up = 640 / widest / 2.0 ** np.arange(math.ceil(math.log2(640 / widest / least)))
            tilts = np.concatenate([-np.append(up[0] * np.array([8, 4, 2]), up), up[::-1]])
            loaded.condense()
            steep = steep or not loaded.condensed or 2 * up[-1] * loaded.condensed[0] > 20
            if steep:
                table = direct(
                    backend, lambda j: backend.upload(np.exp(j[:, None] * tilts)), widest
                )
            else:
                size, loaded = loaded.condensed
                tilts = tilts[np.abs(tilts) * size <= 20.01]  # a bound needs few digits
                table = nodes.exponentials(backend, size, widest, tilts)
            values = backend.download(loaded.apply(table, np.arange(len(stack))))
            held["mgf"] = tilts, np.log(np.maximum(values, 1e-300, out=values), out=values), steep
        found: tuple[Array, Array, bool] = held["mgf"]
        return found

    def spectra(self, backend: Backend, least: int, spare: bool = False) -> Spectra:
        """Spectra for a circular transform of at least that length, with `spare` for allocation.

        With many rows that costs next to nothing, so it is always given.
        """
        spare = spare or len(self.stack) > 16
        held = self._on(backend)
        for length, kept in held.items():
            if isinstance(kept, Spectra) and least <= length <= 2.2 * least and kept.spare >= spare:
                return kept
        if any(isinstance(kept, Spectra) and length < least for length, kept in held.items()):
            least = least * 7 // 5  # the scenarios are growing, so leave room for the next ones
        power = 2 ** max(least.bit_length() - 6, 0)  # a large power of two lets it be split
        length = next(power * m for m in (4, 8, 16, 32, 36, 40, 48, 54, 64) if power * m >= least)
        order = np.arange(len(self.stack))
        if "mgf" in held:  # wide risks prune the most frequencies
            tilts, logs, _ = held["mgf"]
            middle = int((tilts < 0).sum())
            pair = (
                logs[:, 1, middle]
                + logs[:, 1, middle - 1]
                - 2 * np.log1p(-self.beyond[:, 1].clip(0, 0.5))
            )
            order = np.argsort(-pair * self.repeats, kind="stable")
        spectra = Spectra(held["loaded"], length, self.repeats, order, spare)
        if self.keeps and len(held) < 12:
            held[length] = spectra
        return spectra


def _joined(parts: list[tuple[Array, Piece]]) -> Panel:
    rows = np.concatenate([own for own, _ in parts])
    beyond = np.concatenate([p.beyond if p.beyond.ndim == 1 else p.beyond[:, 0] for _, p in parts])
    if len(parts) == 1:
        return Panel(np.ascontiguousarray(parts[0][1].masses), beyond, rows)
    width = max(piece.masses.shape[-1] for _, piece in parts)
    masses, end = np.zeros((len(rows), *parts[0][1].masses.shape[1:-1], width)), len(rows)
    while parts:
        own = parts.pop()[1].masses
        masses[end - len(own) : end, ..., : own.shape[-1]] = own
        end -= len(own)
    return Panel(masses, beyond, rows)


class Source(ABC):
    """A book as lattice risks, in cells. It makes sheets of any width and depth."""

    def __init__(self, book: Book) -> None:
        self.book = book
        self.floor = 1e-17 / book.d
        self._sheets: dict[tuple[float, float], Sheet] = {}

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_sheets": {}}

    def sheet(self, cut: float, floor: float, held: float) -> Sheet:
        """Rows of `cut` cells, or fewer if all but `floor` of their mass is in.

        It must fit in the memory limit beside `held` bytes.
        """
        sheet = self._sheets.get((cut, floor)) or self._build(cut, floor, held)
        if self.book.shared is not None and floor > DEEP:
            sheet.keeps, self._sheets = (
                True,
                {(cut, floor): sheet, **dict(list(self._sheets.items())[:1])},
            )
        return sheet

    @abstractmethod
    def _build(self, cut: float, floor: float, held: float) -> Sheet: ...

    def first_cut(self) -> float:
        """A width that probably serves ordinary queries."""
        return math.inf

    @abstractmethod
    def advice(self, excess: float) -> str:
        """What to do about a lattice that is `excess` times too large."""

    @abstractmethod
    def _ends(self) -> tuple[Array, Array]: ...

    @abstractmethod
    def _means(self) -> Array: ...

    @cached_property
    def ends(self) -> tuple[Array, Array]:
        """Each row's first and last cell."""
        return self._ends()

    @cached_property
    def means(self) -> Array:
        return self._means()
