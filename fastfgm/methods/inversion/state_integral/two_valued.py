"""Risks of two values, such as loans and life policies, at the nodes of a rule over the state.

Any other risk has its transform at a node mixed from those in tens or hundreds of states. One of
these needs only the chance of its upper value there, which is the same at every frequency.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from fastfgm_kernels.arrays import FLOAT_BYTES, ComplexArray, DeviceArray, FloatArray, IntArray
from fastfgm_kernels.protocol import Backend
from fastfgm_kernels.threads import slices

from ....copulas.common_state import CommonState
from ... import costs
from ...book import Book
from ..rows.book_transforms import BookTransforms
from ..rows.state_moments import has_moment_rule
from .members import Members


class TwoValues(NamedTuple):
    """For some rows of a book. They are NaN for a row that has more values, or fewer."""

    amounts: FloatArray
    """(rows, 2), with the lower first."""
    upper_chances: FloatArray

    @classmethod
    def of(cls, book: Book, rows: IntArray) -> "TwoValues":
        """The rows must be in rising order."""
        found = cls(np.full((len(rows), 2), np.nan), np.full(len(rows), np.nan))
        for own, family in book.groups_of(rows):
            if family.traits.is_discrete and has_moment_rule(family):
                amounts, masses = family.atoms().for_rows(family.size)
                if masses.shape[1] == 2:
                    places = rows.searchsorted(own)
                    found.amounts[places] = amounts
                    found.upper_chances[places] = masses[:, 1].clip(0, 1)
        return found


class TwoValuedRisks(NamedTuple):
    """In order of sector. A member that has several risks is listed once for each."""

    members: IntArray
    """Each one's place among the members that it was taken from."""
    rows: IntArray
    loadings: FloatArray
    sectors: IntArray
    amounts: FloatArray
    upper_chances: FloatArray

    @classmethod
    def among(cls, members: Members, risks: BookTransforms) -> "TwoValuedRisks":
        """A row whose rule has a cap is left out, since the rest of the method knows it as capped.

        So is a member of many risks, whose power is quicker to take by squaring.
        """
        of_rows = TwoValues.of(risks.book, risks.rows)
        amounts, chances = (column[risks.rows.searchsorted(members.rows)] for column in of_rows)
        is_taken = ~np.isnan(chances) & (risks.moments.cut_off_means[members.rows] == 0)
        places = np.flatnonzero(is_taken & (members.repeats <= costs.TWO_VALUED_SPEEDUP))
        places = places[np.argsort(members.sectors[places], kind="stable")]
        places = np.repeat(places, members.repeats[places].astype(np.int64))
        rows, _, loadings, sectors = members.take(places)
        return cls(places, rows, loadings, sectors, amounts[places], chances[places])

    @classmethod
    def none(cls) -> "TwoValuedRisks":
        indices, numbers = np.zeros(0, np.int64), np.zeros(0)
        return cls(indices, indices, numbers, indices, np.zeros((0, 2)), numbers)

    def values(self, s: ComplexArray, centres: FloatArray) -> ComplexArray:
        """(risks, 2, F): exp(-s (amount - centre)), given a centre for each row of the book."""
        return np.exp(-(self.amounts - centres[self.rows, None])[:, :, None] * s)

    def chances_at(
        self,
        backend: Backend,
        state: CommonState,
        scales: FloatArray,
        factors: FloatArray,
        sector: int,
    ) -> Iterator[tuple[slice, DeviceArray]]:
        """Some risks of that sector at a time, with the (nodes, risks) chances of upper values."""
        first, stop = self.sectors.searchsorted([sector, sector + 1]).tolist()
        fitting = backend.chunk_bytes / (FLOAT_BYTES * len(scales) * len(factors))
        for own in slices(stop - first, max(fitting, costs.FEWEST_POOLED_ROWS)):
            part = slice(first + own.start, first + own.stop)
            laws = state.given(scales, factors, self.loadings[part])
            yield part, laws.sfs(backend, self.upper_chances[None, part])[:, 0]
