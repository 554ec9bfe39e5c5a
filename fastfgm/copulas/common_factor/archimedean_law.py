"""The states of a Gumbel or Clayton copula, and its closed forms."""

import math
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import scipy.special
from fastfgm_kernels.arrays import EPSILON, TINY, FloatArray, IntArray
from fastfgm_kernels.factor_forms import Factor, InChunks, OverFactor
from fastfgm_kernels.forms import Form
from fastfgm_kernels.lazy import cached_property
from fastfgm_kernels.mixing import Band, Mixing

from ..markov import ChainLaw
from ..state_law import FIRST_WIDTH, USUAL_RESOLUTION, Resolution, StateLaw
from .basis import Accuracy, NormalBasis, NormalGrid, attainable
from .common_states import FrailtyState
from .generators import Generator
from .refinement import MOST_EXACT_STATES, Fineness, refined
from .scales import Mirrored, Scale

# The basis has this standard deviation, over κ. The Gumbel law's Fourier transform falls as
# exp(-π k / 2), and with a wider basis its deconvolution would alias.
_WIDTH = 0.2
# The Gumbel law is cut where it has the basis's depth to the power 1.2 beyond.
_EXTRA_DEPTH = 1.2
_CLOSED_FORMS = Accuracy(ripple=1e-14, depth=1e-30)  # For the copula's own cdf and correlations.
# The nodes at which the trapezoidal rule takes a mean over the Gumbel law to round-off.
_GUMBEL_NODES = np.arange(-4, 38, 0.25)


def _gumbel_band(
    grid: NormalGrid, sign: float, nodes: FloatArray, _: IntArray, block: slice
) -> Band:
    """The laws of sign × (node + a Gumbel variable), as mixtures."""
    log_depth, centres = -_EXTRA_DEPTH * math.log(grid.accuracy.depth), nodes[None, block]
    least = -math.log(log_depth) - 1  # Off the real line the density's left side dies away later.

    def weights_at(states: FloatArray) -> FloatArray:
        distances = sign * states - centres[:, :, None]
        is_near, weights = (distances > least) & (distances < log_depth), np.zeros(distances.shape)
        weights[is_near] = grid.deconvolved(_gumbel_density, np.exp(-distances[is_near]))
        return weights

    ends = sign * np.array([centres + least, centres + log_depth])
    return grid.band(ends, sign * centres, weights_at)


def _gumbel_density(decays: FloatArray, height: float) -> FloatArray:
    """The real part of exp(-z - exp(-z)) at z = x + i height, given exp(-x)."""
    moduli = decays * np.exp(-math.cos(height) * decays)
    return np.asarray(moduli * np.cos(math.sin(height) * decays - height))


