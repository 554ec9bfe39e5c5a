"""The members of a sum, who each get a share of it, and what any set of them is on its own.

They are a portfolio's risks, unless the sum is built on another in some way. A side of a stop loss
has the same members as the gross sum, but each of them on its own is under that stop loss too.
"""

from abc import ABC, abstractmethod
from collections.abc import Hashable, Sequence
from dataclasses import dataclass

import numpy as np
from fastfgm_kernels.arrays import IntArray

from ..copulas.margins import margin_of
from ..copulas.state_law import StateLaw
from ..methods.book import Book
from ..methods.choose import SumOptions
from ..methods.law import Law
from ..numerics.queries import Standalone
from .queries import Queries
from .segments import Labels
from .standalone import row_means, standalone


@dataclass(frozen=True, eq=False)
class Members(ABC):
    names: Sequence[Hashable]
    labels: Labels

    @abstractmethod
    def book(self) -> Book:
        """With each member as a risk on its own."""

    @abstractmethod
    def sum_of(self, chosen: IntArray, rtol: float) -> Law:
        """Of some members on their own, in rising order, by the options of the whole sum."""

    def each_alone(self, whole: Queries, level: float) -> Standalone:
        """For each member. They are on the same lattice as the whole sum, if that has one."""
        law, book = whole.law, self.book()
        found = law.standalone(level, whole.value_at_risk(np.array([level]))[0])
        if found is None:
            means = law.means() if book is law.book else row_means(book, law.dispatcher)
            found = standalone(book, means, level, law.dispatcher, law.rtol)
        return found.take(book.rows)


@dataclass(frozen=True, eq=False)
class Risks(Members):
    """Those of a portfolio. Some of them on their own are under the copula's margin."""

    risks: Book
    state_law: StateLaw
    options: SumOptions

    def book(self) -> Book:
        return self.risks

    def sum_of(self, chosen: IntArray, rtol: float) -> Law:
        options = self.options._replace(rtol=rtol)
        return options.law_of(self.risks.subset(chosen), margin_of(self.state_law, chosen))
