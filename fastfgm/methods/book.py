"""A portfolio's risks, with identical ones held once and those of one kind stacked."""

import copy
import itertools
import operator
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple, TypeVar

import numpy as np
from fastfgm_kernels.arrays import FloatArray, IntArray
from fastfgm_kernels.lazy import cached_property
from fastfgm_kernels.threads import slices

from ..collector import collector_paused
from ..copulas.conditioning import Conditioning
from ..families.base import Family
from ..families.columns import Key
from ..families.records import Noise, SecondMoments
from ..families.table import TableFamily
from ..numerics.tolerances import SAME_LOSS
from .discretization import moments

T = TypeVar("T")

_FEW_RISKS = 100  # Up to so many, a dict finds the distinct risks sooner than NumPy does.


class Group(NamedTuple):
    """Some of a book's rows, all of one family."""

    rows: IntArray
    family: Family


class Origin(NamedTuple):
    """The amount that the user knows as 0, in a sum that was raised so as not to be negative."""

    amount: float = 0.0
    unit: float = 0.0
    """See `Law.unit`."""

    @property
    def round_off(self) -> float:
        """How far raising an amount, and the risks, may have moved it off an atom."""
        return SAME_LOSS * self.amount

    def tightening(self, x: FloatArray) -> FloatArray:
        """What a tolerance must be multiplied by, to hold for the user's amounts."""
        if not self.amount:
            return np.ones(len(x))
        sizes = np.maximum(np.abs(x - self.amount), self.unit)
        return np.asarray(sizes / np.maximum(x, sizes))


class CommonRows:
    """The rows that several books have in common, and the work that has been done on them.

    They are each book's first rows, and serve the same risks in all.
    """

    def __init__(self, count: int) -> None:
        self.count = count
        self._kept: dict[Hashable, Any] = {}

    def kept(self, key: Hashable, make: Callable[[], T]) -> T:
        if key not in self._kept:
            self._kept[key] = make()
        found: T = self._kept[key]
        return found


