"""The continuous distributions with a few parameters."""

import math
from collections.abc import Mapping

import numpy as np
from fastfgm_kernels.arrays import FloatArray
from numpy.typing import ArrayLike

from .. import checks
from ..errors import InputError
from ..families.erlang import MixedErlangFamily
from ..families.exponential import ExponentialFamily
from ..families.gamma import GammaFamily
from ..families.lognormal import LognormalFamily
from ..families.pareto import ParetoIVFamily
from ..families.weibull import WeibullFamily
from ..numerics import special
from ..numerics.stages import rank_stages
from ..numerics.tolerances import DEEPEST
from .base import BuiltInRisk, Parameter

LARGEST_MU, LARGEST_SIGMA = 200.0, 20.0
"""Past these, a lognormal's quantiles and moments overflow."""

WEIBULL_SQUARED_CVS = 1e-8, 1e40
"""Within these, a Weibull's shape can be solved for in double precision."""

WHOLE_SHAPE = 1e-15
"""A gamma's shape from moments is whole if it is this near, relatively. Its sums are then exact."""

_WEIBULL_POWERS = 1e-5, 100  # 1 / shape, a little beyond those coefficients of variation


def _squared_cv(mean: float, variance: float) -> float:
    return checks.positive(variance, "variance") / mean / mean


class Exponential(BuiltInRisk, families=(ExponentialFamily,)):
    """The exponential distribution with mean 1 / rate.

    Examples:
        >>> fgm.Exponential(rate=0.01).mean()
        100.0
    """

    rate = Parameter[float]()

    def __init__(self, rate: float) -> None:
        super().__init__(ExponentialFamily(checks.positive(rate, "rate")))


class Gamma(BuiltInRisk, families=(GammaFamily,)):
    """The gamma distribution with mean shape * scale. A whole shape makes it an Erlang.

    Examples:
        >>> fgm.Gamma(shape=2.5, scale=4).mean()
        10.0
    """

    shape = Parameter[float]()
    scale = Parameter[float]()

    def __init__(self, shape: float, scale: float) -> None:
        super().__init__(
            GammaFamily(checks.positive(shape, "shape"), checks.positive(scale, "scale"))
        )

    @classmethod
    def from_moments(cls, mean: float, variance: float) -> "Gamma":
        """The gamma distribution with this mean and variance.

        Examples:
            >>> fgm.Gamma.from_moments(mean=10, variance=40)
            Gamma(shape=2.5, scale=4.0)
        """
        mean = checks.positive(mean, "mean")
        ratio = _squared_cv(mean, variance)
        shape = 1 / ratio
        is_whole = abs(shape - round(shape)) < WHOLE_SHAPE * shape
        return cls(float(round(shape)) if is_whole else shape, mean * ratio)


class Weibull(BuiltInRisk, families=(WeibullFamily,)):
    """The distribution with survival function exp(-(x / scale) ** shape).

    Examples:
        >>> round(fgm.Weibull(shape=0.5, scale=10).mean(), 6)
        20.0
    """

    shape = Parameter[float]()
    scale = Parameter[float]()

    def __init__(self, shape: float, scale: float) -> None:
        shape, scale = checks.positive(shape, "shape"), checks.positive(scale, "scale")
        super().__init__(WeibullFamily(shape, scale))

    @classmethod
    def from_moments(cls, mean: float, variance: float) -> "Weibull":
        """The Weibull distribution with this mean and variance.

        Examples:
            >>> round(fgm.Weibull.from_moments(mean=20, variance=2000).shape, 6)
            0.5
        """
        from scipy.optimize import brentq

        mean = checks.positive(mean, "mean")
        ratio, (least, most) = _squared_cv(mean, variance), WEIBULL_SQUARED_CVS
        if not least <= ratio <= most:
            raise InputError("a Weibull's standard deviation must be 1e-4 to 1e20 times its mean")

        def gap(power: float) -> float:
            return math.lgamma(1 + 2 * power) - 2 * math.lgamma(1 + power) - math.log1p(ratio)

        power = brentq(gap, *_WEIBULL_POWERS, xtol=1e-18, rtol=1e-15)  # the tightest that it takes
        return cls(1 / power, mean / math.gamma(1 + power))


