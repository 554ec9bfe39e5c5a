"""One mixed Erlang distribution (the paper's Section 4.2)."""

from typing import Self

import numpy as np
from fastfgm_kernels.arrays import FloatArray
from fastfgm_kernels.cpu.backend import CpuBackend

from ..numerics import special
from ..numerics.stages import Stages, rank_stages
from .base import Family, Traits
from .columns import Column, Key, columns
from .records import Interval, RawMoments

_HOST = CpuBackend(workers=1, block_bytes=64 << 20)  # its caller may be one of several threads
_TRAITS = Traits(is_unimodal=False)
_SPARE_EVENTS = 2000  # past twice the last shape and this many more, the tail has underflowed
_LEAST_WEIGHT = 1e-60  # of the minimum's weights; no moment of a usual order can feel less


@columns
class MixedErlangFamily(Family):
    weights: FloatArray
    """Flat. weights[0] is that of shape 1."""
    rate: float

    @property
    def size(self) -> int:
        return 1

    def row(self, row: int) -> Self:
        return self

    @property
    def traits(self) -> Traits:
        return _TRAITS

    def _average(self, values: FloatArray, after: float, x: FloatArray) -> FloatArray:
        """E[values[N]], for N the number of events by time x. Past their end they are `after`."""
        means = np.minimum(self.rate * x, 2.0 * len(values) + _SPARE_EVENTS).ravel()
        return _HOST.poisson_average(values, 0, after, means).reshape(x.shape)

    def cdf(self, x: FloatArray) -> FloatArray:
        return np.minimum(self._average(np.append(0.0, np.cumsum(self.weights)), 1.0, x), 1)

    def sf(self, x: FloatArray) -> FloatArray:
        return np.minimum(self._average(np.cumsum(self.weights[::-1])[::-1].copy(), 0.0, x), 1)

    def pdf(self, x: FloatArray) -> FloatArray:
        return self._average(self.rate * self.weights, 0.0, x)

    def extent(self, least_mass: float) -> Interval:
        first, last = np.flatnonzero(self.weights)[[0, -1]] + 1
        low, high = special.gammaincinv(first, least_mass), special.gammainccinv(last, least_mass)
        return Interval(low / self.rate, high / self.rate)

    def mean(self) -> Column:
        return self.weights @ np.arange(1, len(self.weights) + 1) / self.rate

    def excess(self, start: FloatArray) -> FloatArray:
        stages_to_come = np.cumsum(np.cumsum(self.weights[::-1]))[::-1]
        return self._average(stages_to_come / self.rate, 0.0, start)

    def raw_moments(self, j: FloatArray) -> RawMoments:
        def of(stages: Stages, rate: float) -> FloatArray:
            shapes = stages.first + np.arange(len(stages.weights))[:, None]
            return (stages.weights @ special.poch(shapes, j)) / rate**j

        minimum = rank_stages(self.weights, _LEAST_WEIGHT)[0]
        return RawMoments(of(Stages(self.weights, 1), self.rate), of(minimum, 2 * self.rate))

    def draw(self, n: int, rng: np.random.Generator) -> FloatArray:
        return rng.gamma(rng.choice(len(self.weights), (1, n), p=self.weights) + 1, 1 / self.rate)

    def key(self) -> Key:
        return MixedErlangFamily, self.rate, self.weights.tobytes()

    def stacking_key(self) -> None:
        return None

    def __repr__(self) -> str:
        return f"MixedErlang(<{len(self.weights)} weights>, rate={self.rate:g})"
