"""The law of a Gaussian or t copula. The Gaussian one has infinitely many degrees of freedom."""

import math
from dataclasses import dataclass, replace

import numpy as np
import scipy.linalg
from fastfgm_kernels.arrays import COMPLEX_BYTES, EPSILON, TINY, ComplexArray, FloatArray, IntArray
from fastfgm_kernels.forms import Form
from fastfgm_kernels.lazy import cached_property
from fastfgm_kernels.pair_tangents import Replacements, pair_tangents
from fastfgm_kernels.protocol import Backend
from fastfgm_kernels.threads import slices

from ... import dispatch
from ...errors import InputError
from ...numerics import special
from ...settings import Settings
from ..base import reserve_matrix
from ..markov import ChainLaw
from ..state_law import FIRST_WIDTH, SCRAMBLES, USUAL_RESOLUTION, Resolution, StateLaw
from . import mehler
from .basis import NormalBasis, attainable
from .common_states import EllipticalState
from .elliptical_model import EllipticalModel
from .frailties import Rule
from .normal_forms import Differentiation, normal_chances
from .refinement import MOST_EXACT_STATES
from .scales import NormalScore, student_levels, student_quantiles
from .structures import FullMatrix, OneFactor, Sectors, Structure
from .student import scale_rule, scale_step, spearman_of

_FOR_CDF = Resolution(relative=1e-11, absolute=1e-30)  # The copula's own cdf can afford this.
_NARROWEST_FOR_CDF = 0.02  # With a narrower residual, the cdf is left to SciPy.
_CDF_POINTS = 2**18  # SciPy's lattice rule then gives a t copula's cdf to about 1e-5.
_SINGULAR = 1e-12  # A squared Cholesky pivot under this is round-off.


