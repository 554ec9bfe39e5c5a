"""Which of a book's rows are taken as small under each quadrature, and what the rest would cost."""

import math
from collections.abc import Hashable
from dataclasses import replace
from functools import partial

import numpy as np
from fastfgm_kernels.lazy import cached_property

from ...copulas.conditioning import FewStates
from ...dispatch import Dispatcher
from .. import costs
from ..book import Book
from ..contraction import Contraction
from ..rough_scales import RoughScales
from .rows.rule import TABLE_ORDER, Quadrature
from .rows.small_rows import RowSizes, SmallRows

_MOST_KEPT = 4  # Of the choices, which is one for each pilot that a problem keeps.
# A random sum's lattices may miss by so many times a rule's tolerance, which makes it rtol itself.
# Their error is only in what dependence adds, and is as a rule a thirtieth of what is allowed.
_LATTICE_SLACK = 1e3
_ROUGHEST_LATTICES = 1e-6  # A variance rests on them too, and keeps its digits at any `rtol`.
_RARE_CLAIMS_MOVE = 2.5  # Times its mean: a claim of a chance of 2% moves so with its normal score.


class SmallChoice:
    """Small rows are pooled if the copula has a common state.

    Otherwise each keeps its own place in the contraction, which needs a copula of few states.
    """

    def __init__(
        self, book: Book, contraction: Contraction, dispatcher: Dispatcher, is_allowed: bool
    ) -> None:
        self._book, self._contraction, self._dispatcher = book, contraction, dispatcher
        self.has_few_states = isinstance(contraction.conditioning, FewStates)
        are_dear = book.holds_compounds or not self.has_few_states
        fewest = costs.FEWEST_DEAR_SMALL_ROWS if are_dear else costs.FEWEST_SMALL_ROWS
        is_long = is_allowed and len(book.repeats) >= fewest
        self.state = contraction.state_law.common_state() if is_long else None
        self._is_possible = is_long and (self.has_few_states or self.state is not None)
        self._chosen: dict[Hashable, SmallRows | None] = {}

    @cached_property
    def _sizes(self) -> RowSizes:
        how = self._dispatcher.host, not self.has_few_states, self._has_independent_sums
        find = partial(RowSizes.of, self._book, *how)
        return self._book.of_common_rows((RowSizes, self._has_independent_sums), find)

    @cached_property
    def _has_independent_sums(self) -> bool:
        """Finding out whether the risks are independent takes their form, which may be dear."""
        return self._book.holds_compounds and self._contraction.is_independent

    def under(self, quadrature: Quadrature) -> SmallRows | None:
        if (frequency := quadrature.moments_frequency) == math.inf or not self._is_possible:
            return None
        tolerance = min(_LATTICE_SLACK * quadrature.tolerance, _ROUGHEST_LATTICES)
        tolerance *= quadrature.table_steps**TABLE_ORDER
        key = frequency, quadrature.is_for_high_sums, tolerance, self._has_independent_sums
        if key not in self._chosen:
            recent = dict(list(self._chosen.items())[1 - _MOST_KEPT :])
            choose = SmallRows.for_high_sums if quadrature.is_for_high_sums else SmallRows.at

            def find() -> SmallRows | None:
                small = choose(self._book, self._sizes, frequency)
                return small and replace(small, lattice_tolerance=tolerance)

            self._chosen = {**recent, key: self._book.of_common_rows((SmallRows, key), find)}
        return self._chosen[key]

    def smooth_spread(self, scales: RoughScales) -> float:
        """About the width of the sum's narrowest mode."""
        if self.state is None or self.has_few_states:
            return scales.spread
        of_rare_claims = _RARE_CLAIMS_MOVE * (self._sizes.means - self._book.lows).clip(0)
        moves = np.minimum(scales.spreads, of_rare_claims)[self._book.rows]
        return math.hypot(scales.spread, self.state.common_spread(moves))

    def affords(self, quadrature: Quadrature, effort: float) -> bool:
        """Whether the rows that it gives rules of their own fit the memory and the budget."""
        small, all_rows = self.under(quadrature), len(self._book.repeats)
        rows = int(np.count_nonzero(~small.is_small)) if small else all_rows
        if not (rows and self._is_possible):
            return True
        states, settings = self._contraction.conditioning.states, self._dispatcher.settings
        if states > 2 and costs.STATE_BYTES * states * rows > settings.memory_limit:
            return False
        points = rows * (self._contraction.form.work / all_rows + costs.POINTS_OF_A_RISK * states)
        work = costs.MULTIPLICATION * costs.USUAL_TERMS * points
        for own, family in self._book.groups:
            if family.traits.holds_compounds and not self._has_independent_sums:
                tables = np.count_nonzero(~small.is_small[own]) if small else len(own)
                work += costs.COMPOUND_TABLE * tables
        return work <= effort * costs.DEAREST_WITHOUT_MOMENTS
