"""Each risk's part in a value of a lattice sum (the paper's Section 8).

Each query is taken from the pmf that has it with the least error. A tail can also be taken from the
left, as E[X_k] - E[X_k; S ≤ j], which suits a heavy one.
"""

import math
from functools import partial

import numpy as np
from fastfgm_kernels.arrays import TINY, FloatArray

from ...numerics.queries import Allocation, Kind
from .fast_path import MEAN_ULPS
from .sum import GOOD_ENOUGH, LatticeSum
from .sum_pmf import SumPmf

# These stand in for infinity, so that a weight of 0 gives 0 and not NaN.
_LARGEST_LOSS, _LARGEST_ERROR = 1e250, 1e280
_SLACK_SHARE = 0.01  # Each cell's probability may use up this part of the tolerance.


def allocate(
    total: LatticeSum, kind: Kind, first: FloatArray, weights: FloatArray, rtol: float
) -> Allocation:
    """For each q, the sum over i of weights[q, i] E[X_k; S is `kind` at first[q] + i]."""
    queries = _Queries(total, kind, first, weights)
    queries.refine(total.attainable(rtol))
    return queries.answer()


class _Queries:
    def __init__(
        self, total: LatticeSum, kind: Kind, first: FloatArray, weights: FloatArray
    ) -> None:
        self._total, self._kind, self._first = total, kind, first
        cells, (low, high) = first[:, None] + np.arange(weights.shape[1]), total.ends
        self._cells = cells
        self._weights = weights * (cells <= high) * ((cells >= low) | (kind is not Kind.MASS))
        self._plain = total.plain(min(cells.max(), high))
        self._amounts = np.maximum(np.abs(cells), 1) + max(self._plain.first, 1)
        """What an error in a probability is multiplied by, in a share."""
        self._review()
        self._from_left = np.full(len(first), math.inf)
        """The error of each query, if it is taken from the left."""
        if kind is Kind.ABOVE and (self._errors.min(axis=0) > GOOD_ENOUGH * self._sizes).any():
            means = total.risks.means
            finite = total.risks.book.total(np.where(means < math.inf, means, 0))
            self._from_left = self._errors_of(self._plain, Kind.BELOW, MEAN_ULPS * finite)

    def _errors_of(self, pmf: SumPmf, kind: Kind, lost_mean: float) -> FloatArray:
        errors = pmf.errors(kind, self._cells.ravel()).reshape(self._cells.shape) * self._amounts
        errors = np.minimum(errors + min(lost_mean, _LARGEST_LOSS), _LARGEST_ERROR)
        return np.asarray((np.abs(self._weights) * errors).sum(axis=1))

    def _review(self) -> None:
        """Take stock of the pmfs that there are now."""
        total, kind, cells = self._total, self._kind, self._cells
        chances = total.values(kind, cells.ravel()).value.reshape(cells.shape)
        self._terms = np.abs(self._weights) * chances * np.maximum(np.abs(cells), 1)
        self._sizes = self._terms.sum(axis=1)
        """About the total of each query's shares."""
        self._pmfs = [pmf for pmf in total.pmfs if pmf.serves(kind)]
        lost = [total.lost_mean(pmf) if kind is Kind.ABOVE else 0.0 for pmf in self._pmfs]
        self._errors = np.array(list(map(self._errors_of, self._pmfs, [kind] * len(lost), lost)))
        """(pmfs, queries)"""

    def _misses(self, q: int, rtol: float) -> bool:
        return bool(min(self._errors[:, q].min(), self._from_left[q]) > rtol * self._sizes[q])

    def refine(self, rtol: float) -> None:
        """Add tilted pmfs for the queries that need them."""
        for q, cells in enumerate(self._cells):
            if not self._misses(q, rtol):
                continue
            slack = _SLACK_SHARE * rtol * self._sizes[q] / self._amounts[q].max()
            self._total.values(self._kind, cells[self._weights[q] != 0], rtol, slack)
            self._review()
            if self._misses(q, rtol) and self._sizes[q] > 0:
                self._total.tilt_to(cells[self._terms[q].argmax()] + (self._kind is Kind.ABOVE))
                self._review()

    def answer(self) -> Allocation:
        risks, errors = self._total.risks, np.vstack([self._errors, self._from_left])
        best, shares = errors.argmin(axis=0), np.empty((len(self._first), risks.book.d))
        for number in np.unique(best):
            is_served, from_left = best == number, number == len(self._pmfs)
            pmf, kind = (self._plain, Kind.BELOW) if from_left else (self._pmfs[number], self._kind)
            weights = self._weights[is_served]
            served_shares = self._total.dispatcher.run(
                partial(pmf.allocate, kind, self._first[is_served], weights)
            )
            if from_left:
                served_shares = (
                    np.outer(weights.sum(axis=1), risks.means[risks.book.rows]) - served_shares
                )
            shares[is_served] = served_shares
        error = errors.min(axis=0)
        return Allocation(shares, error / np.maximum(self._sizes, TINY * np.maximum(error, 1)))
