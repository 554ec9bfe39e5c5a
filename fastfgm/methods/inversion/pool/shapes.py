"""Members of a pool that have one *shape*: in every state, their laws differ only by a scale.

The nth cumulant goes as the nth power of a scale, so one member's cumulants serve for them all.
Rows of two values have one shape if their chances, loadings and sectors are equal. A tape of a
million loans then costs as much as its distinct grades do.
"""

import math
from typing import NamedTuple

import numpy as np
from fastfgm_kernels.arrays import FloatArray, IntArray
from fastfgm_kernels.protocol import COLUMNS, LOST_MASS, RAW_SQUARE

from ..rows.small_rows import SmallRows
from ..state_integral.members import Members

# The keys are sorted as one number, with these irrational weights. Two shapes that chance to give
# the same number are still told apart, and are only not merged.
_OF_LOADING, _OF_SECTOR = math.sqrt(2), math.pi


class Shapes(NamedTuple):
    models: Members
    """One member of each shape, in order of row."""
    of_members: IntArray
    """The place of each member's model."""
    ratios: FloatArray | None
    """Each member's scale over that of its model, or None if every member is its own model."""

    @classmethod
    def apart(cls, members: Members) -> "Shapes":
        return cls(members, np.arange(len(members.rows)), None)

    @classmethod
    def of(cls, small: SmallRows, members: Members) -> "Shapes":
        chances = small.known.upper_chances[members.rows]
        if np.isnan(chances).all():
            return cls.apart(members)
        scales = (small.known.means - small.book.lows)[members.rows]
        chances[~(scales > 0)] = math.nan  # NaN equals nothing, so such a member stands alone.
        order = np.argsort(chances + _OF_LOADING * members.loadings + _OF_SECTOR * members.sectors)
        is_first = np.zeros(len(order), bool)
        for key in chances[order], members.loadings[order], members.sectors[order]:
            is_first |= np.append(True, key[1:] != key[:-1])
        model_of = np.empty(len(order), np.int64)
        model_of[order] = order[is_first][np.cumsum(is_first) - 1]
        is_model = model_of == np.arange(len(order))
        ratios = np.divide(scales, scales[model_of], out=np.ones(len(order)), where=~is_model)
        return cls(
            members.take(np.flatnonzero(is_model)), np.cumsum(is_model)[model_of] - 1, ratios
        )

    def weights(self, repeats: FloatArray) -> FloatArray:
        """(COLUMNS, models): what each model's columns count for in the sum over the members."""
        if self.ratios is None:
            return np.broadcast_to(repeats, (COLUMNS, len(repeats)))
        out, terms = np.empty((COLUMNS, len(self.models.rows))), repeats.copy()
        for order in range(1, LOST_MASS):
            terms *= self.ratios
            out[order] = np.bincount(self.of_members, terms)
        out[RAW_SQUARE], out[LOST_MASS] = out[2], out[1]
        return out

    def for_members(self, by_order: FloatArray) -> FloatArray:
        """(Q, members), from the (orders, Q, models) sums that each order from 1 gives."""
        if self.ratios is None:
            return np.asarray(by_order.sum(axis=0))
        out = np.zeros((by_order.shape[1], len(self.ratios)))
        for of_order in by_order[::-1]:
            out += of_order[:, self.of_members]
            out *= self.ratios
        return out
