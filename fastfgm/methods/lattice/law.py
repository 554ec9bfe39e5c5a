"""The law of a sum of risks on one lattice, in the user's units.

An amount x is the cell x / span, up to round-off. The cdf is constant between two cells, and the
stop-loss premium is straight there. The sum itself is in `methods.convolution`.
"""

import numpy as np
from fastfgm_kernels.arrays import TINY, BoolArray, FloatArray

from ...copulas.conditioning import Conditioning
from ...copulas.state_law import StateLaw
from ...dispatch import Dispatcher
from ...errors import InputError, LimitError
from ...families.records import AtomList, SecondMoments
from ...numerics.queries import Allocation, Estimate, Kind, Standalone, TailMeasures
from ...numerics.tolerances import HUGE_ROOT, SAME_LOSS, UNSEEN_MASS
from ..book import Book
from ..convolution.fast_path import TARGET
from ..convolution.quantiles import quantiles
from ..convolution.shares import allocate
from ..convolution.sum import LatticeSum
from ..discretization.grid import NUDGE, Grid
from ..law import Law, Method, Sizes, Slack
from .risks import discretized
from .support import possible

_LAST_CELL = 2.0**50  # Further out, an amount's round-off is a large part of a cell.
# An amount within so many cells of a cell is on it, as when the user has added up many spans.
_ON_A_CELL = 1e-9
_MOST_ATOMS = 2**22  # No more atoms are listed. So many take 32 MiB for each array.
_SURE_MASS = 10  # A mass under this many times its error may be none at all.


