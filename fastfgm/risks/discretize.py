"""Putting a stack of risks on a lattice.

A row starts where its mass does, and ends where all but `floor` of it is in, or after `cut` cells.
The mass past its end is returned beside it, never dropped.
"""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from fastfgm_kernels.protocol import Array
from fastfgm_kernels.threads import slices
from scipy import special

from ..settings import Settings
from .base import Request, Risk
from .discrete import Discrete
from .numerics import integrate, integrate_outward

METHODS = ("upper", "lower", "rounding", "unbiased")

_EDGE = {"upper": 1.0, "rounding": 0.5, "lower": 0.0}  # where in a cell the sf is taken
_BYTES_A_CELL = 1024  # a compound risk's window can be several times as long as its table
_NUDGE = 1e-12  # an atom this close to an edge, relatively, counts as on it


class Piece(NamedTuple):
    """Rows of one width. `masses` is (n, width), or (n, 2, width) for minima and maxima."""

    masses: Array
    beyond: Array
    start: Array


class Layout:
    """Where a stack's rows lie on a lattice. It allocates no cell, so it can be sized first."""

    def __init__(self, risk: Risk, span: float, method: str, floor: float) -> None:
        self.risk, self.span, self.method, self.floor = risk, span, method, floor
        low, high = (risk._column(end) for end in risk._extent(floor))
        self.start = np.maximum(np.floor(low / span * (1 + _NUDGE)), 0)
        with np.errstate(over="ignore"):
            self.width = np.maximum(np.ceil(high / span * (1 - _NUDGE)) - self.start, 0) + 1

    def cap(self, end: float) -> None:
        """Let no row reach cell `end`."""
        self.start = np.minimum(self.start, end - 1)
        self.width = np.minimum(self.width, end - self.start)

    def _own_lattice(self) -> bool:
        return isinstance(self.risk, Discrete) and self.risk.span == self.span

    def whole(self) -> Piece | None:
        """The risk's own table, if that will do as it is. It saves copying a large book."""
        risk = self.risk
        if not (self._own_lattice() and isinstance(risk, Discrete)):
            return None
        if risk._masses.size > 2 * self.width.sum() + 4096 or self.width.max() < 2:
            return None
        return Piece(risk._masses, np.zeros(risk._size), np.zeros(risk._size))

    def groups(self, cut: float) -> Iterator[tuple[Array, int]]:
        """Cache-sized sets of rows of similar width, with that width."""
        width = np.minimum(self.width, cut)
        classes = width_class(width)
        for value in np.unique(classes):
            rows = np.flatnonzero(classes == value)
            widest = int(width[rows].max())
            for part in slices(len(rows), 30_000 // widest):
                yield rows[part], widest

    def piece(self, rows: Array, width: int) -> Piece:
        risk, start = self.risk, self.start[rows]
        if self._own_lattice():
            assert isinstance(risk, Discrete)
            cells = start[:, None].astype(np.int64) + np.arange(width)
            last = risk._masses.shape[1] - 1
            if (self.width[rows] <= width).all():  # nothing lies beyond
                masses = risk._masses[rows[:, None], np.minimum(cells, last)] * (cells <= last)
                return Piece(masses, np.zeros(len(rows)), start)
        risk = risk._take(rows)
        if risk._discrete:
            return Piece(*self._binned(risk, rows, width), start)
        if self.method in _EDGE:
            edges = start[:, None] + (np.arange(width) + _EDGE[self.method])
            edges *= self.span
            if not risk._continuous:
                edges *= 1 + (_NUDGE if self.method == "lower" else -_NUDGE)
            tail = risk._sf(edges)
            left = int(np.count_nonzero(tail.max(axis=0) > 0.5))
            head = risk._cdf(edges[:, : left + 1])
            return Piece(_differences(head, tail), tail[:, -1], start)
        left_edges = (start[:, None] + np.arange(width)) * self.span
        head, tail = cell_averages(risk, left_edges, self.span, self.floor)
        return Piece(_differences(head, tail), tail[:, -1], start)

    def _binned(self, risk: Risk, rows: Array, width: int) -> tuple[Array, Array]:
        start = self.start[rows, None]
        points, masses = risk._atoms(float((start.max() + width + 1) * self.span))
        found = bin_atoms(points / self.span, masses, self.method, start, width)
        return found[..., :-1], found[..., -1]


def width_class(width: Any) -> Any:
    """Rows of one class differ in width by a factor of √2 at most, or are all short."""
    return np.ceil(2 * np.log2(np.maximum(width, 64)))


def move(places: Array, masses: Any, method: str) -> tuple[Array, Array]:
    """The lattice points that atoms at fractional places go to, with their masses."""
    nearest = np.rint(places)
    places = np.where(np.abs(places - nearest) <= _NUDGE * nearest, nearest, places)
    if method in _EDGE:
        up = method == "lower"
        return np.ceil(places) if up else np.floor(places * (1 + 1e-15) + 1 - _EDGE[method]), masses
    below = np.floor(places)
    share = masses * (places - below)
    return np.hstack([below, below + 1]), np.hstack([masses - share, share])


def bin_atoms(places: Array, masses: Array, method: str, start: Array, width: int) -> Array:
    """(n, width + 1) masses, where the last column takes all beyond."""
    cells, masses = move(places, masses, method)
    flat = np.clip(cells - start, 0, width).astype(np.int64)
    flat += (width + 1) * np.arange(len(start))[:, None]
    weights = np.broadcast_to(masses, flat.shape).ravel()
    return np.bincount(flat.ravel(), weights, len(start) * (width + 1)).reshape(len(start), -1)


def _differences(head: Array, tail: Array) -> Array:
    """Cell masses from P(X ≤ j), known on the left at least, and P(X > j): whichever is smaller."""
    masses, left = np.empty(tail.shape), head.shape[1]
    np.subtract(tail[:, :-1], tail[:, 1:], out=masses[:, 1:])
    np.copyto(masses[:, 1:left], head[:, 1:] - head[:, :-1], where=tail[:, 1:left] > 0.5)
    masses[:, 0] = head[:, 0]
    return np.maximum(masses, 0, out=masses)


def cell_averages(risk: Risk, left: Array, span: float, floor: float) -> tuple[Array, Array]:
    """Averages over each cell of the cdf, on the left at least, and of the sf."""
    n, width = left.shape
    edges = risk._sf(left)
    lower, means, rough = edges > 0.5, np.empty((n, width)), np.ones((n, width), bool)
    if width > 64 and risk._atoms(math.inf)[1].shape[1] < 4:
        # Where the tail is smooth, the values at six edges give a cell's average.
        pairs = [edges[:, i : width - 5 + i] + edges[:, 5 - i : width - i] for i in range(3)]
        means[:, 2:-3] = (11 * pairs[0] - 93 * pairs[1] + 802 * pairs[2]) / 1440
        drops = -np.diff(edges)
        bends = np.abs(np.diff(drops, 4)) + np.abs(np.diff(drops[:, 1:], 3)) / 30
        rough[:, 2:-3] = lower[:, 2:-3] | (bends > 1e-6 * drops[:, 2:-2] + 1e-14 * edges[:, 2:-3])
    cells = np.flatnonzero(rough)

    def smaller_side(at: Array, x: Array) -> Array:
        out, on_left = np.empty((1, *x.shape)), lower.ravel()[at]
        for side, name in ((on_left, "_cdf"), (~on_left, "_sf")):
            if side.any():
                out[0, side] = getattr(risk._take(at[side] // width), name)(x[side])
        return out

    spans, owner = np.full(len(cells), span), np.arange(len(cells))
    sums = integrate(smaller_side, cells, left[rough], spans, owner, rtol=1e-5, floor=1e4 * floor)
    means.reshape(-1)[cells] = sums[0] / span
    split = int(np.count_nonzero(lower.any(axis=0))) + 1
    head = np.where(lower[:, :split], means[:, :split], 1 - means[:, :split])
    return head, np.where(lower, 1 - means, means)


def tapered(piece: Piece, cells: int) -> Piece:
    """The last cells faded into the mass beyond. A sharp end would keep high frequencies alive."""
    faded = piece.masses[:, -cells:] * special.ndtr(np.linspace(-8.5, 8.5, cells))
    piece.masses[:, -cells:] = np.maximum(piece.masses[:, -cells:] - faded, 0)
    return piece._replace(beyond=piece.beyond + faded.sum(axis=1))


def lattice_ends(risk: Risk, span: float, method: str) -> tuple[Array, Array]:
    """The first and last lattice point that each discretized risk can take."""
    if isinstance(risk, Discrete) and risk.span == span:
        return 1.0 * risk._range[0], 1.0 * risk._range[1]
    if risk._composite:
        risk = risk._approximant(Request(span, method, 0.0, 1e-3))
    low, high = (risk._column(end)[:, None] for end in risk._support())
    top = np.where(high < math.inf, high, low)
    low, top = low / span, top / span
    if not risk._discrete:  # an end that holds no atom is not itself taken
        points, masses = risk._atoms(0.0)
        held = [(masses * np.isclose(points / span, end, 1e-13, 0)).any(1) for end in (low, top)]
        low = np.where(held[0][:, None], low, low * (1 + 1e-10) + 1e-10)
        top = np.where(held[1][:, None], top, top * (1 - 1e-10))
    first = move(low, 1.0, "upper" if method == "unbiased" else method)[0]
    last = move(top, 1.0, "lower" if method == "unbiased" else method)[0]
    return first[:, 0], np.where(high < math.inf, last, math.inf)[:, 0]


def true_moments(risk: Risk, second: bool) -> Array:
    """Rows of means and, if `second`, of variances and of E[max] - E[X]."""
    out = np.zeros((3, risk._size))
    out[0] = risk._column(risk._mean())
    if second:
        index = risk._column(risk._tail_index())
        rows = np.flatnonzero(index > 1)
        out[1] = math.inf
        if len(rows):
            orders = (risk._take(rows) if len(rows) < risk._size else risk)._orders(2)
            out[1, rows] = np.where(index[rows] > 2, orders[:, :, 2].mean(axis=1), math.inf)
            out[2, rows] = (orders[:, 1, 1] - orders[:, 0, 1]) / 2
    return out


def lattice_moments(
    risk: Risk, span: float, method: str, second: bool, settings: Settings | None = None
) -> Array:
    """`true_moments` of the discretized risks, in cells, with their whole tails."""
    units = np.array([span, span * span, span])[:, None]
    step = risk._lattice() if risk._discrete else None
    aligned = step is not None and abs(step / span - round(step / span)) <= _NUDGE * step / span
    if aligned or (method == "unbiased" and not second and risk._keeps_mean()):
        return np.asarray(true_moments(risk, second) / units)
    index = risk._column(risk._tail_index())
    if risk._composite:
        high = max(float(np.max(risk._rough(1e-12))), 4 * float(np.max(risk._rough(1e-3))))
        cells = min(2**20, (settings or Settings.resolve()).memory_limit // _BYTES_A_CELL)
        high = min(high, cells * span)
        risk = risk._approximant(Request(span, method, high, 1e-17, 1 + second, settings))
    out = np.empty((3, risk._size))
    with np.errstate(invalid="ignore", over="ignore"):
        if risk._discrete:
            out[:] = _moved_moments(risk, span, method, true_moments(risk, second) / units)
        else:
            layout = Layout(risk, span, method, 1e-17)
            smooth = risk._column(risk._smooth_from()) / span - layout.start
            wanted = np.ceil(smooth.clip(0, 2**23)) + (512 if risk._size > 64 else 4096)
            layout.width = np.minimum(layout.width + 4, wanted)
            for rows, width in layout.groups(math.inf):
                out[:, rows] = _summed_moments(layout, rows, width, second)
    out[0], out[1] = np.where(index > 1, out[0], math.inf), np.where(index > 2, out[1], math.inf)
    return out


def _gini(cells: Array, masses: Array) -> Any:
    """E[max] - E[X], as the sum of cdf * sf over sorted cells."""
    tail = np.cumsum(masses[:, :0:-1], axis=1)[:, ::-1]
    return (np.diff(cells, axis=1) * tail * np.cumsum(masses[:, :-1], axis=1)).sum(axis=1)


def _moved_moments(risk: Risk, span: float, method: str, true: Array) -> list[Array]:
    """The true moments plus what moving the atoms adds, so that unlisted atoms count too."""
    points, masses = np.broadcast_arrays(*risk._atoms(math.inf))
    places = points / span
    cells, moved = move(places, masses, method)
    order = np.argsort(cells, axis=1, kind="stable")
    cells, moved = np.take_along_axis(cells, order, 1), np.take_along_axis(moved, order, 1)
    before = true[0][:, None]
    shift = ((cells - before) * moved).sum(axis=1) - ((places - before) * masses).sum(axis=1)
    spread = ((cells - before) ** 2 * moved).sum(1) - ((places - before) ** 2 * masses).sum(1)
    gini = _gini(cells, moved) - _gini(places, masses)
    return [true[0] + shift, true[1] + spread - shift**2, true[2] + gini]


def _summed_moments(layout: Layout, rows: Array, width: int, second: bool) -> Array:
    """Sums over the first cells, and the Euler-Maclaurin formula for the smooth tail after."""
    risk, span, piece = layout.risk._take(rows), layout.span, layout.piece(rows, width)
    above = np.cumsum(piece.masses[:, :0:-1], axis=1)[:, ::-1]
    tail = np.pad(above, ((0, 0), (0, 1))) + piece.beyond[:, None]
    gauss = [0.5 - 12**-0.5, 0.5 + 12**-0.5]
    offsets = [_EDGE[layout.method]] if layout.method in _EDGE else gauss
    border = piece.start + width - 2.5  # the last two cells only serve the differences

    def head_sum(terms: Array) -> Any:
        first, third = terms[:, -2] - terms[:, -3], np.diff(terms[:, -4:], 3)[:, 0]
        return terms[:, :-2].sum(axis=1) + first / 24 - 17 * third / 5760

    rest = sum(risk._excess(((border + c) * span)[:, None])[:, 0] for c in offsets)
    out = np.zeros((3, len(rows)))
    inner = head_sum(tail) + rest / (span * len(offsets))
    out[0] = piece.start + inner
    if second:

        def far_terms(at: Array, y: Array) -> Array:
            own = risk._take(at)
            far = sum(own._sf((y + c) * span) for c in offsets) / len(offsets)
            return np.stack([(2 * (y - out[0, at, None]) + 1) * far, far * (1 - far)])

        end = np.clip(risk._column(risk._extent(1e-150)[1]) / span, border, 1e40 * border)
        endless = risk._column(risk._support()[1]) == math.inf
        far = integrate_outward(far_terms, border, end, np.full(len(rows), width / 16), endless)
        # Below the mean the sum runs over the cdf, so nothing large cancels.
        cells, centre = np.arange(width), np.minimum(np.floor(inner), width - 4)[:, None]
        head = np.cumsum(piece.masses, axis=1)
        terms = (2 * (cells - inner[:, None]) + 1) * np.where(cells < centre, -head, tail)
        out[1] = (inner - centre[:, 0]) ** 2 + head_sum(terms) + far[0]
        out[2] = head_sum(head * tail) + far[1]
    return out