@dataclass(frozen=True, eq=False)
class ArchimedeanLaw(StateLaw):
    generator: Generator
    is_flipped: bool = False
    """If so, it is the survival copula: the law of 1 - U."""
    wanted: Resolution = USUAL_RESOLUTION

    # Its states

    def resolved(self, resolution: Resolution) -> StateLaw:
        return ChainLaw(1, 0.0) if self.d == 1 else replace(self, wanted=resolution)

    @property
    def resolution(self) -> Resolution:
        return attainable(self.wanted, self.d)

    @cached_property
    def is_regularized(self) -> bool:
        """Given the frailty, a risk's normal score has a standard deviation of about 1 / θ."""
        if self.d == 1 or self.generator.theta * min(self.wanted.least_width, FIRST_WIDTH) <= 1:
            return False
        return self._grid_of(self.generator, USUAL_RESOLUTION).size > MOST_EXACT_STATES

    @cached_property
    def _summed(self) -> Generator:
        """The generator that sums are taken under."""
        weaker = replace(self.generator, theta=1 / self.wanted.least_width)
        return weaker if self.is_regularized else self.generator

    def _scale_of(self, generator: Generator) -> Scale:
        return Mirrored(generator) if self.is_flipped else generator

    def _grid_of(self, generator: Generator, resolution: Resolution) -> NormalGrid:
        accuracy = Accuracy.of(resolution, self.d)
        width, ends = _WIDTH / accuracy.kappa, self._scale_of(generator).ends(accuracy.depth)
        # The grid goes on for as long as a state can have mass between those ends.
        low, high = np.add(ends, width * accuracy.last_score * np.array([-1, 1])).tolist()
        return NormalGrid.covering(low, high, width / accuracy.kappa, width, accuracy)

    @cached_property
    def _grid(self) -> NormalGrid:
        return self._grid_of(self._summed, self.wanted)

    def _mixing_at(self, nodes: FloatArray) -> Mixing:
        """A risk's law at some logs of the frailty."""
        grid = self._grid
        find_band = partial(_gumbel_band, grid, -1.0 if self.is_flipped else 1.0, nodes)
        band_width = min(-math.log(grid.accuracy.depth) / grid.step, grid.size / 2)
        return Mixing(len(nodes), grid.size, find_band, band_width)

    def _given_frailty(self, risks: float, offset: float = 0.0) -> tuple[Mixing, FloatArray]:
        """The frailty's rule for that many risks: a risk's law at its nodes, and its weights."""
        nodes, weights = self._summed.rule(risks, self._grid.accuracy, offset)
        return self._mixing_at(nodes), weights

    @cached_property
    def _for_pairs(self) -> tuple[FloatArray, FloatArray]:
        """That for two risks, with the mixing as a matrix."""
        mixing, weights = self._given_frailty(2)
        return mixing.matrix(), weights

    @cached_property
    def _basis(self) -> NormalBasis:
        matrix, weights = self._for_pairs
        return NormalBasis(self._scale_of(self._summed), self._grid, weights @ matrix)

    def conditioning(self, rows: IntArray) -> NormalBasis:
        return self._basis

    @cached_property
    def _rules(self) -> dict[Fineness, tuple[Mixing, FloatArray]]:
        return {}

    def form(self, rows: IntArray, exact: bool) -> Form:
        used, classes, repeats = np.unique(rows, return_inverse=True, return_counts=True)

        def rule(fineness: Fineness) -> Form:
            if fineness not in self._rules:
                self._rules[fineness] = self._given_frailty(
                    fineness.share * self.d, fineness.offset
                )
            mixing, weights = self._rules[fineness]
            return OverFactor(Factor(used, np.zeros_like(used), repeats, mixing, weights[None]))

        inner = refined(rule, self.d, self.wanted, self.d, exact)
        return InChunks(inner, classes, widest=len(used) * self._grid.size)

    def common_state(self) -> FrailtyState | None:
        if self.is_regularized:
            return None
        accuracy = self._grid.accuracy
        return FrailtyState(self.d, self.generator, self.is_flipped, accuracy, self._mixing_at)

    def covariances(self, values: FloatArray) -> FloatArray:
        matrix, weights = self._for_pairs
        given = values @ matrix.T
        return given * weights @ given.T

    def covariance_sum(self, values: FloatArray, rows: IntArray) -> float:
        (matrix, weights), repeats = self._for_pairs, np.bincount(rows, minlength=len(values))
        given = values @ matrix.T
        return float(weights @ ((repeats @ given) ** 2 - repeats @ given**2)) / 2

    def pair_law(self, i: int, j: int) -> FloatArray:
        matrix, weights = self._for_pairs
        return matrix.T * weights @ matrix

    # The copula itself

    def _latent(self, levels: FloatArray) -> FloatArray:
        """On the generator's own scale, which is not flipped."""
        cdf, sf = (1 - levels, levels) if self.is_flipped else (levels, 1 - levels)
        return self.generator.latent(cdf, sf)

    def cdf(self, levels: FloatArray) -> FloatArray:
        latent = self._latent(levels)
        if not self.is_flipped:
            return self.generator.levels(-np.logaddexp.reduce(-latent, axis=1)).cdf
        # Inclusion and exclusion would cancel, so the risks' chances are multiplied at each node.
        total = np.zeros(len(levels))
        with np.errstate(over="ignore"):
            for node, weight in zip(*self.generator.rule(self.d, _CLOSED_FORMS), strict=True):
                total += weight * (-np.expm1(-np.exp(node - latent))).prod(axis=1)
        return total

    def pdf(self, levels: FloatArray) -> FloatArray:
        """On an edge of the cube, it is the value just inside."""
        log_ts = -self._latent(levels.clip(TINY, 1 - EPSILON / 2))
        log_sum = scipy.special.logsumexp(log_ts, axis=1)
        joint = self.generator.log_derivative(self.d, log_sum) - self.d * log_sum
        margins = self.generator.log_derivative(1, log_ts) - log_ts
        with np.errstate(over="ignore"):
            return np.asarray(np.exp(joint - margins.sum(axis=1)))

    @property
    def pair_spearman(self) -> float:
        """12 E[E(U | V)²] - 3."""
        nodes, weights = self.generator.rule(2, _CLOSED_FORMS)
        densities = np.exp(-_GUMBEL_NODES - np.exp(-_GUMBEL_NODES))
        means = self.generator.levels(nodes[:, None] + _GUMBEL_NODES).cdf @ densities
        return max(float(12 * weights @ (means / densities.sum() - 0.5) ** 2), 0.0)

    def spearmans(self) -> FloatArray:
        return np.full((self.d, self.d), self.pair_spearman)

    def kendalls(self) -> FloatArray:
        return np.full((self.d, self.d), self.generator.kendall)

    def tail_dependences(self, is_upper: bool) -> FloatArray:
        return np.full(
            (self.d, self.d), self.generator.tail_dependence(is_upper != self.is_flipped)
        )

    def draw_levels(self, n: int, rng: np.random.Generator) -> FloatArray:
        latent = self.generator.draw(n, rng)[:, None] + rng.gumbel(size=(n, self.d))
        cdf, sf = self.generator.levels(latent)
        return sf if self.is_flipped else cdf

    def __getstate__(self) -> dict[str, object]:
        """Without what was worked out from it."""
        return {name: getattr(self, name) for name in self.__dataclass_fields__}
