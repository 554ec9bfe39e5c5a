"""The common scale of a t copula.

A t variable is X / W, where X is the normal score of a Gaussian copula and W² is a chi-squared
variable over its degrees of freedom. So given W, each state of the Gaussian copula's basis is a
normal law for t, which is in turn a mixture of the states of the t copula's own basis.
"""

import math
from functools import lru_cache, partial

import numpy as np
from fastfgm_kernels.arrays import FloatArray, IntArray
from fastfgm_kernels.mixing import Band, Mixing
from numpy.polynomial import Chebyshev

from ...numerics import special
from .basis import Accuracy, NormalGrid
from .frailties import Rule, gamma_rule, gamma_step
from .scales import StudentScale

# The basis has this part of the width of the narrowest law that it must mix closely, over κ.
_WIDTH_SHARE = 0.4
# That law is a Gaussian state this many standard deviations out: as far as joint extremes reach,
# which is some way past √df, and at least half of the way to the last state.
_PAST_ROOT_DF, _FARTHEST_MIXED = 2.5, 6.0
_BEND = 4.0  # One over the width, on the latent scale, of the skew that asinh gives a normal law.
_LARGE_SCALE_TAIL, _LEAST_LARGE_SCALE = 1e-5, 1.5  # They set the largest W that is mixed closely.
_SPARE_WIDTHS = 2.0  # Off the real line a normal density dies away later, by so many widths.

_FOR_SPEARMAN = Accuracy(ripple=1e-12, depth=1e-14)
_SPEARMAN_DEGREE = 48  # It leaves 1e-8 at one degree of freedom, and less at more.
_SPEARMAN_TABLE = 2**15  # Linear interpolation between so many angles leaves 1e-9.


def scale_rule(df: float, step: float, depth: float, offset: float = 0.0) -> Rule:
    """Over W, with that step in log W²."""
    nodes, weights = gamma_rule(df / 2, step, depth, offset)
    return Rule(np.exp(nodes / 2), weights)


def scale_step(df: float, risks: float, accuracy: Accuracy) -> float:
    """That which integrates any function of that many risks. Each brings one power of W."""
    return gamma_step(df / 2, risks / 2, accuracy)


class StudentStates:
    """The basis of a t copula, given that of its Gaussian copula."""

    def __init__(self, df: float, normal: NormalGrid) -> None:
        accuracy = normal.accuracy
        score = max(min(math.sqrt(df) + _PAST_ROOT_DF, _FARTHEST_MIXED), accuracy.last_score / 2)
        # Far from 0 the scale is logarithmic, so a state's width on it is its own over its mean.
        sharpness = math.hypot(score * math.sqrt(1 - normal.width**2) / normal.width, _BEND)
        large = math.sqrt(special.gammainccinv(df / 2, _LARGE_SCALE_TAIL) / (df / 2))
        # Near 0 the scale is linear, and a state is no narrower there unless W is larger still.
        self.scale = StudentScale(df, normal.width * sharpness / max(large, _LEAST_LARGE_SCALE))
        width = _WIDTH_SHARE / (sharpness * accuracy.kappa)
        end = self.scale.ends(accuracy.depth)[1] + width * accuracy.last_score / 2
        self.grid = NormalGrid.covering(-end, end, width / accuracy.kappa, width, accuracy)
        self._normal = normal

    def given(self, scale: float) -> Mixing:
        """Each state of the Gaussian basis as a mixture of these, where W is `scale`."""
        normal, unit = self._normal, scale * self.scale.knee
        reach = normal.accuracy.reach * normal.width
        band_width = 2 * math.asinh(reach / unit) / self.grid.step
        return Mixing(normal.size, self.grid.size, partial(self._band, unit), band_width)

    def _band(self, unit: float, _: IntArray, block: slice) -> Band:
        """The normal score is unit × sinh(y), at the latent value y."""
        means, width = self._normal.means[None, block], self._normal.width
        reach = self.grid.accuracy.reach + _SPARE_WIDTHS

        def weights_at(states: FloatArray) -> FloatArray:
            sines, cosines = unit / width * np.sinh(states), unit / width * np.cosh(states)
            nodes, places = np.nonzero(np.abs(sines - means.T / width) < reach)
            sines, cosines, centres = sines[places], cosines[places], means[0, nodes] / width

            def density(_: FloatArray, height: float) -> FloatArray:
                """The real part of φ(z) z', where z is the standardized score at y + i height."""
                real, imaginary = sines * math.cos(height) - centres, cosines * math.sin(height)
                phases = real * imaginary
                turned = cosines * math.cos(height) * np.cos(phases)
                turned += sines * math.sin(height) * np.sin(phases)
                return np.asarray(np.exp((imaginary**2 - real**2) / 2) * turned)

            weights = np.zeros((1, means.size, len(states)))
            weights[0, nodes, places] = self.grid.deconvolved(density, states[places])
            return weights / math.sqrt(2 * math.pi)

        ends = np.arcsinh(np.array([means - reach * width, means + reach * width]) / unit)
        return self.grid.band(ends, np.arcsinh(means / unit), weights_at)


@lru_cache(maxsize=16)
def _spearman_by_angle(df: float) -> Chebyshev:
    """Spearman's ρ as a function of arcsin(correlation), for correlations of 0 or more.

    It is (6 / π) E arcsin(correlation / √((1 + G / G') (1 + G / G''))), for three independent gamma
    variables (Heinen and Valdesogo, 2020). On one grid in their logs, the ratios lie on a grid too.
    """
    step = scale_step(df, 0.0, _FOR_SPEARMAN) / 2
    _, weights = gamma_rule(df / 2, step, _FOR_SPEARMAN.depth)
    count = len(weights)
    shifted = np.lib.stride_tricks.sliding_window_view(np.pad(weights, count - 1), count)
    chances = shifted * weights @ shifted.T
    roots = np.sqrt(special.expit(step * np.arange(1 - count, count)))
    ratios = np.outer(roots, roots)

    def at(angles: FloatArray) -> FloatArray:
        means = [np.vdot(chances, np.arcsin(math.sin(angle) * ratios)) for angle in angles]
        return np.asarray(6 / math.pi * np.array(means))

    return Chebyshev.interpolate(at, _SPEARMAN_DEGREE, domain=[0, math.pi / 2])


def _spearman_table(df: float) -> tuple[FloatArray, FloatArray]:
    """Correlations from 0 to 1, and Spearman's ρ at each."""
    angles = np.linspace(0, math.pi / 2, _SPEARMAN_TABLE)
    spearmans = np.maximum.accumulate(_spearman_by_angle(df)(angles).clip(0, 1))
    spearmans[0], spearmans[-1] = 0.0, 1.0
    return np.sin(angles), spearmans


def spearman_of(correlations: FloatArray, df: float) -> FloatArray:
    """Under a t copula, or a Gaussian one if `df` is infinite."""
    if df == math.inf:
        return np.asarray(np.arcsin(correlations / 2) / math.asin(0.5))
    return np.copysign(np.interp(np.abs(correlations), *_spearman_table(df)), correlations)


def correlation_of(spearmans: FloatArray, df: float) -> FloatArray:
    """The inverse of `spearman_of`."""
    if df == math.inf:
        return np.asarray(np.sin(math.pi / 6 * spearmans) / math.sin(math.pi / 6))
    correlations, tabulated = _spearman_table(df)
    return np.copysign(np.interp(np.abs(spearmans), tabulated, correlations), spearmans)
