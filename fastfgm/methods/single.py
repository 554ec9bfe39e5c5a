"""The law of one risk that is built on a portfolio's total, such as a book net of a stop loss.

Nothing is left to add up, so each query goes straight to the total's own method.
"""

import numpy as np
from fastfgm_kernels.arrays import TINY, BoolArray, FloatArray

from ..copulas.state_law import StateLaw
from ..dispatch import Dispatcher
from ..families.base import at_any_amount, excess_over_any_amount
from ..families.records import Noise
from ..numerics.queries import Allocation, Estimate, Kind
from .book import Book
from .law import Law, Method, Sizes, Slack

TOTALS_RTOL = 1e-7
"""To which a total answers, or else warns: a tenth of the default, as its layers are smaller."""

_UNDER_AN_ATOM = 1e-8  # Relatively, this is past the slack within which any method sees an atom.
# If the cdf rises by a smaller part of itself over that distance, it may be a density's doing.
_FAINT = 1e-6


class SingleLaw(Law):
    method = Method.INVERSION
    note = "the one risk is answered by its own portfolio's method"
    round_off = TOTALS_RTOL

    def __init__(
        self, book: Book, state_law: StateLaw, dispatcher: Dispatcher, rtol: float
    ) -> None:
        super().__init__(book, state_law, dispatcher)
        self.rtol, self._risk = rtol, book.families[0].direct()
        if book.is_signed:
            self.unit = float(np.ptp(self._risk.ppf(np.array([[0.16, 0.84]])))) / 2

    @property
    def noise(self) -> Noise:
        return self._risk.noise()

    def sizes(self) -> Sizes:
        return Sizes(0, 0)

    def means(self) -> FloatArray:
        return self._risk.means()

    def _values(self, kind: Kind, x: FloatArray) -> FloatArray:
        risk = self._risk
        match kind:
            case Kind.BELOW:
                values = at_any_amount(risk, risk.cdf, x[None], 0.0, 1.0)
            case Kind.ABOVE:
                values = at_any_amount(risk, risk.sf, x[None], 1.0, 0.0)
            case Kind.DENSITY:
                values = at_any_amount(risk, risk.pdf, x[None], 0.0, 0.0)
            case Kind.MASS:
                values = self._masses(x)
            case _:
                values = np.ravel(
                    [excess_over_any_amount(risk, amount) for amount in x.reshape(-1, 1, 1)]
                )
        return values.ravel()

    def _masses(self, x: FloatArray) -> FloatArray:
        before = x - _UNDER_AN_ATOM * np.maximum(np.abs(x), self.unit) - TINY
        below = self._values(Kind.BELOW, x)
        rise = below - self._values(Kind.BELOW, before)
        return np.where(rise > _FAINT * np.minimum(below, 1 - below + rise), rise, 0.0)

    def curve(self, kind: Kind, x: FloatArray, rtol: float, atol: Slack = 0.0) -> Estimate:
        values = self._values(kind, x)
        return Estimate(values, TOTALS_RTOL * values)

    def quantile(self, side: Kind, p: FloatArray) -> Estimate:
        values = (self._risk.ppf if side is Kind.BELOW else self._risk.isf)(p[None])[0]
        return Estimate(values, TOTALS_RTOL * np.abs(values))

    def takes(self, x: FloatArray) -> BoolArray:
        return np.asarray(super().takes(x) | (np.isin(x, self.support) & np.isfinite(x)))

    def allocation(self, kind: Kind, x: FloatArray) -> Allocation:
        if kind is Kind.MASS:
            chance = self._values(Kind.MASS, x)
            if not chance.all():
                chance = np.where(chance > 0, chance, self._values(Kind.DENSITY, x))
            shares = x * chance
        else:
            shares = self._values(Kind.EXCESS, x) + x * self._values(Kind.ABOVE, x)
        return Allocation(shares[:, None], np.full(len(x), TOTALS_RTOL))

    def conditional_means(self, x: FloatArray) -> Allocation:
        return Allocation(x[:, None].copy(), np.zeros(len(x)))

    def tail_shares(self, tail: FloatArray, var: FloatArray) -> Allocation:
        shares = self._values(Kind.EXCESS, var) + var * tail
        return Allocation(shares[:, None], np.full(len(var), TOTALS_RTOL))
