"""Deductibles, limits and shares."""

import math
from typing import Any

import numpy as np
from fastfgm_kernels.protocol import Array

from .. import checks
from .base import Request, Risk
from .constant import Constant
from .convert import as_risk
from .numerics import SNAP, common_span
from .tabulated import tabulated_orders
from .wrapper import Wrapper


class Layer(Wrapper):
    """share * min(max(X - deductible, 0), limit), where X is `risk`.

    `limit` is the layer's width. As a `Compound`'s severity it applies to each claim; around a
    `Compound` it applies to the total.
    """

    _fields = ("risk", "deductible", "limit", "share")
    _continuous = False
    deductible: float
    limit: float
    share: float

    def __init__(
        self, risk: Any, deductible: float = 0.0, limit: float = math.inf, share: float = 1.0
    ) -> None:
        self._wrap(as_risk(risk)).__dict__.update(
            deductible=checks.number(deductible, "deductible", 0),
            limit=math.inf if limit == math.inf else checks.positive(limit, "limit"),
            share=checks.number(checks.positive(share, "share"), "share", 0, 1),
        )
        if not self.deductible and self.limit == math.inf:
            self.__dict__["_continuous"] = self.risk._continuous

    def _resolved(self) -> Risk:
        if isinstance(self.risk, Constant):
            return Constant(float(self._paid(self.risk.amount)))
        return self.risk if (self.deductible, self.limit, self.share) == (0, math.inf, 1) else self

    def _paid(self, x: Any) -> Any:
        return self.share * np.clip(x - self.deductible, 0, self.limit)

    def _ground_up(self, y: Any) -> Any:
        return self.deductible + np.minimum(y / self.share, self.limit)

    def _exhausted(self, y: Array) -> Any:
        return y >= self.share * self.limit * (1 - SNAP)

    def _cdf(self, x: Array) -> Array:
        return np.where(self._exhausted(x), 1.0, self.risk._cdf(self._ground_up(x)))

    def _sf(self, x: Array) -> Array:
        return np.where(self._exhausted(x), 0.0, self.risk._sf(self._ground_up(x)))

    def _pdf(self, x: Array) -> Array:
        return self.risk._pdf(x / self.share) / self.share if self._continuous else super()._pdf(x)

    def _ppf(self, q: Array) -> Any:
        return self._paid(self.risk._ppf(q))

    def _isf(self, q: Array) -> Any:
        return self._paid(self.risk._isf(q))

    def _rough(self, q: Any) -> Any:
        reached = 1.0 if self._composite else self.risk._sf(np.atleast_2d(self.deductible))
        return self._paid(self.risk._rough(np.maximum(np.minimum(q, reached / 2), 1e-100)))

    def _support(self) -> tuple[Any, Any]:
        low, high = self.risk._support()
        return self._paid(low), self._paid(high)

    def _extent(self, floor: float) -> tuple[Any, Any]:
        low, high = self.risk._extent(floor)
        return self._paid(low), self._paid(high)

    def _smooth_from(self) -> Any:
        return self._paid(np.where(self.limit < math.inf, math.inf, self.risk._smooth_from()))

    def _tail_index(self) -> Any:
        return np.where(self.limit < math.inf, math.inf, self.risk._tail_index())

    def _atoms(self, high: float) -> tuple[Array, Array]:
        points, masses = self.risk._atoms(float(np.max(self._ground_up(high))))
        if self._discrete:
            return self._paid(points), masses
        start = self._column(self.deductible)[:, None]
        end = start + self.limit
        at_end = (masses * (np.abs(points - end) <= SNAP * points)).sum(axis=1, keepdims=True)
        inside = (points > start * (1 + SNAP)) & (points < end * (1 - SNAP))
        capped = end < math.inf
        top = np.where(capped, self.risk._sf(np.where(capped, end, start)) + at_end, 0.0)
        paid = np.broadcast_to(self._paid(points), inside.shape)
        last = np.where(capped, self.share * self.limit, paid.max(axis=1, initial=0)[:, None])
        all_masses = np.hstack([self.risk._cdf(start), masses * inside, top])
        return np.hstack([0 * start, paid, last]), all_masses

    def _lattice(self) -> float | None:
        if not self._composite:
            return super()._lattice()
        inner = self.risk._lattice()
        if inner is None:
            return None
        cuts = inner, self.deductible, np.where(self.limit < math.inf, self.limit, 0.0)
        return common_span(np.concatenate([np.ravel(self.share * cut) for cut in cuts]))

    def _approximant(self, request: Request) -> Risk:
        if not self._composite:
            return self
        span = request.span / self.share
        high = float(self._ground_up(request.high)) + span
        return super()._approximant(request._replace(span=span, high=high))

    def _detail(self) -> float:
        return self.share * self.risk._detail()

    def _draw(self, n: int, rng: np.random.Generator) -> Any:
        return self._paid(self.risk._draw(n, rng))

    def _mean(self) -> Any:
        if self._composite:
            return tabulated_orders(self, 1)[0]
        if self._tabular and self._discrete and self._support()[1] == math.inf:
            below = Layer(self.risk, 0, self.deductible).mean() if self.deductible else 0.0
            return self.share * (self.risk._mean() - below)  # its atoms may be too many to list
        return super()._mean() if self._discrete else self._excess(np.zeros((1, 1)))

    def _excess(self, start: Array) -> Array:
        if self._discrete:
            return super()._excess(start)
        end = self._column(self.deductible + self.limit)[:, None]
        begin = self._ground_up(start) + np.zeros_like(end)
        out, inexact = np.empty(end.shape), np.ones(self._size, bool)
        if np.max(self.risk._tail_index()) > 1.01:
            whole = self.risk._excess(begin)
            with np.errstate(invalid="ignore"):  # an infinite mean gives NaN, which is inexact
                rest = self.risk._excess(np.where(end < math.inf, end, begin)) * (end < math.inf)
                out[:] = self.share * (whole - rest)
            # A difference of near neighbours would lose its digits.
            inexact = ~((rest <= 0.999 * whole) & (self.risk._tail_index() > 1.01))[:, 0]
        if len(rows := np.flatnonzero(inexact)):
            out[rows] = Risk._excess(self._take(rows), self._column(start)[rows])
        return out

    def _orders(self, m: int) -> Array:
        return tabulated_orders(self, m)[1] if self._composite else super()._orders(m)
