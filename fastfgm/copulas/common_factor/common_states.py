"""The common states of the Gaussian, t, Gumbel and Clayton copulas.

Each rule over the state is the trapezoidal one. It resolves the joint density of some number of
risks, or a normal peak of some precision, and that number grows from one rule to the next.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy.special
from fastfgm_kernels.arrays import DeviceArray, FloatArray
from fastfgm_kernels.mixing import Mixing
from fastfgm_kernels.protocol import Backend

from ...numerics import special
from ...numerics.interpolation import EvenTable
from ..common_state import NO_SCALE, CommonState, StateLaws, StateRule, Steps
from ..conditioning import UNCONDITIONAL
from .basis import Accuracy
from .elliptical_model import EllipticalModel
from .frailties import even_nodes, gamma_ends
from .generators import Generator
from .normal_forms import NormalForms, factor_nodes, normal_mixing, normal_weights
from .refinement import Fineness, precision_of, rules_up_to, shifted_by
from .scales import NormalScore, student_quantiles
from .structures import OneFactor, Sectors
from .student import scale_step

# The chance past each end of a coordinate. All four ends leave a probability of 1e-9 six digits.
_DEPTH = 1e-16
# The first steps of a table. The factor's is in the distance over which it moves a risk's law by
# that law's own width.
_FACTOR_STEP, _SCALE_STEP = 0.5, 0.25
_SCORE_STEP = 0.7  # In a residual's standard deviations. The rule's error is then 1e-17.
_KNEE_DEPTH = 6.0  # Minus the log of about the chance that W is under the knee of its map.
_LARGEST_LATENT = 1e100  # It stands in for infinity, at the levels 0 and 1.


def _log_scales(df: float, scales: FloatArray | float) -> FloatArray:
    """The log of W at those values of the scale coordinate, which is all but that in W's body.

    The density of log W falls only exponentially on the left. Past a knee the map takes ever longer
    strides, so that the density in the coordinate falls double exponentially, as on the right.
    """
    return np.asarray(scales - np.exp(2 * (_knee(df) - scales)) / 2 if df < math.inf else scales)


def _knee(df: float) -> float:
    return -_KNEE_DEPTH / df - 1


def _scale_ends(df: float) -> tuple[float, float]:
    """The coordinates that have `_DEPTH` beyond them. The map's inverse is Lambert's function."""
    logs = np.array(gamma_ends(df / 2, _DEPTH)) / 2
    low, high = logs + scipy.special.wrightomega(2 * (_knee(df) - logs)) / 2
    return float(low), float(high)


@dataclass(frozen=True, eq=False)
class _GivenScores:
    """The risk's quantile of t, times W, is its loading times the factor plus a normal residual."""

    df: float
    scales: FloatArray
    """The logs of W."""
    factors: FloatArray
    loadings: FloatArray

    def _quantiles(self, cdf: FloatArray, sf: FloatArray) -> FloatArray:
        if self.df == math.inf:
            return NormalScore().latent(cdf, sf).clip(-_LARGEST_LATENT, _LARGEST_LATENT)
        return student_quantiles(self.df, cdf, sf).clip(-_LARGEST_LATENT, _LARGEST_LATENT)

    def _log_densities(self, quantiles: FloatArray) -> FloatArray:
        """Of the risk's own quantile, times √(2π)."""
        if self.df == math.inf:
            return -(quantiles**2) / 2
        constant = math.log(2 * math.pi / self.df) / 2 - special.betaln(self.df / 2, 0.5)
        return np.asarray(constant - (self.df + 1) / 2 * np.log1p(quantiles**2 / self.df))

    @property
    def _widths(self) -> FloatArray:
        return np.sqrt((1 - self.loadings) * (1 + self.loadings))

    def sfs(self, backend: Backend, sf: FloatArray) -> DeviceArray:
        widths = self._widths
        scores, slopes = np.broadcast_arrays(
            self._quantiles(1 - sf, sf) / widths, self.loadings / widths
        )
        flat = scores.flatten(), slopes.flatten()
        tails = backend.normal_tails(*flat, np.exp(self.scales), self.factors)
        return tails.reshape(-1, *scores.shape)

    def densities(self, backend: Backend, cdf: FloatArray, sf: FloatArray) -> DeviceArray:
        quantiles, widths, upload = self._quantiles(cdf, sf), self._widths, backend.upload
        scales = upload(self.scales[:, None, None, None])
        means = upload(self.factors[:, None, None]) * upload(self.loadings / widths)
        logs = backend.xp.exp(scales) * upload(quantiles / widths) - means
        logs *= logs
        logs *= -0.5
        logs += scales - upload(np.log(widths) + self._log_densities(quantiles))
        return backend.xp.exp(logs, out=logs).reshape(-1, *logs.shape[2:])


