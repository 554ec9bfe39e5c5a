"""Mixed Erlang distributions."""

import math
from collections.abc import Hashable
from typing import Any

import numpy as np
from fastfgm_kernels.cpu import CpuBackend
from fastfgm_kernels.cpu.erlang import spread_shapes
from fastfgm_kernels.protocol import Array
from numpy.typing import ArrayLike
from scipy import special

from .. import checks
from .base import Risk

_HOST = CpuBackend(1, 1 << 26)


def spread(
    weights: Array, first: int, success: float, floor: float, factor: Array | None = None
) -> tuple[Array, int]:
    """Weights, and their first shape, at a rate 1 / success times as high."""
    if success == 1:
        return weights, first
    start, stop = spread_range(first, first + len(weights) - 1, success, floor)
    out = np.zeros(stop - start + 1)
    factor = np.ones(1) if factor is None else factor
    spread_shapes(weights, first, success, factor, floor * 1e-3, out, start)
    used = np.flatnonzero(out)
    return out[used[0] : used[-1] + 1], start + int(used[0])


def spread_range(first: int, last: int, success: float, floor: float) -> tuple[int, int]:
    """Shapes that hold all but `floor` of the result of `spread`, by Bernstein's inequality."""
    depth = -math.log(floor)
    start = (first - math.sqrt(2 * first * depth * (1 - success))) / success
    stop = (last + math.sqrt(2 * last * depth * (1 - success))) / success
    tail = depth / -math.log1p(-success) if success < 1 else 0
    return max(first, int(start)), int(stop + tail) + 1


def order_weights(weights: Array, floor: float) -> list[tuple[Array, int]]:
    """Weights of the minimum and the maximum at twice the rate, each with its first shape.

    Two copies share one stream of events. One copy ends after its own a events and i of the
    other's, which is negative binomial; it is the minimum if the other copy needs more than i.
    """
    used = np.flatnonzero(weights)
    own, first = weights[used[0] : used[-1] + 1].copy(), int(used[0]) + 1
    above = np.append(np.cumsum(own[::-1])[::-1], 0.0)
    below = np.append(0.0, np.cumsum(own))
    return [spread(own, first, 0.5, floor, 2 * factor) for factor in (above, below)]


class MixedErlang(Risk):
    """A mixture of Erlang distributions with one rate, where weights[0] weighs shape 1."""

    _unimodal = False
    weights: Array
    rate: float

    def __init__(self, weights: ArrayLike, rate: float) -> None:
        weights = np.trim_zeros(checks.masses(weights, "weights"), "b")
        self.__dict__.update(weights=weights, rate=checks.positive(rate, "rate"))

    def _key(self) -> Hashable:
        return MixedErlang, self.rate, self.weights.tobytes()

    def _kind(self) -> Hashable:
        return id(self)

    def __repr__(self) -> str:
        return f"MixedErlang(<{len(self.weights)} weights>, rate={self.rate:g})"

    def _average(self, values: Array, right: float, x: Array) -> Array:
        """E[values[N]], for N the number of events by time x."""
        means = np.minimum(self.rate * x, 2.0 * len(values) + 2000).ravel()
        return _HOST.poisson_average(values, 0, right, means).reshape(x.shape)

    def _cdf(self, x: Array) -> Array:
        return np.minimum(self._average(np.append(0.0, np.cumsum(self.weights)), 1.0, x), 1)

    def _sf(self, x: Array) -> Array:
        return np.minimum(self._average(np.cumsum(self.weights[::-1])[::-1].copy(), 0.0, x), 1)

    def _pdf(self, x: Array) -> Array:
        return self._average(self.rate * self.weights, 0.0, x)

    def _extent(self, floor: float) -> tuple[Any, Any]:
        first, last = np.flatnonzero(self.weights)[[0, -1]] + 1
        low, high = special.gammaincinv(first, floor), special.gammainccinv(last, floor)
        return low / self.rate, high / self.rate

    def _mean(self) -> Any:
        return self.weights @ np.arange(1, len(self.weights) + 1) / self.rate

    def _excess(self, start: Array) -> Array:
        twice = np.cumsum(np.cumsum(self.weights[::-1]))[::-1]
        return self._average(twice / self.rate, 0.0, np.asarray(start))

    def _raw_orders(self, j: Array) -> tuple[Array, Array]:
        def raw(weights: Array, first: int, rate: float) -> Any:
            return weights @ special.poch(first + np.arange(len(weights))[:, None], j) / rate**j

        lower = order_weights(self.weights, 1e-60)[0]
        return raw(self.weights, 1, self.rate), raw(*lower, 2 * self.rate)

    def _shapes(self) -> tuple[Array, float]:
        return self.weights, self.rate

    def _draw(self, n: int, rng: np.random.Generator) -> Array:
        return rng.gamma(rng.choice(len(self.weights), (1, n), p=self.weights) + 1, 1 / self.rate)

    def _order(self, state: int) -> "MixedErlang":
        weights, first = order_weights(self.weights, 1e-130)[state]
        return MixedErlang(np.pad(weights, (first - 1, 0)), 2 * self.rate)

    def minimum(self) -> "MixedErlang":
        """The smaller of two independent copies: a mixed Erlang at twice the rate."""
        return self._order(0)

    def maximum(self) -> "MixedErlang":
        """The larger of two independent copies: a mixed Erlang at twice the rate."""
        return self._order(1)