class Book:
    """A *row* is one distinct risk. Rows are numbered through the families, one after another."""

    origin = Origin()
    common: CommonRows | None = None

    def __init__(self, families: Sequence[Family], rows: IntArray) -> None:
        self.families, self.d = families, len(rows)
        self.rows = rows
        """(d,): the row of each risk."""
        firsts = list(itertools.accumulate([family.size for family in families], initial=0))
        self.firsts = np.array(firsts)
        """Each family's first row, and then the number of rows."""
        self.repeats = np.bincount(rows, minlength=firsts[-1])
        """How many risks each row stands for."""
        self._facts: dict[Hashable, Any] = {}
        self._shared: dict[Hashable, Any] | None = None

    @classmethod
    def of(cls, risks: Sequence[T], as_family: Callable[[T], Family]) -> "Book":
        """`as_family` gives a single risk's family, and is called once for each distinct object."""
        if len(risks) <= _FEW_RISKS:
            distinct = {id(risk): risk for risk in risks}
            families, rows = _stacked(map(as_family, distinct.values()))
            row_of = dict(zip(distinct, rows.tolist(), strict=True))
            return cls(families, np.array([row_of[id(risk)] for risk in risks]))
        is_new = bytearray(map(operator.is_not, risks, itertools.chain([object()], risks)))
        run_starts = np.flatnonzero(np.frombuffer(is_new, bool))
        ids = np.array([id(risks[k]) for k in run_starts.tolist()], np.int64)
        _, first_runs, object_of_run = np.unique(ids, True, return_inverse=True)
        # No result may depend on where the objects lie in memory.
        in_order = np.argsort(first_runs)
        singles = (as_family(risks[k]) for k in run_starts[first_runs[in_order]].tolist())
        row_of_object = np.empty(len(in_order), np.int64)
        with collector_paused():
            families, row_of_object[in_order] = _stacked(singles)
        run_lengths = np.diff(np.append(run_starts, len(risks)))
        return cls(families, np.repeat(row_of_object[object_of_run], run_lengths))

    @classmethod
    def of_family(cls, family: Family) -> "Book":
        """One risk for each of its rows."""
        return cls([family], np.arange(family.size))

    @classmethod
    def interleaved(cls, parts: Sequence[tuple[IntArray, "Book"]]) -> "Book":
        """One book from several, each given with the places that its risks are to take."""
        families: list[Family] = []
        rows, first = np.empty(sum(len(places) for places, _ in parts), np.int64), 0
        for places, book in parts:
            families += book.families
            rows[places], first = first + book.rows, first + len(book.repeats)
        return cls(families, rows)

    def repeated(self, counts: IntArray) -> "Book":
        """With each risk that many times in a row."""
        return self if counts.sum() == self.d else Book(self.families, np.repeat(self.rows, counts))

    def with_risks(self, risks: IntArray, others: "Book") -> "Book":
        """With those in the places of some of its own."""
        return Book.interleaved([*self._others_than(risks), (risks, others)])

    def _others_than(self, risks: IntArray) -> list[tuple[IntArray, "Book"]]:
        """The places and the book of its other risks, if it has any."""
        rest = np.delete(np.arange(self.d), risks)
        return [(rest, self.subset(rest))] if len(rest) else []

    def subset(self, risks: IntArray) -> "Book":
        """Those risks alone."""
        used, rows = np.unique(self.rows[risks], return_inverse=True)
        return Book([family for _, family in self.groups_of(used)], rows)

    def variants(self, changed: IntArray, others: Iterable[Sequence[Family]]) -> Iterator["Book"]:
        """With each of those lists of single risks in place of the `changed` ones, in turn."""
        rest = self._others_than(changed)
        common = CommonRows(len(rest[0][1].repeats)) if rest else None
        for risks in others:
            book = Book.interleaved([*rest, (changed, Book(risks, np.arange(len(risks))))])
            book.common = common
            yield book

    def has_same_risks(self, other: "Book") -> bool:
        """Whether both hold equal risks in the same order."""
        if self.families is other.families and self.rows is other.rows:
            return True
        ours, theirs = self.families[0], other.families[0]
        if (
            isinstance(ours, TableFamily)
            and isinstance(theirs, TableFamily)
            and ours.masses[0, -1] != theirs.masses[0, -1]
        ):
            # Most tables that differ do so in this entry, which spares the full comparison.
            return False
        return np.array_equal(self.rows, other.rows) and list(self.families) == list(other.families)

    # Its rows

    def single(self, k: int) -> Family:
        """Risk k alone."""
        number = int(np.searchsorted(self.firsts, self.rows[k], "right")) - 1
        return self.families[number].row(int(self.rows[k] - self.firsts[number]))

    @cached_property
    def groups(self) -> list[Group]:
        """Each family with its rows."""
        pairs = zip(self.firsts.tolist(), self.families, strict=False)
        return [Group(np.arange(first, first + family.size), family) for first, family in pairs]

    def groups_of(self, rows: IntArray) -> Iterator[Group]:
        """As `groups`, for some of the rows."""
        rows = np.sort(rows)
        bounds = np.searchsorted(rows, self.firsts)
        for number in np.flatnonzero(bounds[1:] > bounds[:-1]).tolist():
            chosen, family = rows[bounds[number] : bounds[number + 1]], self.families[number]
            is_whole = len(chosen) == family.size
            yield Group(chosen, family if is_whole else family.take(chosen - self.firsts[number]))

    def pieces(self, size: int, is_wanted: Callable[[Family], bool]) -> Iterator[Group]:
        """The groups that are wanted, in runs of that many rows at most."""
        for rows, family in self.groups:
            for part in slices(len(rows), size) if is_wanted(family) else ():
                yield Group(rows[part], family.take(part))

    @cached_property
    def order(self) -> IntArray:
        """The rows, in the order in which their risks first appear."""
        firsts = np.full(len(self.repeats), self.d)
        firsts[self.rows[::-1]] = np.arange(self.d)[::-1]
        return np.argsort(firsts, kind="stable")

    @cached_property
    def unstacked(self) -> list[Family]:
        """The families, with each random sum alone, as it must be to be tabulated or drawn."""
        return [
            unstacked
            for family in self.families
            for unstacked in (family.rows() if family.traits.holds_compounds else [family])
        ]

    # Facts about them

    def gather(self, values: Callable[[Family], FloatArray]) -> FloatArray:
        """One value for each row."""
        return np.concatenate([values(family) for family in self.families])

    def rough_quantiles(self, tail: float) -> FloatArray:
        return self.gather(lambda family: family.rough_quantiles(tail))

    def rough_left_quantiles(self, tail: float) -> FloatArray:
        return self.gather(lambda family: family.per_row(family.rough_ppf(tail)))

    def total(self, values: FloatArray) -> float:
        """The sum over all risks of one value for each row."""
        return float((values if self._has_no_repeats else self.repeats * values).sum())

    @cached_property
    def _has_no_repeats(self) -> bool:
        return bool((self.repeats == 1).all())

    @cached_property
    def lows(self) -> FloatArray:
        return self.gather(lambda family: family.lows)

    @cached_property
    def highs(self) -> FloatArray:
        return self.gather(lambda family: family.highs)

    @cached_property
    def support(self) -> tuple[float, float]:
        """The least sum and the greatest."""
        return self.total(self.lows), self.total(self.highs)

    @cached_property
    def tail_index(self) -> float:
        """The sum's right tail has moments below this order."""
        return min(float(np.min(family.tail_index())) for family in self.families)

    @cached_property
    def left_tail_index(self) -> float:
        return min(float(np.min(family.left_tail_index())) for family in self.families)

    @cached_property
    def is_signed(self) -> bool:
        return any(family.is_signed for family in self.families)

    @cached_property
    def claims(self) -> FloatArray:
        """Each row's mean number of single losses."""
        return self.gather(lambda family: family.per_row(family.mean_claims()))

    @cached_property
    def means(self) -> FloatArray:
        return self.gather(moments.means)

    def second_moments(self, conditioning: Conditioning) -> SecondMoments:
        def find() -> SecondMoments:
            each = [moments.second_moments(family, False, conditioning) for family in self.families]
            return SecondMoments.joined(each)

        return self.fact((SecondMoments, conditioning), find)

    @property
    def noise(self) -> Noise:
        """What the tables of any totals or treaties leave in the sum's probabilities.

        A table is made only when a query needs it, so this is to be read after that query.
        """
        each = [family.noise() for family in self.families]
        if not any(map(any, each)):
            return Noise()
        risks = np.add.reduceat(self.repeats, self.firsts[:-1])
        relative, absolute, in_amounts = np.transpose(each)
        if all(family.traits.has_atoms for family in self.families):
            blurs = [family.blur() for family in self.families]
            in_amounts = np.maximum(in_amounts, np.where(blurs, blurs + relative, 0.0))
        return Noise(float(relative.max()), float(risks @ absolute), float(in_amounts.max()))

    @cached_property
    def is_approximate(self) -> bool:
        """See `Family.is_approximate`."""
        return any(family.is_approximate() for family in self.families)

    @cached_property
    def thinnest_tail(self) -> float:
        """See `Family.thinnest_tail`."""
        return max(family.thinnest_tail() for family in self.families)

    @cached_property
    def is_discrete(self) -> bool:
        return all(family.traits.is_discrete for family in self.families)

    @cached_property
    def holds_compounds(self) -> bool:
        return any(family.traits.holds_compounds for family in self.families)

    @cached_property
    def holds_totals(self) -> bool:
        return any(self.noise)

    # Work that needs no copula

    def fact(self, key: Hashable, find: Callable[[], T]) -> T:
        """A small result that a method works out from the book, found once."""
        if key not in self._facts:
            self._facts[key] = find()
        fact: T = self._facts[key]
        return fact

    def for_sweep(self) -> "Book":
        """A copy that keeps the work done on its risks, for the other scenarios of a batch."""
        book = copy.copy(self)
        book._shared, book.common = {}, self.common
        return book

    @property
    def is_in_sweep(self) -> bool:
        return self._shared is not None

    def shared(self, key: Hashable, make: Callable[[], T]) -> T:
        """What `make` gives. It may be large, so it is kept only during a sweep."""
        if self._shared is None:
            return make()
        if key not in self._shared:
            self._shared[key] = make()
        kept: T = self._shared[key]
        return kept

    @property
    def common_count(self) -> int:
        """How many of its rows all its variants have."""
        return self.common.count if self.common else len(self.repeats)

    def of_common_rows(self, key: Hashable, make: Callable[[], T]) -> T:
        """What `make` gives, which must not depend on the rows that differ among its variants."""
        return self.common.kept(key, make) if self.common else make()

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_shared": None, "common": None}


def _stacked(singles: Iterator[Family]) -> tuple[list[Family], IntArray]:
    """The distinct ones as few families, and the row of each single."""
    members: list[list[Family]] = []
    stack_of: dict[Key, int] = {}
    place_of: dict[Key, tuple[int, int]] = {}
    places = []
    for single in singles:
        key = single.key()
        if (place := place_of.get(key)) is None:
            kind, number = single.stacking_key(), len(members)
            if kind is not None:
                number = stack_of.setdefault(kind, number)
            if number == len(members):
                members.append([])
            place = place_of[key] = number, len(members[number])
            members[number].append(single)
        places.append(place)
    firsts = list(itertools.accumulate(map(len, members), initial=0))
    rows = np.array([firsts[number] + i for number, i in places])
    return [alike[0].stack(alike) for alike in members], rows
