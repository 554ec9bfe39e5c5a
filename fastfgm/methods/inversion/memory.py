"""How the memory limit is shared among the things that inversion holds."""

import math
import threading
from collections.abc import Hashable
from typing import NamedTuple

from ...settings import Settings
from ..book import Book

_ROW_BYTES = 350  # some forty numbers are held for each distinct risk, whatever else is
_ROWS_SHARE = 0.75  # of the limit; with less left over, the blocks would be too small to be of use


class Room(NamedTuple):
    """Bytes for each purpose. They add up to more than there is, since the first and the last two
    fill up only for a long book, and the two between only for a short, rough one.
    """

    kept: float
    """Blocks, and transforms that a sweep shares. What does not fit is made again when needed."""
    windows: float
    """The series of earlier queries."""
    series: float
    """The series in hand, and all that is worked out from it."""
    building: float
    """Blocks while they are being fitted, on all threads."""
    spectra: float
    """The risks' transforms at the frequencies in hand."""

    @classmethod
    def of(cls, book: Book, settings: Settings) -> "Room":
        rows = len(book.repeats)
        what, advice = f"a book of {rows:,} different risks", "group equal risks"
        settings.reserve(_ROW_BYTES * rows / _ROWS_SHARE, what, advice)
        free = settings.memory_limit - _ROW_BYTES * rows
        return cls(free / 4, free / 8, free / 2, free / 4, free / 6)


class Store:
    """Results that are worth keeping, for as long as they fit in `room` bytes."""

    def __init__(self, room: float) -> None:
        self.room, self.used = room, 0
        self._held: dict[Hashable, object] = {}
        self._lock = threading.Lock()

    def get(self, key: Hashable) -> object:
        return self._held.get(key)

    def keep(self, key: Hashable, value: object, size: int, room: float = math.inf) -> None:
        with self._lock:
            if self.used + size <= min(self.room, room):
                self._held[key] = value
                self.used += size

    def clear(self) -> None:
        with self._lock:
            self._held, self.used = {}, 0
