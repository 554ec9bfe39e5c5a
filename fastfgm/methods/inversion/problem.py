"""The sum that is to be inverted, with its pilot estimates under each quadrature of the risks."""

import math
from collections.abc import Callable, Hashable
from functools import partial
from typing import TypeAlias

from ...dispatch import Dispatcher
from ..book import Book
from ..contraction import Contraction
from ..rough_scales import rough_scales_of
from .memory import Cache, MemoryBudget
from .pilot import Pilot
from .pool.pilot import PooledPilot
from .pool.table import PoolTable
from .pool.transform import PooledTransform
from .rows.book_transforms import BookTransforms, RowLaws
from .rows.rule import Quadrature
from .rows.small_rows import SmallRows
from .small_choice import SmallChoice
from .state_integral.pilot import StatePilot
from .state_integral.transform import over_the_state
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
        make_transform: MakeTransform | None = None,
    ) -> None:
        """A book that is too long for the memory limit is refused here.

        Given a transform of the caller's own, no row is taken as small.
        """
        self.book, self.contraction, self._dispatcher = book, contraction, dispatcher
        self.memory = MemoryBudget.of(book, dispatcher.settings)
        self._make_transform = make_transform
        self.choice = SmallChoice(book, contraction, dispatcher, make_transform is None)
        self.scales = rough_scales_of(book)
        self._cache = book.shared(Cache, lambda: Cache(self.memory.cache))
        self._pilots: dict[Quadrature, Pilot] = {}
        self._table: dict[Hashable, PoolTable] = {}
        """The latest alone."""
        self._noisy_from = math.inf

    def pilot(self, quadrature: Quadrature) -> Pilot:
        """If no row turns out to be small, its own quadrature says so."""
        if (small := self.choice.under(quadrature)) is None:
            quadrature = quadrature.without_moments()
        if quadrature not in self._pilots:
            if self._cache.used > self._cache.capacity / 2:  # The new blocks need the room more.
                self._cache.clear()
            recent = list(self._pilots.items())[1 - _MOST_PILOTS :]
            self._pilots = {
                **dict(recent),
                quadrature: self._new_pilot(quadrature, small, pools=True),
            }
        return self._pilots[quadrature]

    def _new_pilot(self, quadrature: Quadrature, small: SmallRows | None, pools: bool) -> Pilot:
        book, contraction, dispatcher = self.book, self.contraction, self._dispatcher
        state = self.choice.state if small and pools else None
        is_independent, is_pooled = contraction.is_independent, state is not None
        laws = RowLaws(contraction.conditioning, is_independent, quadrature, small, is_pooled)
        make_risks = partial(BookTransforms, book, laws, dispatcher, self._cache)
        risks = make_risks() if small else book.shared(laws, make_risks)
        if small is None or state is None:
            how = risks, contraction, dispatcher
            if self._make_transform is None and (integrated := over_the_state(*how)):
                return StatePilot(integrated, self.scales)
            return Pilot((self._make_transform or SumTransform)(*how), self.scales)
        key = PoolTable, small, quadrature.tolerance, quadrature.table_steps
        if key not in self._table:
            make_table = partial(PoolTable, small, state, quadrature, dispatcher)
            self._table = {key: book.of_common_rows(key, make_table)}
        transform = PooledTransform(risks, contraction, dispatcher, self._table[key])
        return PooledPilot(transform, self.scales)

    def unpooled(self, pilot: Pilot) -> Pilot:
        """One like it in which every row has its law in each state."""
        if not isinstance(pilot, PooledPilot):
            return pilot
        if self.choice.has_few_states:
            return self._new_pilot(pilot.quadrature, pilot.small, pools=False)
        return self.pilot(pilot.quadrature.without_moments())

    def without_moments(self, quadrature: Quadrature, effort: float) -> Pilot | None:
        """The pilot that gives every row a rule of its own, if that can be afforded."""
        with_rules = quadrature.without_moments()
        is_within_reach = quadrature == with_rules or self.choice.affords(with_rules, effort)
        return self.pilot(with_rules) if is_within_reach else None

    def fits_within(self, quadrature: Quadrature, allowed: float) -> bool:
        """Whether no row's rule under that quadrature misses a probability by more than that.

        Finding that out takes all the tables, so it is not tried again at a higher frequency.
        """
        if quadrature.frequency >= self._noisy_from:
            return False
        if self.pilot(quadrature).risks.moments.misfits.max() > allowed:
            self._noisy_from = quadrature.frequency
        return quadrature.frequency < self._noisy_from
