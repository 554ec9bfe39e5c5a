"""A copula as one state that all risks share, given which they are independent.

A `Conditioning` gives each risk a state of its own, which suits any copula. Under some, such as EPD
and those with common factors, one *common state* does for all. The risks' cumulants then add in
each value of it, which is how a long book is summed (`methods.inversion.pool`).

The state has two coordinates. The *factor* is a hidden rank, a normal score or the log of a
frailty, and each sector has its own. The *scale* rises with a t copula's W, and is 0 under any
other.
"""

from abc import ABC, abstractmethod
from typing import NamedTuple, Protocol

import numpy as np
from fastfgm_kernels.arrays import DeviceArray, FloatArray, IntArray
from fastfgm_kernels.forms import Form
from fastfgm_kernels.mixing import Mixing
from fastfgm_kernels.protocol import Backend

from ..numerics.interpolation import EvenTable
from .conditioning import FewStates

NO_SCALE = EvenTable(0.0, 0.0, 1.0)


class StateLaws(Protocol):
    """The laws of some risks in some states.

    Levels are (points, risks) or (points, 1), and results have the states before those axes.
    """

    def sfs(self, backend: Backend, sf: FloatArray) -> DeviceArray:
        """The survival function in each state, where the risk's own is `sf`."""

    def densities(self, backend: Backend, cdf: FloatArray, sf: FloatArray) -> DeviceArray:
        """The density in each state over the risk's own."""


class OwnStates(NamedTuple):
    """The `StateLaws` of a conditioning. Its states are few, so they are found on the host."""

    conditioning: FewStates

    def sfs(self, backend: Backend, sf: FloatArray) -> DeviceArray:
        return backend.upload(self.conditioning.sfs(sf))

    def densities(self, backend: Backend, cdf: FloatArray, sf: FloatArray) -> DeviceArray:
        return backend.upload(self.conditioning.densities(cdf, sf))


class Steps(NamedTuple):
    """How finely a function of the state is tabulated, and how finely a risk is integrated."""

    scales: EvenTable
    factors: EvenTable
    score: float
    """The step of the trapezoidal rule in a risk's own normal score."""

    def refined(self, by_scale: float, by_factor: float, by_score: float) -> "Steps":
        """With each step multiplied by its number."""
        scales, factors = self.scales.refined(by_scale), self.factors.refined(by_factor)
        return Steps(scales, factors, by_score * self.score)


class StateRule(NamedTuple):
    """A quadrature rule over the state, which is the product of one for each coordinate."""

    scales: FloatArray
    scale_chances: FloatArray
    factors: FloatArray
    factor_chances: FloatArray
    """Those of any one sector's factor."""
    weights: FloatArray
    """(rules, factors): one rule for each state of the form `among`, or else just the chances."""

    @classmethod
    def of_factor(cls, factors: FloatArray, chances: FloatArray) -> "StateRule":
        return cls(np.zeros(1), np.ones(1), factors, chances, chances[None])


class CommonState(ABC):
    loadings: FloatArray
    """For each risk, the one parameter of its law given the state."""
    steps: Steps
    """A first guess, which the caller makes finer as its risks need."""
    rules: int
    """How many rules there are. The last is right for any risks."""
    sectors: IntArray | None = None
    """For each risk, if there are several."""
    among: Form | None = None
    """The contraction over the sectors, each of which is one row of its factors."""
    neglected = 0.0
    """The chance of the states that the rules leave out."""

    @property
    def sector_count(self) -> int:
        return 1 if self.among is None else len(self.among.rows)

    @property
    def coarse_rule(self) -> int:
        """The number of a rule that integrates a smooth function of the state to round-off."""
        return min(1, self.rules - 1)

    @abstractmethod
    def given(self, scales: FloatArray, factors: FloatArray, loadings: FloatArray) -> StateLaws:
        """At each scale with each factor in turn. One loading may stand for all the risks."""

    @abstractmethod
    def rule(self, number: int) -> StateRule:
        """Each is finer than the one before, and shares no node with it."""

    @abstractmethod
    def mixing(self, factors: FloatArray, loadings: FloatArray) -> Mixing:
        """For each loading, a risk's law at those factors as a mixture of its own states."""

    def scale_mixing(self, scale: float) -> Mixing | None:
        """If the scale matters, what a risk's own states must go through first."""
        return None

    def common_spread(self, spreads: FloatArray) -> float:
        """About the standard deviation that the state gives the sum, if it leaves it one mode.

        Each risk moves with its own normal score by about its entry in `spreads`. Finitely many
        states give a mode each, which is no wider than that of independent risks, and so give 0.
        """
        return 0.0
