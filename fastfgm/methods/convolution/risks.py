"""What a method must say of its risks, for them to be convolved."""

import math
from abc import ABC, abstractmethod
from typing import Any

from fastfgm_kernels.arrays import FloatArray

from ...numerics.tolerances import DEEPEST, UNSEEN_MASS
from ..book import Book
from ..discretization.cells import CellRange
from .cut_pmfs import CutPmfs


class LatticeRisks(ABC):
    """A book's rows as risks that take whole values."""

    def __init__(self, book: Book) -> None:
        self.book = book
        self.least_mass = UNSEEN_MASS / book.d
        """The mass that each risk may lose, for queries in the body of the sum."""
        self._shared: dict[tuple[float, float], CutPmfs] = {}

    @abstractmethod
    def build(self, cut: float, least_mass: float, held: float) -> CutPmfs:
        """Rows of `cut` cells, or fewer if all but `least_mass` of their mass is in.

        They must fit in the memory limit beside `held` bytes.
        """

    @property
    @abstractmethod
    def cells(self) -> CellRange: ...

    @property
    @abstractmethod
    def means(self) -> FloatArray: ...

    @abstractmethod
    def advice(self, excess: float) -> str:
        """What the user can do about a lattice that is `excess` times too large."""

    def first_cut(self) -> float:
        """A width that probably serves ordinary queries."""
        return math.inf

    def pmfs(self, cut: float, least_mass: float, held: float) -> CutPmfs:
        """`build`, but a sweep keeps the last two for the body of the sum."""
        pmfs = self._shared.get((cut, least_mass)) or self.build(cut, least_mass, held)
        if self.book.is_in_sweep and least_mass > DEEPEST:
            pmfs.is_shared = True
            self._shared = {(cut, least_mass): pmfs, **dict(list(self._shared.items())[:1])}
        return pmfs

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_shared": {}}
