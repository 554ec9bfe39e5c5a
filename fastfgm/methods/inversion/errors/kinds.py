"""The estimated error of some values, kind by kind.

The first three kinds come of ending the series, so more terms reduce them. The fourth is reduced by
taking fewer rows as small, and the fifth by a finer table of them. The other three are irreducible
on a given contour, and only another plan can help.
"""

from enum import IntEnum
from typing import NamedTuple

import numpy as np
from fastfgm_kernels.arrays import FloatArray


class ErrorKind(IntEnum):
    TRUNCATION = 0
    """What the gap between two filters shows of the terms that were left out."""
    GRAIN = 1
    """What many light atoms may leave besides that. See `grain`."""
    RIPPLES = 2
    """What comes back at frequencies far past the last term. See `ripples`."""
    MOMENTS = 3
    """What the series of the small rows leave out."""
    SMALL_TABLES = 4
    """That of a pool's table and its rule, and of the lattices of small random sums."""
    ALIASING = 5
    """The mass that wraps round from other periods."""
    QUADRATURE = 6
    """That of the risks' rules and tables."""
    ROUND_OFF = 7
    """That of the transform, as undamping magnifies it."""


_REDUCIBLE, _IRREDUCIBLE = slice(ErrorKind.ALIASING), slice(ErrorKind.ALIASING, None)


class Errors(NamedTuple):
    by_kind: FloatArray
    """(kinds, values). An `ErrorKind` indexes the first axis."""

    @classmethod
    def zeros(cls, count: int) -> "Errors":
        return cls(np.zeros((len(ErrorKind), count)))

    @property
    def reducible(self) -> FloatArray:
        return np.asarray(self.by_kind[_REDUCIBLE].sum(axis=0))

    @property
    def irreducible(self) -> FloatArray:
        return np.asarray(self.by_kind[_IRREDUCIBLE].sum(axis=0))

    @property
    def total(self) -> FloatArray:
        return np.asarray(self.by_kind.sum(axis=0))

    def only_irreducible(self) -> "Errors":
        errors = Errors(self.by_kind.copy())
        errors.by_kind[_REDUCIBLE] = 0.0
        return errors

    def scaled_to(self, totals: FloatArray) -> "Errors":
        """Those totals, divided among the kinds as these errors are.

        Where these show no proportions, all is put down to truncation. An infinite total is put
        down to the largest kind alone.
        """
        own_totals, shares = self.total, Errors.zeros(len(totals)).by_kind
        is_known = (own_totals > 0) & (own_totals < np.inf)
        np.divide(self.by_kind, own_totals, out=shares, where=is_known)
        shares[ErrorKind.TRUNCATION, ~is_known] = 1.0
        shares *= (totals < np.inf) | (shares == shares.max(axis=0))
        return Errors(np.multiply(shares, totals, out=shares, where=shares > 0))
