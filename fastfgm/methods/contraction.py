"""The expectation over the hidden states of a product that takes one factor a risk.

That is E ∏ factors[k, I_k], the right side of the paper's Theorem 3. With the risks' transforms as
factors it is the sum's transform. A copula gives it as a `Form`, which this binds to a book. Real
factors may be far out of range, as for a Chernoff bound, so they can also be given as logarithms.
"""

from collections.abc import Sequence
from functools import reduce
from typing import NamedTuple

import numpy as np
from fastfgm_kernels.arrays import ComplexArray, FloatArray, IntArray
from fastfgm_kernels.forms import Chain, Form, values_of
from fastfgm_kernels.lazy import cached_property
from fastfgm_kernels.protocol import Backend
from fastfgm_kernels.threads import slices

from ..copulas.conditioning import Conditioning
from ..copulas.state_law import StateLaw
from . import costs

_SAFE = 1e200  # A product between 1 / this and this has not overflowed on the way.
# So many bisections place the scale to within 1e-4 of the gap between the ranks.
_MOST_RESCALINGS = 14


class LogExpectation(NamedTuple):
    logs: FloatArray
    """(columns,), or NaN where no scale was found."""
    log_scales: FloatArray
    """(rows, columns): what each row's factors were divided by."""


class Contraction:
    """A copula, bound to a book's rows. Factors are (rows, states, columns) arrays."""

    def __init__(
        self, state_law: StateLaw, rows: IntArray, repeats: IntArray, host: Backend
    ) -> None:
        self.state_law, self.rows, self.repeats, self.host = state_law, rows, repeats, host

    def __reduce__(self) -> tuple[object, ...]:
        """The forms are made again on demand."""
        return Contraction, (self.state_law, self.rows, self.repeats, self.host)

    @cached_property
    def conditioning(self) -> Conditioning:
        return self.state_law.conditioning(self.rows)

    @cached_property
    def form(self) -> Form:
        """The quickest, for factors in the unit disc. Its error is absolute."""
        return self.state_law.form(self.rows, exact=False)

    @cached_property
    def exact(self) -> Form:
        """For factors of any size."""
        return self.state_law.form(self.rows, exact=True)

    @cached_property
    def by_position(self) -> Form:
        """As `exact`, with factors for each risk and not for each row."""
        return self.state_law.form(np.arange(len(self.rows)), exact=True)

    @property
    def is_independent(self) -> bool:
        if len(self.rows) == 1 or not self.conditioning.is_min_and_max:
            return len(self.rows) == 1
        return isinstance(self.form, Chain) and self.form.stay == 0.5

    def expect(self, factors: FloatArray | ComplexArray) -> ComplexArray:
        with np.errstate(all="ignore"):
            return np.asarray(self.exact.value(self.host, np.ascontiguousarray(factors, complex)))

    def log_expect(self, logs: FloatArray) -> LogExpectation:
        """The log of the expectation for the factors exp(logs).

        Each row is divided by a scale between its least factor and its greatest. The scale is
        moved by bisection until the product is in range.
        """
        (least, gap), columns = _least_and_gap(logs), logs.shape[2]
        low, high, pending = np.zeros(columns), np.ones(columns), np.arange(columns)
        result = LogExpectation(np.full(columns, np.nan), np.empty(least.shape))
        for _ in range(_MOST_RESCALINGS):
            middle = (low + high)[pending] / 2
            result.log_scales[:, pending] = scales = least[:, pending] + middle * gap[:, pending]
            with np.errstate(over="ignore"):
                values = self.expect(np.exp(logs[:, :, pending] - scales[:, None])).real
            small = values < 1 / _SAFE
            fine = ~small & (values < _SAFE)
            result.logs[pending[fine]] = np.log(values[fine]) + self.repeats @ scales[:, fine]
            high[pending[small]], low[pending[~small]] = middle[small], middle[~small]
            pending = pending[~fine]
            if not len(pending):
                break
        return result


def _least_and_gap(logs: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Over the ranks. NumPy's own reductions are ten times as slow on so short an axis."""
    least = reduce(np.minimum, logs.swapaxes(0, 1))
    return least, reduce(np.maximum, logs.swapaxes(0, 1)) - least


def log_expectations(
    contractions: Sequence[Contraction], logs: FloatArray, columns: IntArray
) -> FloatArray:
    """(contractions, columns): `log_expect` of those columns, under several copulas of one book."""
    first, factors = contractions[0], np.empty((*logs.shape[:2], len(columns)), complex)

    def fill(rows: slice) -> FloatArray:
        """Each row is divided by the geometric mean of its ranks' factors."""
        of_rows = logs[rows].take(columns, axis=2)
        scales = reduce(np.add, of_rows.swapaxes(0, 1)) / of_rows.shape[1]
        of_rows -= scales[:, None]
        with np.errstate(over="ignore"):
            factors[rows] = np.exp(of_rows, out=of_rows)
        return np.asarray(first.repeats[rows] @ scales)

    log_scale = sum(first.host.map(fill, slices(len(logs), costs.CACHED_ROWS)))
    with np.errstate(all="ignore"):
        values = values_of(
            [contraction.exact for contraction in contractions], first.host, factors
        ).real
        results: FloatArray = np.log(values) + log_scale
    out_of_range = ~((values > 1 / _SAFE) & (values < _SAFE))
    for i in np.flatnonzero(out_of_range.any(axis=1)).tolist():
        results[i, out_of_range[i]] = (
            contractions[i].log_expect(logs[:, :, columns[out_of_range[i]]]).logs
        )
    return results
