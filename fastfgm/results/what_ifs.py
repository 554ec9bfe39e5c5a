"""What a distribution asks of the portfolio that it came from, for derivatives and what-ifs."""

from collections.abc import Hashable, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol

import numpy as np
from fastfgm_kernels.arrays import FloatArray, IntArray
from numpy.typing import NDArray

from ..families.response import Response
from ..methods.book import Book
from ..methods.law import Law, Method
from .capital import Measure
from .members import Members

if TYPE_CHECKING:
    import pandas as pd


class Target(NamedTuple):
    """One measure of one solved sum."""

    law: Law
    members: Members
    measure: Measure
    level: float

    @property
    def is_var(self) -> bool:
        return self.measure is Measure.VAR

    @property
    def is_exact(self) -> bool:
        """Whether the sum is discrete, and all its atoms are known."""
        return self.law.method in (Method.LATTICE, Method.LISTED)

    def __str__(self) -> str:
        return f"{self.measure.label} at {self.level:.12g}"


class Sensitivities(NamedTuple):
    """One entry for each numeric input."""

    risks: NDArray[np.object_]
    """Their names, with None for an input of the copula as a whole."""
    parameters: NDArray[np.object_]
    values: FloatArray
    derivatives: FloatArray
    errors: FloatArray
    units: FloatArray
    """For each, a change that would alter the model a good deal. For most it is the value."""
    is_approximate: bool

    def frame(self) -> "pd.DataFrame":
        import pandas as pd

        names = {"risk": self.risks, "parameter": self.parameters}
        columns: dict[str, Any] = {key: pd.Series(own, dtype=object) for key, own in names.items()}
        columns |= {"value": self.values, "derivative": self.derivatives}
        return pd.DataFrame(columns | ({"error": self.errors} if self.is_approximate else {}))


class Candidates(NamedTuple):
    """Risks that might join a book."""

    names: Sequence[Hashable]
    book: Book
    loadings: FloatArray | None = None
    sectors: Sequence[Hashable] | None = None


class WhatIfs(Protocol):
    def under(self, response: Response) -> "WhatIfs":
        """Those of a side of a stop loss on the sum."""

    def candidates(self, given: object) -> Candidates:
        """From what a user gives as those."""

    def sensitivities(self, target: Target) -> Sensitivities: ...

    def incremental(self, target: Target, segments: Sequence[IntArray] | None) -> FloatArray:
        """For each of those sets of members, or else for each member."""

    def quotes(self, target: Target, candidates: Candidates) -> FloatArray: ...
