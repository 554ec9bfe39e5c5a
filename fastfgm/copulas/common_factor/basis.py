"""A basis of laws for a risk, from which its law given any value of the factors is mixed.

In state i, the risk's latent value y is normal with the mean μ_i and the standard deviation τ. The
means lie on a grid of step δ. A smooth density p is the convolution of that normal law with some q,
and the trapezoidal rule for the convolution is

    p(y) ≈ Σ_i δ q(μ_i) N(y; μ_i, τ²).

This is quasi-interpolation by Gaussians (Maz'ya and Schmidt's approximate approximation). It leaves
a ripple whose relative size is 2 exp(-2 π² κ²), where κ δ is the width of the integrand in μ. If p
is normal, then so is q. For any other analytic p, q(μ) = E p(μ + i τ N) with N standard normal.

The basis is the same for all risks and all values of the factors. So a risk's transforms are taken
in some tens or hundreds of states, however many nodes the factors need.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import NamedTuple, TypeAlias

import numpy as np
from fastfgm_kernels.arrays import FloatArray, IntArray
from fastfgm_kernels.cpu import normal_states
from fastfgm_kernels.mixing import Band
from fastfgm_kernels.threads import slices
from numpy.polynomial import hermite_e

from ...numerics import panels
from ..conditioning import Conditioning, ScoreRule
from ..state_law import Resolution
from .scales import NormalScore, Scale

# A ripple in each of d risks' laws moves a far tail of their sum by up to this many times √d.
_SENSITIVITY = 4.0
# Round-off leaves no use for a smaller ripple. With a larger one, the normal laws would be too wide
# for the densities that they are taken out of.
_LEAST_RIPPLE, _MOST_RIPPLE = 1e-14, 3e-5
_CUTS_A_RISK = 4  # The basis and the factors each end on two sides, and each end loses some mass.
_SPARE_REACH = 1.0  # In standard deviations. A normal law that is cut there loses 1e4 times less.
_HERMITE_NODES = 4  # On each side, times κ². The deconvolution's error then matches the ripple.
_STATES_A_BAND = 48  # A panel has mass in some 25 states, so it is then in one band or two.
_CHECKED_SCORE = 6.0  # Past it lies 1e-9 of the mass, too little for its spacing to matter.
_FARTHEST_SCORE = 14.0  # Past it lies 1e-44, which no mean can feel, and a quantile may overflow.


class Accuracy(NamedTuple):
    """What a `Resolution` asks of each risk."""

    ripple: float
    """The relative error of its density given the factors, and of a rule over the factors."""
    depth: float
    """The probability that may be left out at each end of the basis or of a factor."""

    @classmethod
    def of(cls, resolution: Resolution, d: int) -> "Accuracy":
        ripple = resolution.relative / (_SENSITIVITY * math.sqrt(d))
        depth = resolution.absolute / (_CUTS_A_RISK * d)
        return cls(min(max(ripple, _LEAST_RIPPLE), _MOST_RIPPLE), depth)

    @property
    def kappa(self) -> float:
        """The least standard deviation, in steps, of a normal law that the rule can sum."""
        return math.sqrt(math.log(2 / self.ripple) / 2) / math.pi

    @property
    def last_score(self) -> float:
        """The normal score that has `depth` beyond it."""
        return NormalScore().ends(self.depth)[1]

    @property
    def reach(self) -> float:
        """The standard deviations past which a normal law is taken to have no mass."""
        return self.last_score + _SPARE_REACH


def attainable(resolution: Resolution, d: int) -> Resolution:
    """With no smaller a relative error than round-off allows."""
    least = _LEAST_RIPPLE * _SENSITIVITY * math.sqrt(d)
    return resolution._replace(relative=max(resolution.relative, least))


class NormalGrid(NamedTuple):
    """Normal laws of one standard deviation, whose means are evenly spaced."""

    first: float
    step: float
    size: int
    width: float
    accuracy: Accuracy

    @classmethod
    def covering(
        cls, low: float, high: float, step: float, width: float, accuracy: Accuracy
    ) -> "NormalGrid":
        steps = math.ceil((high - low) / step)
        return cls((low + high - steps * step) / 2, step, steps + 1, width, accuracy)

    @property
    def means(self) -> FloatArray:
        return self.first + self.step * np.arange(self.size)

    def nearest(self, latent: FloatArray) -> IntArray:
        places = np.rint((latent - self.first) / self.step).clip(0, self.size - 1)
        return np.asarray(places, np.int64)

    def band(
        self, ends: FloatArray, centres: FloatArray, weights_at: Callable[[FloatArray], FloatArray]
    ) -> Band:
        """Some mixtures, which have weight only at means between the least of `ends` and the most.

        `weights_at` takes means to (kinds, nodes, means) weights. What a mixture then lacks of 1 is
        round-off, or lies past the grid's end, and goes to the state that is nearest its centre.
        """
        first, last = self.nearest(np.array([ends.min(), ends.max()])).tolist()
        states, places = slice(first, last + 1), self.nearest(centres).clip(first, last) - first
        weights = weights_at(self.means[states])
        kinds, nodes = np.indices(places.shape, sparse=True)
        weights[kinds, nodes, places] += 1 - weights.sum(axis=2)
        return Band(states, weights)

    def normal_band(self, means: FloatArray, variances: FloatArray) -> Band:
        """Normal laws with (kinds, nodes) means and (kinds, 1) variances, as mixtures."""
        spreads, reach = np.sqrt(variances - self.width**2), self.accuracy.reach

        def weights_at(states: FloatArray) -> FloatArray:
            squares = ((states - means[:, :, None]) / spreads[:, :, None]) ** 2
            densities = np.exp(-squares / 2, out=np.zeros(squares.shape), where=squares < reach**2)
            return np.asarray(
                densities * (self.step / math.sqrt(2 * math.pi) / spreads[:, :, None])
            )

        return self.band(
            np.array([means - reach * spreads, means + reach * spreads]), means, weights_at
        )

    def deconvolved(self, density: "ComplexDensity", states: FloatArray) -> FloatArray:
        """δ q at those means, by Gauss-Hermite quadrature of E p(μ + i τ N).

        The density is real on the real line, so the nodes on one side give those on the other.
        """
        count = round(_HERMITE_NODES * self.accuracy.kappa**2)
        nodes, weights = (part[count:] for part in hermite_e.hermegauss(2 * count))
        terms = (
            weight * density(states, self.width * node)
            for node, weight in zip(nodes, weights / weights.sum(), strict=True)
        )
        return np.asarray(self.step * sum(terms))


ComplexDensity: TypeAlias = Callable[[FloatArray, float], FloatArray]
"""From y and b to the real part of some densities at y + i b, with y on the last axis."""


@dataclass(frozen=True)
class NormalBasis(Conditioning):
    scale: Scale
    grid: NormalGrid
    weights: FloatArray = field(compare=False)
    """Those of the risk's own law. Where it has next to no mass, they may be just under 0."""

    @property
    def chances(self) -> FloatArray:
        return self.weights

    def beyond(self, latent: FloatArray, sign: float, states: slice = slice(None)) -> FloatArray:
        """Each state's mass above those values, or under them if `sign` is -1."""
        grid = self.grid
        scores, means = (
            sign / grid.width * values for values in (latent.ravel(), grid.means[states])
        )
        out = np.empty((len(means), latent.size))
        normal_states.upper_tails(scores, means, grid.accuracy.reach, out)
        return out.reshape(len(means), *latent.shape)

    def bands(self, values: FloatArray, are_cdfs: bool) -> Iterator[panels.Band]:
        grid, values = self.grid, values.clip(0, 1)
        latent = self.scale.latent(*((values, 1 - values) if are_cdfs else (1 - values, values)))
        reach = grid.accuracy.reach * grid.width
        lows, highs = latent.min(axis=1) - reach, latent.max(axis=1) + reach
        for states in slices(grid.size, -(-grid.size // -(-grid.size // _STATES_A_BAND))):
            means = grid.means[states]
            if len(places := np.flatnonzero((lows < means[-1]) & (highs > means[0]))):
                yield panels.Band(
                    states, places, self.beyond(latent[places], 1 - 2 * are_cdfs, states)
                )

    def sfs(self, sf: FloatArray) -> FloatArray:
        sf = sf.clip(0, 1)
        return self.beyond(self.scale.latent(1 - sf, sf), 1.0)

    def cdfs(self, cdf: FloatArray) -> FloatArray:
        cdf = cdf.clip(0, 1)
        return self.beyond(self.scale.latent(cdf, 1 - cdf), -1.0)

    def masses(self, masses: FloatArray, below: FloatArray, above: FloatArray) -> FloatArray:
        grid, shape, out = self.grid, masses.shape, np.empty((self.grid.size, masses.size))
        masses, below, above = (part.clip(0, 1).ravel() for part in (masses, below, above))
        lows = self.scale.latent(below, np.minimum(above + masses, 1)) / grid.width
        highs = self.scale.latent(np.minimum(below + masses, 1), above) / grid.width
        highs = np.where(masses > 0, highs, lows)
        normal_states.between(lows, highs, grid.means / grid.width, grid.accuracy.reach, out)
        return out.reshape(grid.size, *shape)

    def _scores(self, latent: FloatArray) -> FloatArray:
        scores = NormalScore().latent(*self.scale.levels(latent))
        return scores.clip(-_FARTHEST_SCORE, _FARTHEST_SCORE)

    def score_rule(self, step: float) -> ScoreRule:
        """The trapezoidal rule on the latent scale, with a node at each mean."""
        grid, at_means = self.grid, self._scores(self.grid.means)
        is_checked = np.abs(at_means[1:] + at_means[:-1]) < 2 * _CHECKED_SCORE
        parts = math.ceil(np.diff(at_means)[is_checked].max() / step)
        spare = math.ceil(grid.accuracy.reach * grid.width / grid.step)
        places = np.arange(-spare * parts, (grid.size - 1 + spare) * parts + 1) / parts
        distances = (places - np.arange(grid.size)[:, None]) * (grid.step / grid.width)
        is_near = np.abs(distances) < grid.accuracy.reach
        masses = np.exp(-(distances**2) / 2, out=np.zeros(distances.shape), where=is_near)
        masses /= masses.sum(axis=1, keepdims=True)
        return ScoreRule(self._scores(grid.first + grid.step * places), masses[:, None])
