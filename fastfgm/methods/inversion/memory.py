"""How the memory limit is shared among the things that inversion holds."""

import math
import threading
from collections.abc import Hashable
from typing import NamedTuple

from fastfgm_kernels.arrays import COMPLEX_BYTES
from fastfgm_kernels.protocol import Backend
from fastfgm_kernels.threads import slices

from ...dispatch import Dispatcher
from ...settings import Settings
from .. import costs
from ..book import Book

# Of the limit. With less left over, the blocks of rows would be too small to be of any use.
_MOST_FOR_ROWS = 0.75


class MemoryBudget(NamedTuple):
    """Bytes for each purpose.

    They add up to more than the limit. The first three fill up only for a long book, and the last
    two only for a short book with a long series, so they are never all full at once.
    """

    cache: float
    """Blocks of rows, and transforms that a sweep shares. What does not fit is made again."""
    fitting: float
    """Blocks while their rules are being fitted, on all threads."""
    factors: float
    """The risks' transforms at the frequencies in hand."""
    series: float
    """The series in hand, and all that is worked out from it."""
    earlier_series: float
    """Those of earlier queries."""

    @classmethod
    def of(cls, book: Book, settings: Settings) -> "MemoryBudget":
        rows = len(book.repeats)
        what, advice = f"a book of {rows:,} different risks", "group equal risks"
        settings.reserve(costs.ROW_BYTES * rows / _MOST_FOR_ROWS, what, advice)
        free = settings.memory_limit - costs.ROW_BYTES * rows
        return cls(free / 4, free / 4, free / 6, free / 2, free / 8)

    def fits_series(self, terms: int) -> bool:
        return costs.SERIES_TERM_BYTES * terms <= self.series


class Cache:
    """Results that are worth keeping, for as long as they fit in `capacity` bytes."""

    def __init__(self, capacity: float) -> None:
        self.capacity, self.used = capacity, 0
        self._held: dict[Hashable, object] = {}
        self._lock = threading.Lock()

    def get(self, key: Hashable) -> object:
        return self._held.get(key)

    def keep(self, key: Hashable, value: object, size: int, capacity: float = math.inf) -> None:
        """A value that is cheap to make again may come with a lower capacity of its own."""
        with self._lock:
            if self.used + size <= min(self.capacity, capacity):
                self._held[key] = value
                self.used += size

    def clear(self) -> None:
        with self._lock:
            self._held, self.used = {}, 0


def frequency_runs(
    dispatcher: Dispatcher, backend: Backend, count: int, rows: int, factors: int, room: float
) -> list[slice]:
    """Of `count` frequencies, at each of which every row has that many complex factors.

    On the host, those of a run take at most `room` bytes.
    """
    column_bytes, what = COMPLEX_BYTES * factors * rows, f"one frequency of {rows:,} risks"
    dispatcher.settings.reserve(2 * column_bytes, what, "group equal risks")
    room = room if backend is dispatcher.host else 2 * backend.block_bytes
    return slices(count, room / column_bytes)
