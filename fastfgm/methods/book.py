"""A portfolio's risks, with identical ones held once and those of one kind stacked."""

from collections.abc import Callable, Hashable, Iterator, Sequence
from functools import cached_property
from typing import Any, TypeVar

import numpy as np
from fastfgm_kernels.protocol import Array, IntArray
from fastfgm_kernels.threads import slices
from scipy import special

from .. import checks
from ..risks.base import Risk
from ..risks.discrete import Discrete
from ..risks.discretize import true_moments
from ..risks.family import Family

T = TypeVar("T")


class Book:
    """`families` are stacks of distinct risks. Risk k is row rows[k], counting through them all."""

    def __init__(self, families: Sequence[Risk], rows: Array) -> None:
        self.families, self.rows, self.d = families, rows, len(rows)
        self.firsts = np.cumsum([0] + [family._size for family in families])
        self.repeats = np.bincount(rows, minlength=self.firsts[-1])
        self._outlines: dict[float, tuple[float, float, float]] = {}
        self.shared: dict[Hashable, Any] | None = None
        """Marginal work, kept here only while a batch runs scenarios on this book."""

    @classmethod
    def of(cls, risks: Sequence[Any], convert: Callable[[Any], Risk] = lambda risk: risk) -> "Book":
        ids = np.fromiter(map(id, risks), np.int64, len(risks))
        runs = np.flatnonzero(np.append(True, ids[1:] != ids[:-1]))
        _, first, of_run = np.unique(ids[runs], return_index=True, return_inverse=True)
        kinds: dict[Hashable, list[Risk]] = {}
        seen: dict[Hashable, tuple[list[Risk], int]] = {}
        places = []
        in_order = np.argsort(first)  # so that no result depends on where objects lie in memory
        for k in runs[first[in_order]].tolist():
            risk = convert(risks[k])
            key = risk._key()
            place = seen.get(key)
            if place is None:
                members = kinds.setdefault(risk._kind(), [])
                place = seen[key] = members, len(members)
                members.append(risk)
            places.append(place)
        counts = np.cumsum([0, *map(len, kinds.values())]).tolist()
        offset = {
            id(members): count for members, count in zip(kinds.values(), counts, strict=False)
        }
        row = np.empty(len(places), np.int64)
        row[in_order] = [offset[id(members)] + i for members, i in places]
        rows = np.repeat(row[of_run], np.diff(np.append(runs, len(risks))))
        return cls([members[0]._stack(members) for members in kinds.values()], rows)

    @classmethod
    def from_pmfs(cls, masses: Array, span: float) -> "Book":
        """Rows are matched by a weighted sum, and then compared in full."""
        rows = np.arange(len(masses))
        if len(masses) > 8:
            marks = np.einsum("kj,j->k", masses, np.sqrt(np.arange(masses.shape[1]) + np.pi))
            _, first, rows = np.unique(marks, return_index=True, return_inverse=True)
            twin, copies = first[rows], np.flatnonzero(first[rows] != np.arange(len(rows)))
            for part in slices(len(copies), 100_000 // masses.shape[1]):
                own = copies[part]
                unequal = own[(masses[own] != masses[twin[own]]).any(axis=1)]
                twin[unequal] = unequal
            kept, rows = np.unique(twin, return_inverse=True)
            masses = masses if len(kept) == len(masses) else checks.frozen(masses[kept])
        return cls([Discrete._from_rows(masses, span)], rows)

    @classmethod
    def interleaved(cls, parts: Sequence[tuple[IntArray, "Book"]]) -> "Book":
        """One book from several, each given with the places that its risks are to take."""
        families: list[Risk] = []
        rows, first = np.empty(sum(len(places) for places, _ in parts), np.int64), 0
        for places, book in parts:
            families += book.families
            rows[places], first = first + book.rows, first + len(book.repeats)
        return cls(families, rows)

    def repeated(self, counts: IntArray) -> "Book":
        """With each risk that many times in a row."""
        return self if counts.sum() == self.d else Book(self.families, np.repeat(self.rows, counts))

    def risk(self, k: int) -> Risk:
        number = int(np.searchsorted(self.firsts, self.rows[k], "right")) - 1
        return self.families[number]._row(int(self.rows[k] - self.firsts[number]))

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "shared": None}

    def kept(self, key: Hashable, make: Callable[[], T]) -> T:
        """What `make` gives, made once for all the scenarios of a batch on this book."""
        if self.shared is None:
            return make()
        if key not in self.shared:
            self.shared[key] = make()
        found: T = self.shared[key]
        return found

    def same(self, other: "Book") -> bool:
        """Whether both hold equal risks in the same order."""
        if self.families is other.families:
            return True
        if len(self.families) != len(other.families) or not np.array_equal(self.rows, other.rows):
            return False
        return all(a._same(b) for a, b in zip(self.families, other.families, strict=True))

    def distinct(self) -> list[Risk]:
        return [family._row(row) for family in self.families for row in range(family._size)]

    @cached_property
    def kinds(self) -> list[tuple[IntArray, Family]]:
        """The distinct risks by kind: each kind's row numbers, and those rows."""
        return [
            (np.arange(first, first + stack._size), Family(stack))
            for first, stack in zip(self.firsts.tolist(), self.families, strict=False)
        ]

    def kinds_of(self, rows: IntArray) -> Iterator[tuple[IntArray, Family]]:
        """As `kinds`, for some of the distinct risks."""
        rows = np.sort(rows)
        bounds = np.searchsorted(rows, self.firsts)
        for number in np.flatnonzero(bounds[1:] > bounds[:-1]).tolist():
            own, family = rows[bounds[number] : bounds[number + 1]], self.kinds[number][1]
            yield own, family if len(own) == family.size else family.take(own - self.firsts[number])

    @cached_property
    def order(self) -> IntArray:
        """The distinct risks, in the order in which they first appear."""
        firsts = np.full(len(self.repeats), self.d)
        firsts[self.rows[::-1]] = np.arange(self.d)[::-1]
        return np.argsort(firsts, kind="stable")

    @cached_property
    def _unstacked(self) -> "Book | None":
        if not any(family._composite and family._size > 1 for family in self.families):
            return None
        families = [
            own
            for family in self.families
            for own in (map(family._row, range(family._size)) if family._composite else [family])
        ]
        return Book(families, self.rows)

    @property
    def unstacked(self) -> "Book":
        """The same rows with each compound risk alone, as it must be to be put on a lattice."""
        book = self._unstacked or self
        book.shared = self.shared
        return book

    def gather(self, value: Callable[[Risk], Any]) -> Array:
        """One value for each distinct risk."""
        return np.concatenate([family._column(value(family)) for family in self.families])

    def total(self, values: Array) -> float:
        """The sum over all risks of one value for each distinct risk."""
        return float((self.repeats * values).sum())

    @cached_property
    def ends(self) -> tuple[Array, Array]:
        return self.gather(lambda f: f._support()[0]), self.gather(lambda f: f._support()[1])

    @cached_property
    def support(self) -> tuple[float, float]:
        """The least sum and the greatest."""
        return self.total(self.ends[0]), self.total(self.ends[1])

    @cached_property
    def means(self) -> Array:
        layered = (f._composite and not Family(f).is_plain_random_sum for f in self.families)
        return (self.unstacked if any(layered) else self).gather(lambda family: family._mean())

    @cached_property
    def tail_index(self) -> float:
        return float(self.gather(lambda family: family._tail_index()).min())

    @cached_property
    def second_moments(self) -> Array:
        return np.hstack([true_moments(family, True) for family in self.unstacked.families])

    @cached_property
    def pieces(self) -> float:
        """About how many losses, each moved by discretization, make up a sum. At least 1."""
        return max(self.total(self.gather(lambda family: family._pieces())), 1.0)

    def outline(self, tail: float) -> tuple[float, float, float]:
        """Guesses, measured from the lowest sum, for planning a grid.

        They are the sum's quantile with that tail, how far one risk must be followed for it, and
        the standard deviation of one of its `pieces`.
        """
        if tail not in self._outlines:
            self._outlines[tail] = self._outline(tail)
        return self._outlines[tail]

    def _outline(self, tail: float) -> tuple[float, float, float]:
        low = self.ends[0]
        far = np.maximum(self.gather(lambda family: family._rough(tail)) - low, 0)
        far = np.minimum(far, 1e150)
        centre = np.where(self.means < np.inf, self.means - low, far / 8)
        centre = np.minimum(centre, np.where(far > 0, far, np.inf))
        near = np.maximum(self.gather(lambda family: family._rough(0.16)) - low, 0)
        z = max(-special.ndtri(tail), 1.0)
        rare = np.sqrt(centre * np.maximum(far - centre, 0) / 8)
        spreads = np.minimum(rare, np.maximum(2 * np.abs(near - centre), (far - centre) / z))
        top = spreads.max() or 1.0
        spread = top * np.sqrt(self.total((spreads / top) ** 2))
        largest = far
        if self.d > 8:  # the largest of many losses lies further out than any one risk's quantile
            largest = self.gather(lambda family: family._rough(3 * tail / self.d)) - low
            largest = np.clip(largest, far, 1e150)
        reach = self.total(centre) + 1.1 * max((largest - centre).max(), z * spread)
        follow = min(reach, max(1.15 * far.max(), largest.max() / 1.3) + 8.5 * spread)
        return float(reach), float(follow), float(spread / np.sqrt(self.pieces))
