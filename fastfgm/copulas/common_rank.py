"""The common state of independence, EPD and `Factor`: one hidden rank that the risks may copy."""

from dataclasses import dataclass

import numpy as np
from fastfgm_kernels.arrays import DeviceArray, FloatArray, IntArray
from fastfgm_kernels.mixing import Band, Mixing
from fastfgm_kernels.protocol import Backend

from ..numerics.interpolation import EvenTable
from .common_state import NO_SCALE, CommonState, OwnStates, StateLaws, StateRule, Steps
from .conditioning import UNCONDITIONAL, FewStates, OrderStatistics


@dataclass(frozen=True, eq=False)
class _GivenRank:
    """A risk copies the hidden rank, or its opposite, with the chance of its loading's size."""

    ranks: OrderStatistics
    loadings: FloatArray

    def mixed(self, if_copied: FloatArray, own: FloatArray | float) -> FloatArray:
        if_copied = np.where(self.loadings < 0, if_copied[::-1], if_copied)
        return np.asarray(own + np.abs(self.loadings) * (if_copied - own))

    def sfs(self, backend: Backend, sf: FloatArray) -> DeviceArray:
        return backend.upload(self.mixed(self.ranks.sfs(sf), sf))

    def densities(self, backend: Backend, cdf: FloatArray, sf: FloatArray) -> DeviceArray:
        return backend.upload(self.mixed(self.ranks.densities(cdf, sf), 1.0))


class CommonRank(CommonState):
    """If no risk ever copies the hidden rank, one value of it stands for all."""

    rules = 1

    def __init__(self, order: int, loadings: FloatArray) -> None:
        self._ranks, self.loadings = OrderStatistics(order), loadings
        self._values = order if loadings.any() else 1
        self.laws: FewStates = self._ranks if loadings.any() else UNCONDITIONAL
        """A risk's own states."""
        self.steps = Steps(NO_SCALE, EvenTable(0.0, self._values - 1.0, 1.0), self.laws.score_step)

    def given(self, scales: FloatArray, factors: FloatArray, loadings: FloatArray) -> StateLaws:
        return _GivenRank(self._ranks, loadings) if self._values > 1 else OwnStates(UNCONDITIONAL)

    def from_own_states(self, values: FloatArray, loadings: FloatArray) -> FloatArray:
        """(states, ..., risks) expectations given the hidden rank, from those given their own."""
        return _GivenRank(self._ranks, loadings).mixed(values, values.mean(axis=0))

    def rule(self, number: int) -> StateRule:
        ranks = self.steps.factors.nodes
        return StateRule.of_factor(ranks, np.full(len(ranks), 1 / len(ranks)))

    def mixing(self, factors: FloatArray, loadings: FloatArray) -> Mixing:
        order = self._ranks.order

        def band(kinds: IntArray, block: slice) -> Band:
            copies, chances = np.eye(order)[: self._values][block], loadings[kinds, None, None]
            copies = np.where(chances < 0, copies[:, ::-1], copies)
            return Band(slice(0, order), 1 / order + np.abs(chances) * (copies - 1 / order))

        return Mixing(self._values, order, band, order)
