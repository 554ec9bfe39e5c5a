"""The expectation over I of a product that takes one factor a risk."""

from functools import cached_property

import numpy as np
from fastfgm_kernels.forms import Chain, Form
from fastfgm_kernels.protocol import Array, Backend

from ..copulas.base import Copula


class Structure:
    """A copula bound to a book's rows."""

    def __init__(self, copula: Copula, rows: Array, repeats: Array, host: Backend) -> None:
        self.copula, self.rows, self.repeats, self.host = copula, rows, repeats, host

    @cached_property
    def form(self) -> Form:
        return self.copula._form(self.rows, False)

    @cached_property
    def exact(self) -> Form:
        return self.copula._form(self.rows, True)

    @cached_property
    def by_position(self) -> Form:
        """The exact contraction with a pair for each risk, not for each distinct one."""
        return self.copula._form(np.arange(len(self.rows)), True)

    @property
    def is_independent(self) -> bool:
        return len(self.rows) == 1 or (isinstance(self.form, Chain) and self.form.stay == 0.5)

    def expect(self, pairs: Array) -> Array:
        """The exact contraction of (rows, 2, columns) values of any size."""
        with np.errstate(all="ignore"):
            return np.asarray(self.exact.value(self.host, np.ascontiguousarray(pairs, complex)))

    def log_expect(self, logs: Array) -> tuple[Array, Array]:
        """The log of the contraction of exp(logs), or NaN, and (rows, columns) logs of scales.

        Each pair is divided by a scale between its two values, moved until nothing overflows.
        """
        least, gap = np.minimum(logs[:, 0], logs[:, 1]), np.abs(logs[:, 1] - logs[:, 0])
        low, high, found = (
            np.zeros(logs.shape[2]),
            np.ones(logs.shape[2]),
            np.full(logs.shape[2], np.nan),
        )
        scales, pending = np.empty(least.shape), np.arange(logs.shape[2])
        for _ in range(14):
            share = (low + high)[pending] / 2
            scales[:, pending] = own = least[:, pending] + share * gap[:, pending]
            with np.errstate(over="ignore"):
                values = self.expect(np.exp(logs[:, :, pending] - own[:, None])).real
            small, fine = values < 1e-200, (values >= 1e-200) & (values < 1e200)
            found[pending[fine]] = np.log(values[fine]) + self.repeats @ own[:, fine]
            high[pending[small]], low[pending[~small]] = share[small], share[~small]
            pending = pending[~fine]
            if not len(pending):
                break
        return found, scales
