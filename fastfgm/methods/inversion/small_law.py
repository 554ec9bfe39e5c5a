"""The law of a few smooth risks, which opens a window only for what `extrapolation` leaves."""

import numpy as np
from fastfgm_kernels.arrays import FloatArray
from fastfgm_kernels.lazy import cached_property

from ...families.records import SecondMoments
from ...numerics.queries import Allocation, TailMeasures
from ..law import Sizes
from .extrapolation import Look, SmoothBooks, looks
from .law import InversionLaw


class SmallSmoothLaw(InversionLaw):
    _look: Look | None = None
    """The latest that met the tolerance."""

    def _start(self) -> None:
        """Nothing is planned until a query needs it."""

    @cached_property
    def _books(self) -> SmoothBooks:
        return SmoothBooks.of([self.book])

    def first_look(self, levels: FloatArray) -> TailMeasures | None:
        (look,) = looks(self._books, levels, self.rtol, self.contraction)
        self._look = look or self._look
        return look and look.measures

    def tail_shares(self, tail: FloatArray, var: FloatArray) -> Allocation:
        look = self._look
        if look and np.array_equal(look.measures.value_at_risk, var):
            found = look.tail_shares(self.contraction, self.book.lows, tail)
            if found.error.max() <= self.rtol:
                return found
        return super().tail_shares(tail, var)

    def second_moments(self) -> SecondMoments:
        return self.book.second_moments(self.rank_law.order)

    def sizes(self) -> Sizes:
        of_window, look = super().sizes(), self._look
        if of_window.grid or not look:
            return of_window
        return Sizes(2 * look.lattices[0].cells, look.lattices[0].cells + 1)