class LatticeLaw(Law):
    method = Method.LATTICE
    rtol = 1e-6
    span: float

    def __init__(self, book: Book, state_law: StateLaw, dispatcher: Dispatcher, grid: Grid) -> None:
        super().__init__(book, state_law, dispatcher)
        self.span = grid.span
        self._risks = discretized(book, grid, self.contraction.conditioning, dispatcher.settings)
        self.sum = LatticeSum(self._risks, state_law, dispatcher)
        # The sum is transformed now, so that a lattice that is too large is refused at once.
        self.round_off = self.sum.plain().least_drift
        if self.sum.plain().first > _LAST_CELL:
            raise LimitError(
                f"a span of {self.span:g} is too fine for amounts this large; use a larger one"
            )

    @property
    def target(self) -> float:
        return TARGET

    @property
    def support(self) -> tuple[float, float]:
        low, high = self.sum.ends
        return low * self.span, high * self.span

    def highs(self) -> FloatArray:
        return self._risks.cells.last * self.span

    def means(self) -> FloatArray:
        return self._risks.means * self.span

    def second_moments(self, conditioning: Conditioning) -> SecondMoments:
        return self._risks.second_moments(conditioning).scaled(self.span)

    def sizes(self) -> Sizes:
        return self.sum.sizes()

    def _places(self, x: FloatArray) -> FloatArray:
        """Amounts in cells, made whole where only round-off says that they are not."""
        farthest = self.span * HUGE_ROOT
        places = np.minimum(np.maximum(x, -farthest), farthest) / self.span
        nearest, slack = np.rint(places), _ON_A_CELL + 2 * SAME_LOSS * np.abs(places)
        slack += self.origin.round_off / self.span
        return np.where(np.abs(places - nearest) <= slack, nearest, places)

    def curve(self, kind: Kind, x: FloatArray, rtol: float, atol: Slack = 0.0) -> Estimate:
        if kind is Kind.DENSITY:
            raise InputError("this sum lies on a lattice, so it has no pdf; use pmf")
        places, rtol = self._places(x), self.target if rtol <= self.rtol else rtol
        if kind is Kind.EXCESS:
            value, error, _ = self._excess(places, rtol, atol / self.span)
            return Estimate(value * self.span, error * self.span)
        if kind is Kind.MASS:
            return self._masses(places, rtol, atol)
        return self.sum.values(kind, np.floor(places), rtol, atol)

    def _excess(self, places: FloatArray, rtol: float, atol: Slack) -> Estimate:
        """In cells. It is straight between two of them."""
        j = np.floor(places)
        if (places == j).all():
            return self.sum.values(Kind.EXCESS, j, rtol, atol)
        both, slack = np.append(j, np.ceil(places)), np.tile(np.broadcast_to(atol, j.shape), 2)
        at_cells = self.sum.values(Kind.EXCESS, both, rtol, slack)
        sides = (part.reshape(2, -1) for part in (at_cells.value, at_cells.error))
        value, error = (left + (places - j) * (right - left) for left, right in sides)
        return Estimate(value, error)

    def _masses(self, places: FloatArray, rtol: float, atol: Slack) -> Estimate:
        """No tilt is spent on a cell that the sum cannot take."""
        j = np.where(places == np.floor(places), places, self.sum.ends[0] - 1)
        value, error, _ = self.sum.values(Kind.MASS, j)
        if len(doubtful := np.flatnonzero(error > np.maximum(rtol * value, atol))):
            value[doubtful], error[doubtful] = 0.0, 0.0
            if len(real := doubtful[possible(self.sum, j[doubtful])]):
                slack = np.broadcast_to(atol, j.shape)[real]
                value[real], error[real], _ = self.sum.values(Kind.MASS, j[real], rtol, slack)
        return Estimate(value, error)

    def fast_path(self, levels: FloatArray) -> TailMeasures | None:
        return self.sum.fast_path(levels, self.span)

    def quantile(self, side: Kind, p: FloatArray) -> Estimate:
        cells, error, _ = quantiles(self.sum, side, p, self.target)
        return Estimate(cells * self.span, error * self.span)

    def atoms(self) -> AtomList | None:
        if self.book.tail_index < np.inf:
            return None
        (first,), (last,) = (
            quantiles(self.sum, side, np.array([UNSEEN_MASS]), self.target).value
            for side in (Kind.BELOW, Kind.ABOVE)
        )
        if last - first > _MOST_ATOMS:
            return None
        cells = np.arange(first, last + 1)
        masses, error, _ = self.sum.values(Kind.MASS, cells)
        held = (masses > error) | (cells == first) | (cells == last)
        return AtomList(cells[None, held] * self.span, masses[None, held] / masses[held].sum())

    def takes(self, x: FloatArray) -> BoolArray:
        places = self._places(x)
        may_take: BoolArray = (places == np.floor(places)) & np.isfinite(x)
        doubtful = may_take.copy()
        if may_take.any():
            value, error, _ = self.sum.values(Kind.MASS, places[may_take])
            doubtful[may_take] = value <= _SURE_MASS * error
        may_take[doubtful] = possible(self.sum, places[doubtful])
        return may_take

    def allocation(self, kind: Kind, x: FloatArray) -> Allocation:
        j = np.floor(self._places(x))
        shares, error, _ = allocate(self.sum, kind, j, np.ones((len(j), 1)), self.target)
        return Allocation(shares * self.span, error)

    def tail_shares(self, tail: FloatArray, var: FloatArray) -> Allocation:
        """A blend of the tails above VaR and above the cell before it."""
        j = self._places(var)
        tails = self.sum.values(Kind.ABOVE, np.append(j - 1, j), self.target).value
        with_atom, without = tails.reshape(2, -1)
        part = np.clip((tail - without) / np.maximum(with_atom - without, TINY), 0, 1)
        weights = np.stack([part, 1 - part], axis=1)
        shares, error, _ = allocate(self.sum, Kind.ABOVE, j - 1, weights, self.target)
        return Allocation(shares * self.span, error)

    def standalone(self, level: float, var: float) -> Standalone:
        """Each row's own figures on this lattice. The sum's `var` is past every row's."""
        pmfs = self.sum.plain(var / self.span).risks.pmfs
        quantiles, tvars = np.empty((2, len(self.book.repeats)))
        for matrix in pmfs.matrices:
            sf = np.cumsum(matrix.masses[:, :0:-1], axis=1)[:, ::-1] + matrix.beyond[:, None]
            under_var, start = sf > (1 - level) * (1 + NUDGE), pmfs.start[matrix.rows]
            excess = self._risks.means[matrix.rows] - start - (sf * under_var).sum(axis=1)
            quantiles[matrix.rows] = start + under_var.sum(axis=1)
            tvars[matrix.rows] = quantiles[matrix.rows] + excess.clip(0) / (1 - level)
        return Standalone(self.means(), quantiles * self.span, tvars * self.span)
