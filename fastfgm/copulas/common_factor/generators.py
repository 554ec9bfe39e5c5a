"""The Gumbel and Clayton families, as frailty models (Marshall and Olkin, 1988).

The copula is ψ(Σ ψ⁻¹(u_k)), where ψ is the Laplace transform of a frailty V. On the latent scale
y = -log ψ⁻¹(u), each risk is log V plus a standard Gumbel variable of its own.
"""

import math
from abc import abstractmethod
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
import scipy.special
from fastfgm_kernels.arrays import FloatArray

from ...numerics.tolerances import LARGEST_EXPONENT
from .basis import Accuracy
from .frailties import Rule, gamma_rule, gamma_step, stable_rule
from .scales import Levels, Scale


def _minus_log(cdf: FloatArray, sf: FloatArray) -> FloatArray:
    with np.errstate(divide="ignore"):
        return np.where(cdf < sf, -np.log(cdf), -np.log1p(-sf))


def _of_minus_log(minus_log: FloatArray) -> Levels:
    return Levels(np.exp(-minus_log), -np.expm1(-minus_log))


@dataclass(frozen=True)
class Generator(Scale):
    theta: float
    independent_theta: ClassVar[float]

    @abstractmethod
    def rule(self, risks: float, accuracy: Accuracy, offset: float = 0.0) -> Rule:
        """Over log V, for any function of that many risks."""

    @abstractmethod
    def draw(self, n: int, rng: np.random.Generator) -> FloatArray:
        """Of log V."""

    @abstractmethod
    def log_derivative(self, order: int, log_t: FloatArray) -> FloatArray:
        """The log of t^order |ψ^(order)(t)|, which is E[(t V)^order exp(-t V)]."""

    @property
    @abstractmethod
    def kendall(self) -> float: ...

    @abstractmethod
    def tail_dependence(self, is_upper: bool) -> float: ...


@dataclass(frozen=True)
class Gumbel(Generator):
    """ψ(t) = exp(-t ** (1 / θ)), and V is positive stable."""

    independent_theta = 1.0

    def latent(self, cdf: FloatArray, sf: FloatArray) -> FloatArray:
        with np.errstate(divide="ignore"):
            return np.asarray(-self.theta * np.log(_minus_log(cdf, sf)))

    def levels(self, latent: FloatArray) -> Levels:
        with np.errstate(over="ignore"):
            return _of_minus_log(np.exp(-latent / self.theta))

    def rule(self, risks: float, accuracy: Accuracy, offset: float = 0.0) -> Rule:
        return stable_rule(self.theta, risks, accuracy, offset)

    def draw(self, n: int, rng: np.random.Generator) -> FloatArray:
        """By Kanter's representation."""
        angles, alpha = math.pi * (1 - rng.random(n)), 1 / self.theta
        of_rest = np.log(np.sin((1 - alpha) * angles) / rng.standard_exponential(n))
        of_angle = np.log(np.sin(alpha * angles)) - self.theta * np.log(np.sin(angles))
        return np.asarray(of_angle + (self.theta - 1) * of_rest)

    def log_derivative(self, order: int, log_t: FloatArray) -> FloatArray:
        """It is ψ(t) times a polynomial in t ** (1 / θ), whose coefficients are all positive."""
        alpha, logs = 1 / self.theta, np.array([-math.log(self.theta)])
        for n in range(1, order):
            kept = np.append(logs + np.log(n - alpha * np.arange(1, n + 1)), -math.inf)
            logs = np.logaddexp(kept, np.append(-math.inf, logs + math.log(alpha)))
        terms = logs + alpha * log_t[..., None] * np.arange(1, order + 1)
        return np.asarray(scipy.special.logsumexp(terms, axis=-1) - np.exp(alpha * log_t))

    @property
    def kendall(self) -> float:
        return 1 - 1 / self.theta

    def tail_dependence(self, is_upper: bool) -> float:
        return 2 - math.pow(2, 1 / self.theta) if is_upper else 0.0


@dataclass(frozen=True)
class Clayton(Generator):
    """ψ(t) = (1 + t) ** (-1 / θ), and V is gamma with the shape 1 / θ."""

    independent_theta = 0.0

    def latent(self, cdf: FloatArray, sf: FloatArray) -> FloatArray:
        exponents = self.theta * _minus_log(cdf, sf)
        with np.errstate(divide="ignore", over="ignore"):
            return -np.where(exponents < LARGEST_EXPONENT, np.log(np.expm1(exponents)), exponents)

    def levels(self, latent: FloatArray) -> Levels:
        return _of_minus_log(np.logaddexp(0, -latent) / self.theta)

    def rule(self, risks: float, accuracy: Accuracy, offset: float = 0.0) -> Rule:
        shape = 1 / self.theta
        step = gamma_step(shape, risks, accuracy)
        nodes, weights = gamma_rule(shape, step, accuracy.depth, offset)
        return Rule(nodes + math.log(shape), weights)

    def draw(self, n: int, rng: np.random.Generator) -> FloatArray:
        """A gamma variable of a small shape would underflow, so it is built from a larger one."""
        larger = rng.standard_gamma(1 / self.theta + 1, n)
        return np.asarray(np.log(larger) - self.theta * rng.standard_exponential(n))

    def log_derivative(self, order: int, log_t: FloatArray) -> FloatArray:
        shape = 1 / self.theta
        rising = np.log(shape + np.arange(order)).sum()
        return np.asarray(rising - shape * np.logaddexp(0, log_t) - order * np.logaddexp(0, -log_t))

    @property
    def kendall(self) -> float:
        return self.theta / (self.theta + 2)

    def tail_dependence(self, is_upper: bool) -> float:
        return 0.0 if is_upper else math.pow(2, -1 / self.theta)