@dataclass(frozen=True, eq=False)
class EllipticalLaw(StateLaw):
    structure: Structure
    df: float
    wanted: Resolution = USUAL_RESOLUTION
    scrambles: tuple[int, ...] = tuple(range(SCRAMBLES))
    shared_model: EllipticalModel | None = None
    """That of the law that this is a replicate of."""

    # Its states

    def resolved(self, resolution: Resolution) -> StateLaw:
        is_uncorrelated = (
            isinstance(self.structure, OneFactor) and not self.structure.loadings.any()
        )
        if self.d == 1 or (is_uncorrelated and self.df == math.inf):
            return ChainLaw(self.d, 0.0)
        # Risks that all move together, or against each other, do so whatever the common scale is.
        is_extreme = isinstance(self.structure, OneFactor) and not self.structure.residuals.any()
        df = math.inf if is_extreme else self.df
        return replace(self, df=df, wanted=resolution, shared_model=None)

    @property
    def resolution(self) -> Resolution:
        return attainable(self.wanted, self.d)

    @property
    def sampled_scores(self) -> int:
        return self.structure.sampled.size if self.structure.sampled else 0

    @cached_property
    def is_regularized(self) -> bool:
        narrowest = self.structure.narrowest
        if self.d == 1 or narrowest >= min(self.wanted.least_width, FIRST_WIDTH):
            return False
        if self.sampled_scores or narrowest * MOST_EXACT_STATES < 1:
            return True
        # The narrowest residual may be a sector's, so it is tried as that of a single risk.
        alone = OneFactor(np.array([math.sqrt(1 - narrowest**2)]))
        df = self.df if narrowest == math.sqrt(self.structure.residuals.min()) else math.inf
        return EllipticalModel(alone, df, USUAL_RESOLUTION).grid.size > MOST_EXACT_STATES

    @cached_property
    def _model(self) -> EllipticalModel:
        if self.shared_model:
            return self.shared_model
        structure, width = self.structure, self.wanted.least_width
        if self.is_regularized:
            structure = structure.regularized(width, self.wanted.sizes(self.d))
        return EllipticalModel(structure, self.df, self.wanted)

    def replicate(self, scramble: int) -> StateLaw:
        return replace(self, scrambles=(scramble,), shared_model=self._model)

    def conditioning(self, rows: IntArray) -> NormalBasis:
        return self._model.basis

    def form(self, rows: IntArray, exact: bool) -> Form:
        return self._model.form(rows, exact, self.scrambles)

    def common_state(self) -> EllipticalState | None:
        if self.is_approximate or not isinstance(self.structure, OneFactor | Sectors):
            return None
        return EllipticalState(self._model, self.structure)

    def loading_slopes(
        self, host: Backend, rows: IntArray, factors: ComplexArray
    ) -> ComplexArray | None:
        if isinstance(self.structure, FullMatrix):
            return None
        form = self._model.form(rows, False, self.scrambles, Differentiation.LOADING)
        return np.asarray(form.tangents(host, factors, factors))

    def correlation_slopes(
        self, host: Backend, factors: ComplexArray, weights: ComplexArray
    ) -> FloatArray:
        """By Price's theorem, each is the mixed derivative by the means of the two scores."""
        risks, out = np.arange(self.d), np.zeros((len(weights), self.d, self.d))
        form = self._model.form(risks, False, self.scrambles, Differentiation.MEAN)
        used = weights[:1] if self.sampled_scores else weights
        out[: len(used)] = pair_tangents(form, host, factors, Replacements(factors, risks), used)
        return out

    def covariances(self, values: FloatArray) -> FloatArray:
        return mehler.covariances(self._model, self.structure, values)

    def covariance_sum(self, values: FloatArray, rows: IntArray) -> float:
        return mehler.covariance_sum(self._model, self.structure, values, rows)

    def pair_law(self, i: int, j: int) -> FloatArray:
        """The means of two Gaussian states are normal, with the covariance of the two scores."""
        model, grid = self._model, self._model.normal_grid
        variance = 1 - grid.width**2
        slope = model.structure.submatrix(np.array([i, j]))[0, 1] / variance
        exponents = (grid.means - slope * grid.means[:, None]) ** 2 / (
            2 * variance * (1 - slope**2)
        )
        given_first = np.exp(-exponents)
        pairs = given_first * (normal_chances(grid) / given_first.sum(axis=1))[:, None]
        return np.asarray(sum(p * matrix.T @ pairs @ matrix for p, matrix in model.pair_strata()))

    # The copula itself

    def _quantiles(self, levels: FloatArray) -> FloatArray:
        if self.df == math.inf:
            return special.ndtri(levels)
        return student_quantiles(self.df, levels, 1 - levels)

    def cdf(self, levels: FloatArray) -> FloatArray:
        if self.sampled_scores or self.structure.narrowest < _NARROWEST_FOR_CDF:
            return np.array([self._cdf_by_scipy(point) for point in levels])
        model = EllipticalModel(self.structure, math.inf, _FOR_CDF)
        scales = Rule(np.ones(1), np.ones(1))
        if self.df < math.inf:
            step = scale_step(self.df, self.d, model.accuracy)
            scales = scale_rule(self.df, step, model.accuracy.depth)
        backend, form = dispatch.cpu(Settings.resolve()), model.form(np.arange(self.d), True, ())
        quantiles, out = self._quantiles(levels).T, np.zeros(len(levels))
        for part in slices(
            len(out), backend.block_bytes / (COMPLEX_BYTES * self.d * model.grid.size)
        ):
            for scale, chance in zip(*scales, strict=True):
                factors = model.basis.beyond(scale * quantiles[:, part], -1.0).swapaxes(0, 1)
                out[part] += (
                    chance * form.value(backend, np.ascontiguousarray(factors, complex)).real
                )
        return out

    def _cdf_by_scipy(self, point: FloatArray) -> float:
        """By Genz's quasi-random method, with a fixed seed, over the levels under 1."""
        from scipy import stats

        risks = np.flatnonzero(point < 1)
        if len(risks) < 2 or not point.all():
            return float(point.min())
        reserve_matrix(len(risks))
        matrix, limits = self.structure.submatrix(risks), self._quantiles(point[risks])
        if self.df == math.inf:
            return float(
                stats.multivariate_normal(cov=matrix, allow_singular=True, seed=0).cdf(limits)
            )
        law = stats.multivariate_t(shape=matrix, df=self.df, allow_singular=True)
        return float(law.cdf(limits, maxpts=_CDF_POINTS, random_state=0))

    def pdf(self, levels: FloatArray) -> FloatArray:
        """On an edge of the cube, it is the value just inside."""
        reserve_matrix(self.d)
        root, failed_at = scipy.linalg.lapack.dpotrf(self.structure.matrix(), lower=True)
        if failed_at or np.diag(root).min() ** 2 < _SINGULAR:
            raise InputError("this copula's matrix is singular, so it has no density; use cdf")
        x = self._quantiles(levels.clip(math.sqrt(math.sqrt(TINY)), 1 - EPSILON / 2))
        squares = (scipy.linalg.solve_triangular(root, x.T, lower=True) ** 2).sum(axis=0)
        logs = self._log_density(squares, self.d) - self._log_density(x**2, 1).sum(axis=1)
        with np.errstate(over="ignore"):
            return np.asarray(np.exp(logs - np.log(np.diag(root)).sum()))

    def _log_density(self, squares: FloatArray, d: int) -> FloatArray:
        """That of d uncorrelated variables at those squared radii, less a multiple of d."""
        if self.df == math.inf:
            return -squares / 2
        constant = math.lgamma(d / 2) - special.betaln(self.df / 2, d / 2)
        return np.asarray(constant - (self.df + d) / 2 * np.log1p(squares / self.df))

    def spearmans(self) -> FloatArray:
        return spearman_of(self.structure.matrix(), self.df)

    def kendalls(self) -> FloatArray:
        return np.asarray(2 / math.pi * np.arcsin(self.structure.matrix()))

    def tail_dependences(self, is_upper: bool) -> FloatArray:
        matrix = self.structure.matrix()
        if self.df == math.inf:
            return np.asarray(matrix == 1, float)
        with np.errstate(divide="ignore"):
            distances = np.sqrt((self.df + 1) * (1 - matrix) / (1 + matrix))
        return 2 * special.stdtr(self.df + 1, -distances)

    def draw_levels(self, n: int, rng: np.random.Generator) -> FloatArray:
        scores = self.structure.draw(n, rng)
        if self.df == math.inf:
            return NormalScore().levels(scores).cdf
        scores /= np.sqrt(rng.chisquare(self.df, (n, 1)) / self.df)
        return student_levels(self.df, scores).cdf
