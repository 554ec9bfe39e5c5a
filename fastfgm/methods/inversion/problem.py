"""The sum that is to be inverted, with its pilot estimates under each quadrature of the risks."""

import math
from collections.abc import Callable
from typing import TypeAlias

from ...dispatch import Dispatcher
from ..book import Book
from ..contraction import Contraction
from ..rough_scales import rough_scales_of
from .memory import Cache, MemoryBudget
from .pilot import Pilot
from .rows.book_transforms import BookTransforms, RowLaws
from .rows.rule import Quadrature
from .transform import SumTransform

MakeTransform: TypeAlias = Callable[[BookTransforms, Contraction, Dispatcher], SumTransform]

_MOST_PILOTS = 4  # That is enough for a plot's range and both tails.


class Problem:
    """What it keeps is only a cache: a pilot that was dropped is made again just the same."""

    def __init__(
        self,
        book: Book,
        contraction: Contraction,
        dispatcher: Dispatcher,
        make_transform: MakeTransform = SumTransform,
    ) -> None:
        """A book that is too long for the memory limit is refused here."""
        self.book, self.contraction, self._dispatcher = book, contraction, dispatcher
        self.memory, self._make_transform = (
            MemoryBudget.of(book, dispatcher.settings),
            make_transform,
        )
        self.scales = rough_scales_of(book)
        self._cache = book.shared(Cache, lambda: Cache(self.memory.cache))
        self._pilots: dict[Quadrature, Pilot] = {}
        self._noisy_from = math.inf

    def pilot(self, quadrature: Quadrature) -> Pilot:
        if quadrature not in self._pilots:
            if self._cache.used > self._cache.capacity / 2:  # The new blocks need the room more.
                self._cache.clear()
            book, contraction, dispatcher = self.book, self.contraction, self._dispatcher
            laws = RowLaws(contraction.conditioning, contraction.is_independent, quadrature)
            risks = book.shared(laws, lambda: BookTransforms(book, laws, dispatcher, self._cache))
            pilot = Pilot(self._make_transform(risks, contraction, dispatcher), self.scales)
            recent = list(self._pilots.items())[1 - _MOST_PILOTS :]
            self._pilots = {**dict(recent), quadrature: pilot}
        return self._pilots[quadrature]

    def fits_within(self, quadrature: Quadrature, allowed: float) -> bool:
        """Whether no row's rule under that quadrature misses a probability by more than that.

        Finding that out takes all the tables, so it is not tried again at a higher frequency.
        """
        if quadrature.frequency >= self._noisy_from:
            return False
        if self.pilot(quadrature).risks.moments.misfits.max() > allowed:
            self._noisy_from = quadrature.frequency
        return quadrature.frequency < self._noisy_from
