"""The exact sum of a few discrete risks that share no usable lattice, by listing its outcomes."""

import math
from typing import Any

import numpy as np
from fastfgm_kernels.protocol import Array
from fastfgm_kernels.threads import slices

from ..copulas.base import Copula
from ..dispatch import Dispatcher
from ..errors import InputError
from ..risks.order import atom_pairs
from .book import Book
from .law import Law, is_complement
from .structure import Structure

_CLOSE = 1e-14  # two sums this near, relatively, differ only by round-off


def _atoms(book: Book) -> list[tuple[Array, Array]]:
    """Each risk's values, and their (2, n) masses under its minimum and its maximum."""
    distinct = []
    for family in book.families:
        for points, pairs in zip(*atom_pairs(family, math.inf), strict=True):
            used = pairs.any(axis=0)
            distinct.append((points[used], pairs[:, used]))
    return [distinct[row] for row in book.rows]


def can_list(book: Book, memory_limit: int) -> bool:
    plain = all(family._discrete and not family._composite for family in book.families)
    if not plain or book.d > 24 or book.ends[1].max() == math.inf:
        return False
    outcomes = math.prod(len(points) for points, _ in _atoms(book))
    return outcomes * (book.d + 8) <= min(5e7, memory_limit / 16)


class ListedLaw(Law):
    method = "listed"
    rtol = 1e-6
    takes_text = "a sum of values that the risks take; those run"

    def __init__(self, book: Book, copula: Copula, dispatcher: Dispatcher) -> None:
        super().__init__(book, copula, dispatcher)
        atoms = _atoms(book)
        shape = [len(points) for points, _ in atoms]
        structure = Structure(copula, np.arange(book.d), np.ones(book.d), dispatcher.host)
        chances, losses = np.empty(math.prod(shape)), np.empty((book.d, math.prod(shape)))
        for part in slices(len(chances), 20_000):
            picks = list(
                zip(atoms, np.unravel_index(np.arange(part.start, part.stop), shape), strict=True)
            )
            losses[:, part] = [points[at] for (points, _), at in picks]
            chances[part] = structure.expect(
                np.array([pairs[:, at] for (_, pairs), at in picks])
            ).real
        sums = losses.sum(axis=0)
        order = np.argsort(sums)
        sums, chances = sums[order], chances[order].clip(0)
        firsts = np.flatnonzero(np.append(True, np.diff(sums) > _CLOSE * sums[1:]))
        self._sums, self._masses = sums[firsts], np.add.reduceat(chances, firsts)
        self._shares = np.stack(
            [np.add.reduceat(own[order] * chances, firsts) for own in losses], 1
        )
        self._below = np.append(0.0, np.cumsum(self._masses))
        self._above = np.append(np.cumsum(self._masses[::-1])[::-1], 0.0)
        self._below = np.maximum.accumulate(
            np.where(self._below < 0.5, self._below, 1 - self._above)
        )
        self._above[0] = 1.0
        gaps = np.diff(self._sums) * self._above[1:-1]
        self._excess = np.append(np.cumsum(gaps[::-1])[::-1], [0.0, 0.0])
        self.worst = 1e-15 * math.sqrt(len(chances))

    def describe(self) -> dict[str, Any]:
        return {"span": None, "grid": len(self._sums), "frequencies": 0}

    def _passed(self, x: Array) -> Array:
        """How many of the sums are at most x."""
        return np.asarray(self._sums.searchsorted(x + 2 * _CLOSE * x.clip(0, 1e300), "right"))

    def takes(self, x: Array) -> Array:
        return np.asarray(np.isclose(self._sums[self._passed(x) - 1], x, 4 * _CLOSE, 0))

    def curve(self, kind: str, x: Array, rtol: float, atol: Any = 0.0) -> tuple[Array, Array]:
        at = self._passed(x)
        if kind == "density":
            raise InputError("this sum is discrete, so it has no pdf; use pmf")
        if kind == "mass":
            value = self._masses[at - 1] * self.takes(x)
        elif kind == "excess":
            value = self._excess[at] + (self._sums.take(at, mode="clip") - x) * self._above[at]
        else:
            value = (self._below if kind == "below" else self._above)[at]
        return value, 1e-14 * value

    def quantile(self, kind: str, p: Array) -> tuple[Array, Array]:
        fuzz = 1e-13 * p + 1e-16 * is_complement(p)
        table, wanted = (self._below, p) if kind == "below" else (-self._above, -p)
        return self._sums[np.searchsorted(table[1:], wanted - fuzz)], np.zeros(len(p))

    def allocation(self, kind: str, x: Array) -> tuple[Array, Array]:
        at = self._passed(x)
        if kind == "mass":
            return self._shares[at - 1], np.zeros(len(x))
        return np.array([self._shares[i:].sum(axis=0) for i in at]), np.zeros(len(x))

    def tail_shares(self, tail: Array, at: Array) -> tuple[Array, Array]:
        (above, error), i = self.allocation("above", at), self._passed(at)
        part = (tail - self._above[i]) / self._masses[i - 1]
        return above + part[:, None] * self._shares[i - 1], error