class EllipticalState(CommonState):
    def __init__(self, model: EllipticalModel, structure: OneFactor | Sectors) -> None:
        self._model, self._structure, self.loadings = model, structure, structure.loadings
        self._accuracy, sectors = Accuracy(model.accuracy.ripple, _DEPTH), 1
        # One factor is like a sector whose factor has a single state, which is its own law.
        self._sector_means: FloatArray = np.zeros(1)
        self._sector_width = 1.0
        if isinstance(structure, Sectors):
            among, self.sectors, sectors = structure.among, structure.sectors, structure.among.size
            forms = NormalForms(among, among.classes(np.arange(sectors)), self._accuracy)
            self.among = forms.form(Fineness())
            self._sector_means, self._sector_width = forms.grid.means, forms.grid.width
        self.neglected = 2 * _DEPTH * (sectors + 1)
        has_scale = model.df < math.inf
        self.rules = rules_up_to(max(structure.precision, structure.size * has_scale))
        scales, last = NO_SCALE, self._accuracy.last_score
        if has_scale:
            scales = EvenTable(
                *_scale_ends(model.df), _SCALE_STEP * min(2 / math.sqrt(model.df), 1)
            )
        width = math.sqrt(structure.residuals.min())
        factor_step = _FACTOR_STEP * width / max(math.sqrt(1 - width**2), width / 2)
        score_step = min(_SCORE_STEP * width, UNCONDITIONAL.score_step)
        self.steps = Steps(scales, EvenTable(-last, last, factor_step), score_step)

    def given(self, scales: FloatArray, factors: FloatArray, loadings: FloatArray) -> StateLaws:
        return _GivenScores(self._model.df, _log_scales(self._model.df, scales), factors, loadings)

    def rule(self, number: int) -> StateRule:
        accuracy, df, width = self._accuracy, self._model.df, self._sector_width
        precision, offset, reach = precision_of(number), shifted_by(number), 2 * accuracy.reach
        factors = factor_nodes(precision + 1 / width**2, accuracy, offset)
        rule = StateRule.of_factor(factors, normal_weights(factors, np.zeros(1), 1.0, reach)[0])
        rule = rule._replace(weights=normal_weights(factors, self._sector_means, width, reach))
        if df == math.inf:
            return rule
        step = scale_step(df, precision, accuracy) / 2  # That step is in the log of W squared.
        scales = even_nodes(*_scale_ends(df), step, offset)
        logs = 2 * _log_scales(df, scales)
        chances = np.exp(df / 2 * (logs - np.expm1(logs))) * (1 + 2 * scales - logs)
        return rule._replace(scales=scales, scale_chances=chances / chances.sum())

    def mixing(self, factors: FloatArray, loadings: FloatArray) -> Mixing:
        variances = (1 - loadings) * (1 + loadings)
        return normal_mixing(self._model.normal_grid, factors, loadings, variances)

    def scale_mixing(self, scale: float) -> Mixing | None:
        student = self._model.student
        return student.given(math.exp(_log_scales(self._model.df, scale))) if student else None

    def common_spread(self, spreads: FloatArray) -> float:
        return math.sqrt(max(float(self._structure.pair_sum(spreads[:, None], 1)[0]), 0.0))


@dataclass(frozen=True, eq=False)
class _GivenFrailty:
    """The risk's latent value is the log of the frailty plus a standard Gumbel variable."""

    generator: Generator
    is_flipped: bool
    factors: FloatArray

    def _latent(self, cdf: FloatArray, sf: FloatArray) -> FloatArray:
        latent = self.generator.latent(*((sf, cdf) if self.is_flipped else (cdf, sf)))
        return latent.clip(-_LARGEST_LATENT, _LARGEST_LATENT)

    @np.errstate(over="ignore")
    def sfs(self, backend: Backend, sf: FloatArray) -> DeviceArray:
        xp, latent = backend.xp, backend.upload(self._latent(1 - sf, sf))
        exponents = -xp.exp(backend.upload(self.factors[:, None, None]) - latent)
        return xp.exp(exponents) if self.is_flipped else -xp.expm1(exponents)

    @np.errstate(over="ignore")
    def densities(self, backend: Backend, cdf: FloatArray, sf: FloatArray) -> DeviceArray:
        xp, latent = backend.xp, self._latent(cdf, sf)
        logs = backend.upload(self.factors[:, None, None]) - backend.upload(latent)
        logs -= xp.exp(logs) + backend.upload(self.generator.log_derivative(1, -latent))
        return xp.exp(logs, out=logs)


class FrailtyState(CommonState):
    def __init__(
        self,
        d: int,
        generator: Generator,
        is_flipped: bool,
        accuracy: Accuracy,
        mixing_at: Callable[[FloatArray], Mixing],
    ) -> None:
        """`mixing_at` gives a risk's law at some logs of the frailty, in the copula's own basis."""
        self._generator, self._is_flipped, self._mixing_at = generator, is_flipped, mixing_at
        self._accuracy, self.neglected = Accuracy(accuracy.ripple, _DEPTH), 2 * _DEPTH
        self.loadings, self.rules = np.broadcast_to(1.0, d), rules_up_to(d)
        first = self.rule(0).factors
        factors = EvenTable(first.min(), first.max(), _FACTOR_STEP)
        self.steps = Steps(NO_SCALE, factors, UNCONDITIONAL.score_step)

    def given(self, scales: FloatArray, factors: FloatArray, loadings: FloatArray) -> StateLaws:
        return _GivenFrailty(self._generator, self._is_flipped, factors)

    def rule(self, number: int) -> StateRule:
        risks, offset = precision_of(number), shifted_by(number)
        return StateRule.of_factor(*self._generator.rule(risks, self._accuracy, offset))

    def mixing(self, factors: FloatArray, loadings: FloatArray) -> Mixing:
        return self._mixing_at(factors)

    def common_spread(self, spreads: FloatArray) -> float:
        correlation = math.sin(math.pi / 2 * self._generator.kendall)  # As if it were Gaussian.
        return math.sqrt(correlation) * float(spreads.sum())
