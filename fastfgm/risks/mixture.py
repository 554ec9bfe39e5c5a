"""Mixtures of risks."""

import copy
from collections.abc import Callable, Hashable, Iterable
from typing import Any

import numpy as np
from fastfgm_kernels.protocol import Array
from numpy.typing import ArrayLike

from .. import checks
from ..errors import InputError
from .base import Request, Risk
from .compound import Compound
from .convert import as_risk
from .counts import Binomial
from .erlang import spread
from .numerics import common_span
from .tabulated import tabulated_orders


class RiskMixture(Risk):
    """risks[i] with probability weights[i]."""

    _fields = ("risks", "weights")
    _unimodal = False
    risks: tuple[Risk, ...]
    weights: tuple[float, ...]

    def __init__(self, risks: Iterable[Any], weights: ArrayLike) -> None:
        parts = [as_risk(risk) for risk in risks] if isinstance(risks, Iterable) else []
        shares = checks.masses(weights, "weights")
        if len(shares) != len(parts):
            raise InputError(f"there are {len(parts)} risks but {len(shares)} weights")
        self.__dict__["weights"] = tuple(shares[shares > 0].tolist())
        self._hold([part for part, share in zip(parts, shares, strict=True) if share])

    def _hold(self, parts: list[Risk]) -> "RiskMixture":
        self.__dict__.update(
            risks=tuple(parts),
            _continuous=all(part._continuous for part in parts),
            _discrete=all(part._discrete for part in parts),
            _composite=any(part._composite for part in parts),
            _tabular=any(part._tabular for part in parts),
            _noise=max(part._noise for part in parts),
        )
        return self

    def _kind(self) -> Hashable:
        return id(self)

    def _blend(self, value: Callable[[Risk], Any]) -> Any:
        return sum(w * value(part) for w, part in zip(self.weights, self.risks, strict=True))

    def _most(self, value: Callable[[Risk], Any]) -> float:
        return max(float(np.max(value(part))) for part in self.risks)

    def _cdf(self, x: Array) -> Any:
        return np.minimum(self._blend(lambda part: part._cdf(x)), 1)

    def _sf(self, x: Array) -> Any:
        return np.minimum(self._blend(lambda part: part._sf(x)), 1)

    def _pdf(self, x: Array) -> Any:
        return self._blend(lambda part: part.pdf(x))

    def _support(self) -> tuple[Any, Any]:
        return -self._most(lambda p: -p._support()[0]), self._most(lambda p: p._support()[1])

    def _extent(self, floor: float) -> tuple[Any, Any]:
        low = -self._most(lambda part: -part._extent(floor)[0])
        return low, self._most(lambda part: part._extent(floor)[1])

    def _rough(self, q: Any) -> Any:
        pairs, q = zip(self.weights, self.risks, strict=True), float(np.max(q))
        return max(float(np.max(part._rough(min(q / w, max(q, 0.5))))) for w, part in pairs)

    def _smooth_from(self) -> Any:
        return self._most(lambda part: part._smooth_from())

    def _tail_index(self) -> Any:
        return -self._most(lambda part: -part._tail_index())

    def _atoms(self, high: float) -> tuple[Array, Array]:
        lists = [np.broadcast_arrays(*part._atoms(high)) for part in self.risks]
        points, at = np.unique(np.hstack([p for p, _ in lists]).ravel(), return_inverse=True)
        masses = np.hstack([w * m for w, (_, m) in zip(self.weights, lists, strict=True)])
        return points[None], np.bincount(at, masses.ravel(), len(points))[None]

    def _lattice(self) -> float | None:
        spans = [part._lattice() for part in self.risks]
        if None in spans:
            return None
        return common_span(np.array(spans))

    def _shapes(self) -> tuple[Array, float] | None:
        found = [shapes for part in self.risks if (shapes := part._shapes())]
        if len(found) < len(self.risks):
            return None
        rate = max(own for _, own in found)
        if max(len(weights) * rate / own for weights, own in found) > 1000:
            return None
        parts = [spread(np.array(weights), 1, own / rate, 1e-130) for weights, own in found]
        total = np.zeros(max(len(weights) + first for weights, first in parts) - 1)
        for share, (weights, first) in zip(self.weights, parts, strict=True):
            total[first - 1 : first - 1 + len(weights)] += share * weights
        return total, rate

    def _approximant(self, request: Request) -> Risk:
        if not self._composite:
            return self
        once = Binomial(1.0, 1.0)  # puts the plain parts on the same lattice
        parts = [part if part._composite else Compound(once, part) for part in self.risks]
        return copy.copy(self)._hold([part._approximant(request) for part in parts])

    def _with_compounds(self, replace: Callable[[Any], Risk]) -> Risk:
        return copy.copy(self)._hold([part._with_compounds(replace) for part in self.risks])

    def _detail(self) -> float:
        return min(part._detail() for part in self.risks)

    def _draw(self, n: int, rng: np.random.Generator) -> Array:
        picks, out = rng.choice(len(self.risks), n, p=self.weights), np.empty((1, n))
        for i, part in enumerate(self.risks):
            out[:, picks == i] = part._draw(int((picks == i).sum()), rng)
        return out

    def _mean(self) -> Any:
        return self._blend(lambda part: part._mean())

    def _excess(self, start: Array) -> Any:
        return self._blend(lambda part: part._excess(start))

    def _orders(self, m: int) -> Array:
        return tabulated_orders(self, m)[1] if self._composite else super()._orders(m)
