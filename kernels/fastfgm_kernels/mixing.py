"""Matrices that take a risk's transforms in some states to those in other states.

Each new state, or *node*, is a mixture of the old ones, so each row of a matrix adds up to 1. Most
of a row is 0, since a node draws only on the states near it. The nodes are therefore taken in
blocks, and only the band of states that a block draws on is multiplied. Risks of different *kinds*,
such as those with different loadings, have different matrices.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np

from . import costs
from .arrays import DeviceArray, FloatArray, IntArray
from .protocol import Backend
from .threads import slices

# So many nodes are enough for BLAS to reach its speed, and few enough for their band to be narrow.
NODES_A_BLOCK = 64


class Band(NamedTuple):
    """The part of some matrices that a block of nodes has weights in."""

    states: slice
    weights: FloatArray
    """(kinds, nodes, states)"""


FindBand: TypeAlias = Callable[[IntArray, slice], Band]
"""From some kinds and a block of nodes to their band."""


class Mixing:
    """A (nodes, states) matrix for each kind of risk. Its bands are worked out on demand."""

    def __init__(self, nodes: int, states: int, find_band: FindBand, band_width: float) -> None:
        """A block of nodes draws on about `band_width` states."""
        self.nodes, self.states, self._find_band = nodes, states, find_band
        self.blocks = slices(nodes, -(-nodes // -(-nodes // NODES_A_BLOCK)))
        self.work = nodes * min(band_width, states) / costs.MIXING_SPEEDUP
        """The multiplications for one risk at one frequency, as a `Form` counts them."""
        self._kept: dict[tuple[bytes, int], Band] = {}
        self._kept_bytes = 0

    def band(self, kinds: IntArray, block: slice) -> Band:
        """Its weights have one kind if all of these are the same, so that they broadcast."""
        kinds = kinds[:1] if (kinds == kinds[0]).all() else kinds
        key = kinds.tobytes(), block.start
        if (band := self._kept.get(key)) is None:
            band = self._find_band(kinds, block)
            if self._kept_bytes < costs.KEPT_MIXING_BYTES:
                self._kept[key] = band
                self._kept_bytes += band.weights.nbytes
        return band

    def applied(self, backend: Backend, factors: DeviceArray) -> DeviceArray:
        """(risks, nodes, F), for risks that are all of the first kind."""
        bands = (self.band(np.zeros(1, np.int64), block) for block in self.blocks)
        return backend.xp.concatenate([forward(backend, band, factors) for band in bands], axis=1)

    def pulled_back(self, backend: Backend, cotangents: DeviceArray) -> DeviceArray:
        """(risks, states, F): the reverse of `applied`."""
        out = backend.xp.zeros((len(cotangents), self.states, cotangents.shape[2]), complex)
        for block in self.blocks:
            backward(backend, self.band(np.zeros(1, np.int64), block), cotangents[:, block], out)
        return out

    def matrix(self) -> FloatArray:
        """The whole of the first kind's."""
        out = np.zeros((self.nodes, self.states))
        for block in self.blocks:
            states, weights = self.band(np.zeros(1, np.int64), block)
            out[block, states] = weights[0]
        return out


def slope_between(lower: Mixing, upper: Mixing, steps: FloatArray) -> Mixing:
    """Their difference over each kind's step. Its rows add up to 0."""

    def band(kinds: IntArray, block: slice) -> Band:
        bands = lower.band(kinds, block), upper.band(kinds, block)
        first, stop = min(one.states.start for one in bands), max(one.states.stop for one in bands)
        weights = np.zeros((*bands[0].weights.shape[:2], stop - first))
        for sign, (states, own) in zip((-1, 1), bands, strict=True):
            weights[:, :, states.start - first : states.stop - first] += sign * own
        return Band(slice(first, stop), weights / steps[kinds, None, None])

    return Mixing(lower.nodes, lower.states, band, lower.states)


def forward(backend: Backend, band: Band, factors: DeviceArray) -> DeviceArray:
    """(risks, nodes, F), from contiguous (risks, states, F) factors."""
    # The weights are real, so the real and imaginary parts can go through one real product.
    return (backend.resident(band.weights) @ factors.view(float)[:, band.states]).view(complex)


def backward(backend: Backend, band: Band, cotangents: DeviceArray, out: DeviceArray) -> None:
    """Add to (risks, states, F) `out` what the cotangents of the nodes give those of the states."""
    as_reals = backend.xp.ascontiguousarray(cotangents).view(float)
    of_band = out[:, band.states]
    of_band += (backend.resident(band.weights).transpose(0, 2, 1) @ as_reals).view(complex)
