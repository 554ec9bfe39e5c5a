"""One side of a programme: a list of its values if it has a short one, and otherwise a table."""

import math
from dataclasses import dataclass

import numpy as np
from fastfgm_kernels.arrays import FloatArray
from fastfgm_kernels.lazy import cached_property

from ...families.compound import CompoundFamily
from ...families.response import ResponseFamily
from ...families.table import EmpiricalFamily
from ...numerics.decimals import nearest_decimal
from ...numerics.tolerances import UNSEEN_MASS
from .. import costs
from .cells import NOISE
from .chain import Chain
from .table import Table, Tabulator
from .terms import YearlyTerms

_MOST_EXACT_CELLS = 2**20  # A sum of which the side is one risk must carry all of them as atoms.
_USUAL_TAIL = 0.01  # The gross quantile there sets the table's first scale.
_PAST_THE_TOP = 1.5  # Times the greatest amount, so that an atom there lies well within a scale.
# Of a stand-in's nodes, relatively. They move a tail by about the square of that. Amounts under the
# second part of the usual size are too small for it to matter how far they move.
_SPACING, _SMALL = 1e-4, 0.01


@dataclass(frozen=True)
class Side:
    """Each part of it is worked out when it is first needed."""

    gross: CompoundFamily
    terms: YearlyTerms

    def __reduce__(self) -> tuple[object, ...]:
        return Side, (self.gross, self.terms)

    @cached_property
    def support(self) -> tuple[float, float]:
        (fewest, most, _), claim = self.gross.count.ends(), self.gross.severity
        ends = (fewest, claim.lows[0]), (most, claim.highs[0])
        low, high = (float(self.terms.of_equal_claims(np.array(n), x)) for n, x in ends)
        return low, high

    @cached_property
    def huge_claim(self) -> ResponseFamily:
        return ResponseFamily(self.gross.severity, self.terms.of_huge_claim())

    def far_tail(self, x: FloatArray) -> FloatArray:
        """The chance that some one claim takes the side past x by itself."""
        of_claim = self.huge_claim.sf(x.reshape(1, -1)).reshape(x.shape)
        return np.asarray(self.gross.count.mean() * of_claim)

    def _chain(self) -> Chain:
        """It is not kept, since it holds the claim's discretizations."""
        return Chain(self.gross.count, self.gross.severity, self.terms)

    @cached_property
    def _spans(self) -> list[float | None]:
        return self.terms.spans(self.gross.severity)

    @cached_property
    def exact_lattice(self) -> tuple[float, int] | None:
        """The span and the cells of a lattice that holds all its values, if one is short enough."""
        if not self.gross.traits.is_discrete or (span := self._spans[0]) is None:
            return None
        top = self.terms.steepest * float(np.max(self.gross.extent(UNSEEN_MASS).high))
        span = span or 1.0
        cells = min(top, self.support[1]) / span + 2
        if cells > _MOST_EXACT_CELLS:
            return None
        is_cheap = cells <= self._chain().affordable_cells(span * int(cells), costs.EXACT_SIDE)
        return (span, int(cells)) if is_cheap else None

    @cached_property
    def listed(self) -> EmpiricalFamily | None:
        if self.exact_lattice is None:
            return None
        span, cells = self.exact_lattice
        masses = -np.diff(self._chain().tails(span * cells, cells), prepend=1.0)
        amounts = span * np.arange(cells)
        used = (masses > NOISE / 10) & (amounts >= self.support[0] - span / 2)
        amounts = nearest_decimal(amounts[used], amounts[used])
        return EmpiricalFamily(masses[None, used] / masses[used].sum(), amounts)

    @cached_property
    def stand_in(self) -> EmpiricalFamily | None:
        """A list that another sum takes in place of a rough table."""
        if (
            self.listed
            or not self.table.is_rough
            or np.min(self.huge_claim.tail_index()) < math.inf
        ):
            return self.listed
        amounts, masses = self.table.curve.as_atoms(_SPACING, _SMALL * self._size)
        return EmpiricalFamily(masses, amounts[0].clip(*self.support))

    @property
    def blur(self) -> float:
        """See `Family.blur`."""
        return 0.0 if self.listed else _SPACING if self.stand_in else self.table.blur

    @cached_property
    def _size(self) -> float:
        usual = float(self.gross.rough_quantiles(_USUAL_TAIL)[0])
        return min(usual, _PAST_THE_TOP * self.support[1]) or 1.0

    @cached_property
    def table(self) -> Table:
        return Tabulator(self._chain(), self._size, self._spans, self.far_tail).table()
