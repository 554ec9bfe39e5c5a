"""The expansions of earlier queries, which later ones start from."""

from .. import costs
from .expansion import Expansion
from .plan import Region

_MOST_KEPT = 12  # That is enough for a plot's range and both tails.
_HELD_AT_REST = 1 / 3  # Of the most that a series holds while it is worked on.


def held_bytes(expansion: Expansion) -> float:
    return _HELD_AT_REST * costs.SERIES_TERM_BYTES * len(expansion.spectrum)


class Expansions:
    def __init__(self, capacity: float) -> None:
        self._capacity = capacity
        self._kept: list[Expansion] = []
        self.latest_terms = 0
        """Those of the expansion that was used last."""

    def find(self, x: float, region: Region) -> Expansion | None:
        """The newest of that region that covers x."""
        for expansion in reversed(self._kept):
            if expansion.plan.region is region and expansion.plan.bottom <= x <= expansion.plan.top:
                self.latest_terms = expansion.plan.terms
                return expansion
        return None

    def make_room(self) -> None:
        """Drop the oldest, before another is planned."""
        while len(self._kept) >= _MOST_KEPT or sum(map(held_bytes, self._kept)) > self._capacity:
            del self._kept[0]

    def add(self, expansion: Expansion) -> Expansion:
        self._kept.append(expansion)
        self.latest_terms = expansion.plan.terms
        return expansion

    def replace(self, earlier: Expansion, refined: Expansion) -> Expansion:
        self._kept = [refined if kept is earlier else kept for kept in self._kept]
        self.latest_terms = refined.plan.terms
        return refined
