"""Copulas with a common factor by plain quadrature, for the references. It imports no fastfgm.

Each state is one node of the trapezoidal rule over the factor, and a risk's law there is taken
straight from the copula's definition. The steps shrink with the number of risks.
"""

import math

import numpy as np
from scipy import integrate, special, stats

from .reference import Array, States

FAMILIES = "gaussian", "t", "gumbel", "clayton", "flipped-clayton"

_TAIL = 1e-13  # Of a factor, beyond the last node.


def _along_new_axis(values: Array, like: Array) -> Array:
    return values.reshape(-1, *[1] * like.ndim)


def _normal_nodes(loading: float, d: int, tail: float) -> tuple[Array, Array]:
    end, step = stats.norm.isf(tail), 0.9 / math.sqrt(1 + d * loading**2 / (1 - loading**2))
    nodes = np.linspace(-end, end, math.ceil(2 * end / step) + 1)
    return nodes, stats.norm.pdf(nodes) / stats.norm.pdf(nodes).sum()


def _gamma_nodes(shape: float, power: float, tail: float) -> tuple[Array, Array]:
    """Over the log of a gamma variable, whose density the risks multiply by that power of it."""
    low, high = stats.loggamma.ppf(tail, shape), stats.loggamma.isf(tail, shape)
    step = 0.9 / math.sqrt(shape + power + 6)
    nodes = np.linspace(low, high, math.ceil((high - low) / step) + 1)
    return nodes, stats.loggamma.pdf(nodes, shape) / stats.loggamma.pdf(nodes, shape).sum()


def gaussian(loading: float, d: int, tail: float = _TAIL) -> States:
    z, chances = _normal_nodes(loading, d, tail)

    def tails(above: Array) -> Array:
        shifted = special.ndtri(above) + loading * _along_new_axis(z, above)
        return special.ndtr(shifted / math.sqrt(1 - loading**2))

    return States(chances, tails)


def student(loading: float, df: float, d: int, tail: float = _TAIL) -> States:
    (z, of_z), (logs, of_logs) = _normal_nodes(loading, d, tail), _gamma_nodes(df / 2, d / 2, tail)
    chances = np.outer(of_z, of_logs)
    at_z, at_logs = np.nonzero(chances > tail / 100)
    z, scales = z[at_z], np.sqrt(np.exp(logs[at_logs]) / (df / 2))

    def tails(above: Array) -> Array:
        quantiles = stats.t.ppf(above, df) * _along_new_axis(scales, above)
        shifted = quantiles + loading * _along_new_axis(z, above)
        return special.ndtr(shifted / math.sqrt(1 - loading**2))

    return States(chances[at_z, at_logs] / chances[at_z, at_logs].sum(), tails)


def _log_stable_density(v: Array, alpha: float) -> Array:
    """That of log V, by Zolotarev's integral near the mode and by its power series in the tail."""
    ratio, k = alpha / (1 - alpha), np.arange(1, 400)[:, None]

    def integrand(angle: float) -> Array:
        log_a = ratio * math.log(math.sin(alpha * angle)) + math.log(math.sin((1 - alpha) * angle))
        logs = np.minimum(log_a - math.log(math.sin(angle)) / (1 - alpha) - ratio * v[v < 1], 30)
        return np.exp(logs - np.exp(logs))

    near = (
        ratio / math.pi * integrate.quad_vec(integrand, 0, math.pi, epsabs=1e-17, epsrel=1e-12)[0]
    )
    sizes = np.exp(special.gammaln(alpha * k + 1) - special.gammaln(k + 1) - alpha * k * v[v >= 1])
    far = ((-1.0) ** (k + 1) * np.sin(math.pi * alpha * k) * sizes).sum(axis=0) / math.pi
    return np.append(near, far)


def gumbel(theta: float, d: int, tail: float = _TAIL) -> States:
    step = min(0.9 / math.sqrt(d + 10), 0.25 * (theta - 1))
    v = np.arange(-4 * theta, -theta * math.log(tail), step)
    densities = _log_stable_density(v, 1 / theta)

    def tails(above: Array) -> Array:
        with np.errstate(divide="ignore", over="ignore"):
            return -np.expm1(-np.exp(_along_new_axis(v, above) + theta * np.log(-np.log1p(-above))))

    return States(densities / densities.sum(), tails)


def clayton(theta: float, d: int, is_flipped: bool, tail: float = _TAIL) -> States:
    v, chances = _gamma_nodes(1 / theta, d, tail)

    def tails(above: Array) -> Array:
        with np.errstate(divide="ignore", over="ignore"):
            logs = np.log(above) if is_flipped else np.log1p(-above)
            exponents = -np.exp(_along_new_axis(v, above)) * np.expm1(-theta * logs)
        return np.exp(exponents) if is_flipped else -np.expm1(exponents)

    return States(chances, tails)
