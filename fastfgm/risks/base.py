"""What every risk offers, and the primitives that a family provides.

Primitives broadcast. Risks of one kind are stacked into a single object whose parameters are
(n, 1) columns, so that a book's n lognormals are evaluated as one. Arguments are (n or 1, m).
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
from fastfgm_kernels.protocol import Array
from fastfgm_kernels.threads import slices
from numpy.typing import ArrayLike

from .. import checks
from ..errors import InputError
from ..settings import Settings
from .moments import atom_orders, shift_moments
from .numerics import common_span, first_true, integrate_outward


class Request(NamedTuple):
    """How to put a compound sum on a lattice."""

    span: float
    method: str
    high: float
    """The largest amount that must be right."""
    floor: float
    """The least probability that must be right."""
    moments: int = 0
    """How many moments the points above `high` must keep. Their masses may then be negative."""
    settings: Settings | None = None
    """For the memory limit. By default, the environment's."""
    held: float = 0.0
    """The bytes that are in use already."""

    def reserve(self, size: float, what: str) -> None:
        (self.settings or Settings.resolve()).reserve(self.held + size, what, "leave the span out")


class Risk:
    """A loss distribution on [0, ∞). Risks are immutable, and equal if their parameters are."""

    _fields: ClassVar[tuple[str, ...]] = ()
    """The attributes that define it: numbers, risks, or anything else hashable."""
    _size = 1
    _continuous = True
    """It has no atom."""
    _discrete = False
    """It has only atoms."""
    _composite = False
    """It holds a compound sum, so it is discretized through `_approximant`."""
    _tabular = False
    """It holds a table of atoms, which is too large to copy for each row that is evaluated."""
    _unimodal = True
    """Its density, if it has one, is taken to have one peak."""
    _noise = 0.0
    """The absolute error of its probabilities, where they lack relative accuracy."""

    def __setattr__(self, name: str, value: object) -> None:
        raise AttributeError(f"a risk cannot be changed; make a new {type(self).__name__}")

    def _key(self) -> Any:
        return (type(self), *[getattr(self, name) for name in self._fields])

    def __eq__(self, other: object) -> bool:
        return self is other or (isinstance(other, Risk) and self._key() == other._key())

    def __hash__(self) -> int:
        return hash(self._key())

    def __repr__(self) -> str:
        shown = ", ".join(f"{name}={getattr(self, name)!r}" for name in self._fields)
        return f"{type(self).__name__}({shown})"

    # Stacking

    def _resolved(self) -> "Risk":
        """The same distribution, in the form that is cheapest to compute with."""
        return self

    def _kind(self) -> Any:
        """Risks of equal kind can be stacked. One that cannot be gives its `id`."""
        return type(self)

    @classmethod
    def _stack(cls, risks: Sequence[Self]) -> "Risk":
        if len(risks) == 1:
            return risks[0]
        stacked = object.__new__(cls)
        stacked.__dict__.update(risks[0].__dict__, _size=len(risks))
        for name in cls._fields:
            values = [getattr(risk, name) for risk in risks]
            if isinstance(values[0], Risk):
                stacked.__dict__[name] = values[0]._stack(values)
            elif isinstance(values[0], float | tuple):
                stacked.__dict__[name] = np.array(values).reshape(len(risks), -1)
        return stacked

    def _take(self, rows: Array) -> Self:
        """Some rows of a stack. A single risk stands for any number of rows."""
        if self._size == 1:
            return self
        taken = object.__new__(type(self))
        taken.__dict__.update(self.__dict__, _size=max(len(rows), 1))
        for name in self._fields:
            value = getattr(self, name)
            if isinstance(value, Risk | np.ndarray):
                taken.__dict__[name] = value._take(rows) if isinstance(value, Risk) else value[rows]
        return taken

    def _same(self, other: "Risk") -> bool:
        """Equality, for stacks too."""
        if type(self) is not type(other) or self._size != other._size:
            return False
        if self._size == 1:
            return self == other
        pairs = ((getattr(self, name), getattr(other, name)) for name in self._fields)
        return all(a._same(b) if isinstance(a, Risk) else np.array_equal(a, b) for a, b in pairs)

    def _row(self, row: int) -> Self:
        """One risk of a stack, with plain parameters again."""
        if self._size == 1:
            return self
        single = self._take(np.array([row]))
        for name in self._fields:
            value = getattr(self, name)
            if isinstance(value, Risk):
                single.__dict__[name] = value._row(row)
            elif isinstance(value, np.ndarray):
                own = value[row].tolist()
                single.__dict__[name] = own[0] if len(own) == 1 else tuple(own)
        return single

    def _column(self, values: Any) -> Array:
        """One value a row, as a flat array."""
        return np.add(np.ravel(values), np.zeros(self._size))

    # Primitives. A family must give the first two; the others have general, slower defaults.

    def _cdf(self, x: Array) -> Array:
        raise NotImplementedError

    def _sf(self, x: Array) -> Array:
        """Accurate relatively, however small."""
        raise NotImplementedError

    def _pdf(self, x: Array) -> Array:
        raise InputError(f"{type(self).__name__} has no pdf; use cdf or sf")

    def _support(self) -> tuple[Any, Any]:
        return 0.0, math.inf

    def _tail_index(self) -> Any:
        """Moments exist below this order."""
        return math.inf

    def _ppf(self, q: Array) -> Array:
        low, high, q = np.broadcast_arrays(*self._support(), q)
        return first_true(lambda x: self._cdf(x) >= q * (1 - 4e-16), low, high)

    def _isf(self, q: Array) -> Array:
        low, high, q = np.broadcast_arrays(*self._support(), q)
        return first_true(lambda x: self._sf(x) <= q * (1 + 4e-16), low, high)

    def _rough(self, q: Any) -> Any:
        """A cheap guess at the isf, for planning. `q` is a number or a column."""
        return self._isf(np.atleast_2d(q))

    def _extent(self, floor: float) -> tuple[Any, Any]:
        """Amounts with at most `floor` of the mass below and above them."""
        q = np.array([[floor]])
        with np.errstate(over="ignore"):
            return self._ppf(q), self._isf(q)

    def _smooth_from(self) -> Any:
        """The last amount at which the survival function may jump or bend."""
        low, high = self._support()
        return np.where(np.isfinite(high), high, low)

    def _atoms(self, high: float) -> tuple[Array, Array]:
        """Sorted points and their masses. Atoms above `high` may be lumped into one."""
        return np.zeros((1, 0)), np.zeros((1, 0))

    def _lattice(self) -> float | None:
        """The `common_span` of its atoms."""
        points, masses = np.broadcast_arrays(*self._atoms(math.inf))
        return common_span(points[masses > 0])

    def _shapes(self) -> tuple[Array, float] | None:
        """Its weights and rate, if a single risk is a mixed Erlang."""
        return None

    def _approximant(self, request: Request) -> "Risk":
        """The risk with each compound sum in it replaced by a lattice risk."""
        return self

    def _with_compounds(self, replace: Callable[[Any], "Risk"]) -> "Risk":
        """The risk with each outermost `Compound` in it replaced."""
        return self

    def _pieces(self) -> Any:
        """The mean number of losses in it that discretization moves."""
        return 1.0

    def _keeps_mean(self) -> bool:
        """Whether "unbiased" keeps its mean. A layer on a discretized sum has another."""
        return not self._composite

    def _detail(self) -> float:
        """The typical size of a claim in its compound sums."""
        return math.inf

    def _draw(self, n: int, rng: np.random.Generator) -> Array:
        """(rows, n) independent draws."""
        return self._isf(1 - rng.random((self._size, n)))

    def _mean(self) -> Any:
        low = self._column(self._support()[0])[:, None]
        if self._discrete:
            points, masses = self._atoms(math.inf)
            return (points * masses).sum(axis=1, keepdims=True)
        return low + Risk._excess(self, low)

    def _has_quick_mean(self) -> bool:
        """Whether `_mean` needs neither quadrature nor a table."""
        return not self._composite and (self._discrete or type(self)._mean is not Risk._mean)

    def _excess(self, start: Array) -> Array:
        """E[(X - start)+], for one `start` a row."""
        if self._discrete:  # from the left, since the atoms above may be too many to list
            points, masses = self._atoms(float(np.max(start)))
            capped = (np.minimum(points, start) * masses).sum(axis=1, keepdims=True)
            return np.asarray(np.maximum(self._mean() - capped, 0))
        finite = self._column(self._tail_index()) > 1
        total = self._integrate_tail(lambda risk, rows, x: risk._sf(x)[None], start, 1)
        return np.where(finite, total[0], math.inf)[:, None]

    def _integrate_tail(self, function: Any, start: Array, order: int) -> Array:
        """The integral above `start` of function(rows' stack, rows, x), of that order in x."""
        low, high = (self._column(end) for end in self._support())
        start = self._column(start)
        scale = np.maximum(self._column(self._rough(1e-3)) - low, 1e-3 * start) / 16
        far = self._column(self._extent(1e-150)[1])
        scale = np.where(scale > 0, scale, np.minimum(far, 1.0))
        end = np.maximum(np.minimum(far, (start + scale) * 10.0 ** min(120 / order, 60)), start)
        with np.errstate(over="ignore", invalid="ignore"):
            return integrate_outward(
                lambda rows, x: function(self._take(rows), rows, x),
                start,
                np.where(high < math.inf, np.maximum(np.minimum(far, high), start), end),
                scale,
                high == math.inf,
            )

    def _raw_orders(self, j: Array) -> tuple[Array, Array] | None:
        """E[X ** j] and E[min ** j] for a row of orders j, where they have a closed form."""
        return None

    def _orders(self, m: int) -> Array:
        """(rows, 2, m + 1): moments of the minimum and the maximum about the risk's own mean.

        Only entries below the tail index mean anything.
        """
        mean, j = self._column(self._mean())[:, None], np.arange(m + 1)
        if self._discrete:
            return atom_orders(*self._atoms(math.inf), mean, m)
        out, inexact = np.empty((self._size, 2, m + 1)), np.ones(self._size, bool)
        with np.errstate(all="ignore"):
            raw = self._raw_orders(j[None].astype(float))
            if raw is not None:
                both = np.stack([raw[1], 2 * raw[0] - raw[1]], axis=1)
                out[:] = shift_moments(both, -mean)
                gap = (out[:, 1, 1] - out[:, 0, 1]) / mean[:, 0]
                inexact = gap ** max(m, 1) < 1e-4  # centring would cost too many digits
        rows = np.flatnonzero(inexact)
        for part in slices(len(rows), 4000 // m):
            out[rows[part]] = self._take(rows[part])._integrated_orders(mean[rows[part], 0], m)
        return out

    def _integrated_orders(self, mean: Array, m: int) -> Array:
        j = np.arange(1, m + 1)[:, None, None]

        def integrand(rows: Array, x: Array, tail: Array) -> Array:
            slope = j * (x - mean[rows, None]) ** (j - 1)
            return np.concatenate([slope * tail * tail, slope * tail * (2 - tail)])

        above = self._integrate_tail(lambda risk, rows, x: integrand(rows, x, risk._sf(x)), mean, m)
        low = np.minimum(self._column(self._extent(1e-40)[0]), mean)
        below = integrate_outward(
            lambda rows, x: integrand(rows, x, self._take(rows)._cdf(x)),
            mean,
            low,
            (mean - low) / 7,
            np.zeros(len(mean), bool),
        )
        out = np.ones((len(mean), 2, m + 1))
        out[:, 0, 1:], out[:, 1, 1:] = (above[:m] - below[m:]).T, (above[m:] - below[:m]).T
        return out

    def _central(self, m: int) -> Array:
        """Central moments 0..m of a single risk with a finite mean."""
        return np.asarray(
            np.where(np.arange(m + 1) < self._tail_index(), self._orders(m).mean(1), math.inf)[0]
        )

    # The public face

    def _query(self, primitive: Any, x: ArrayLike, below: float, above: float) -> Any:
        given, (low, high) = checks.numbers(x, "x"), self._support()
        flat = given.reshape(1, -1)
        with np.errstate(divide="ignore", over="ignore"):
            inside = primitive(np.clip(flat, 0, 1e300))
        found = np.where(flat < low * (1 - 2e-15), below, np.where(flat > high, above, inside))
        return checks.shaped(np.where(flat == math.inf, above, found).ravel(), given)

    def cdf(self, x: ArrayLike) -> Any:
        """P(X ≤ x)."""
        return self._query(self._cdf, x, 0.0, 1.0)

    def sf(self, x: ArrayLike) -> Any:
        """P(X > x)."""
        return self._query(self._sf, x, 1.0, 0.0)

    def pdf(self, x: ArrayLike) -> Any:
        """The density, of a continuous risk."""
        return self._query(self._pdf, x, 0.0, 0.0)

    def _quantile(self, primitive: Any, q: ArrayLike, ends: Any) -> Any:
        given = checks.levels(q, "q")
        flat = given.reshape(1, -1)
        with np.errstate(over="ignore"):
            inside = primitive(np.where((flat > 0) & (flat < 1), flat, 0.5))
        found = np.where(flat == 0, ends[0], np.where(flat == 1, ends[1], inside))
        return checks.shaped(found.ravel(), given)

    def ppf(self, q: ArrayLike) -> Any:
        """The lowest x with cdf(x) ≥ q. At 0 and 1, the ends of the support."""
        return self._quantile(self._ppf, q, self._support())

    def isf(self, q: ArrayLike) -> Any:
        """The lowest x with sf(x) ≤ q."""
        return self._quantile(self._isf, q, self._support()[::-1])

    def mean(self) -> float:
        """E[X], which may be `inf`."""
        return float(self._column(self._mean())[0])

    def variance(self) -> float:
        """The variance, which may be `inf`."""
        return math.inf if self._tail_index() <= 2 else max(float(self._central(2)[2]), 0.0)

    def std(self) -> float:
        """The standard deviation, which may be `inf`."""
        return math.sqrt(self.variance())

    def moment(self, m: int) -> float:
        """E[X ** m], which may be `inf`."""
        m = checks.whole(m, "m", 0)
        if self._tail_index() <= m:
            return math.inf
        return float(shift_moments(self._central(m), self.mean())[m]) if m else 1.0

    def sample(self, n: int, rng: np.random.Generator | int | None = None) -> Array:
        """n independent draws. `rng` is a NumPy generator or a seed."""
        return self._draw(checks.whole(n, "n", 0), np.random.default_rng(rng)).ravel()

    def minimum(self) -> "Risk":
        """The smaller of two independent copies, as a risk."""
        from .order import OrderStatistic  # a subclass, so it cannot be imported first

        return OrderStatistic(self._resolved(), False)

    def maximum(self) -> "Risk":
        """The larger of two independent copies, as a risk."""
        from .order import OrderStatistic

        return OrderStatistic(self._resolved(), True)