class Lognormal(BuiltInRisk, families=(LognormalFamily,)):
    """exp(Z), where Z is normal with mean `mu` and standard deviation `sigma`.

    Examples:
        >>> round(fgm.Lognormal(mu=2, sigma=0.5).mean(), 3)
        8.373
    """

    mu = Parameter[float]()
    sigma = Parameter[float]()

    def __init__(self, mu: float, sigma: float) -> None:
        mu = checks.number(mu, "mu, the mean of the loss's logarithm,", -LARGEST_MU, LARGEST_MU)
        if (sigma := checks.positive(sigma, "sigma")) > LARGEST_SIGMA:
            name = "sigma, the standard deviation of the loss's logarithm,"
            checks.number(sigma, name, 0, LARGEST_SIGMA)
        super().__init__(LognormalFamily(mu, sigma))

    @classmethod
    def from_moments(cls, mean: float, variance: float) -> "Lognormal":
        """The lognormal distribution with this mean and variance.

        Examples:
            >>> round(fgm.Lognormal.from_moments(mean=10, variance=100).sigma, 4)
            0.8326
        """
        mean = checks.positive(mean, "mean")
        spread = math.log1p(_squared_cv(mean, variance))
        return cls(math.log(mean) - spread / 2, math.sqrt(spread))

    @classmethod
    def from_quantiles(cls, quantiles: Mapping[float, float]) -> "Lognormal":
        """The one with two given quantiles, as in {0.05: low, 0.95: high}.

        Examples:
            >>> round(fgm.Lognormal.from_quantiles({0.5: 40, 0.99: 1500}).mean(), 2)
            134.62
        """
        if not isinstance(quantiles, Mapping) or len(quantiles) != 2:
            raise InputError("quantiles must pair two levels with amounts: {0.05: low, 0.95: high}")
        (first, low), (second, high) = sorted(
            (checks.number(checks.levels(level), "level"), checks.positive(amount, "a quantile"))
            for level, amount in quantiles.items()
        )
        if first == 0 or second == 1:
            raise InputError("quantiles need levels strictly between 0 and 1")
        if low >= high:
            raise InputError(
                f"quantiles must rise with the level, but {low:g} at {first:g} is followed by "
                f"{high:g} at {second:g}"
            )
        lower, upper = special.ndtri([first, second]).tolist()
        sigma = math.log(high / low) / (upper - lower)
        return cls(math.log(low) - sigma * lower, sigma)


class ParetoIV(BuiltInRisk, families=(ParetoIVFamily,)):
    """The distribution with survival function (1 + ((x - mu) / sigma) ** (1 / gamma)) ** -alpha.

    gamma = 1 gives the Lomax, alpha = 1 the log-logistic, mu = 0 the Burr XII, and gamma = 1 with
    mu = sigma the classical Pareto. Moments exist below the order alpha / gamma.

    Examples:
        >>> fgm.ParetoIV(alpha=1.5, sigma=10).variance()
        inf
    """

    alpha = Parameter[float]()
    sigma = Parameter[float]()
    gamma = Parameter[float]()
    mu = Parameter[float]()

    def __init__(self, alpha: float, sigma: float, gamma: float = 1.0, mu: float = 0.0) -> None:
        family = ParetoIVFamily(
            alpha=checks.positive(alpha, "alpha"),
            sigma=checks.positive(sigma, "sigma"),
            gamma=checks.positive(gamma, "gamma"),
            mu=checks.number(mu, "mu", 0),
        )
        super().__init__(family)


class MixedErlang(BuiltInRisk, families=(MixedErlangFamily,)):
    """A mixture of Erlang distributions with one rate, where weights[0] weighs shape 1.

    Examples:
        >>> risk = fgm.MixedErlang([0.5, 0.5], rate=0.1)
        >>> risk.mean()
        15.0
    """

    weights = Parameter[FloatArray]()
    rate = Parameter[float]()

    def __init__(self, weights: ArrayLike, rate: float) -> None:
        own = np.trim_zeros(checks.masses(weights, "weights"), "b")
        super().__init__(MixedErlangFamily(own, checks.positive(rate, "rate")))

    def _of_rank(self, rank: int) -> "MixedErlang":
        return MixedErlang(rank_stages(self.weights, DEEPEST)[rank].from_one(), 2 * self.rate)

    def minimum(self) -> "MixedErlang":
        """The smaller of two independent copies: a mixed Erlang at twice the rate.

        Examples:
            >>> risk.minimum().weights.round(3)
            array([0.5  , 0.375, 0.125])
        """
        return self._of_rank(0)

    def maximum(self) -> "MixedErlang":
        """The larger of two independent copies: a mixed Erlang at twice the rate.

        Examples:
            >>> risk.maximum().rate
            0.2
        """
        return self._of_rank(1)
