"""Copulas with common factors, from their definitions. Only `Case.copula` touches fastfgm."""

import itertools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import special, stats

import fastfgm as fgm
from bench import factor_states

LOADINGS = np.array([0.7, -0.4, 0.5, 0.8])
SECTORS, AMONG = np.array([0, 1, 0, 1]), 0.4
# It has no single factor and no equal blocks, so it takes quasi-random states.
FULL = np.array([[1, 0.5, 0.1, -0.2], [0.5, 1, 0.25, 0], [0.1, 0.25, 1, 0.6], [-0.2, 0, 0.6, 1]])
_ANGLES = np.array([0, 0.5, 1.2, 2])
SINGULAR = np.cos(_ANGLES[:, None] - _ANGLES)


class Case(NamedTuple):
    """A copula of four risks."""

    copula: Callable
    draw: Callable
    """From n and a generator to (n, 4) levels."""
    states: Callable | None = None
    """It gives the states' chances, and a function from a risk and its tails to those in each."""


def draw_elliptical(matrix, df):
    def draw(n, rng):
        scores = rng.multivariate_normal(np.zeros(len(matrix)), matrix, n, method="eigh")
        if df is None:
            return special.ndtr(scores)
        return special.stdtr(df, scores / np.sqrt(rng.chisquare(df, (n, 1)) / df))

    return draw


def draw_gumbel(theta, d=4):
    def draw(n, rng):
        scale = math.cos(math.pi / (2 * theta)) ** theta
        frailty = stats.levy_stable(1 / theta, 1, scale=scale).rvs((n, 1), random_state=rng)
        return np.exp(-((rng.exponential(size=(n, d)) / frailty) ** (1 / theta)))

    return draw


def draw_clayton(theta, is_flipped, d=4):
    def draw(n, rng):
        levels = (1 + rng.exponential(size=(n, d)) / rng.gamma(1 / theta, 1, (n, 1))) ** (
            -1 / theta
        )
        return 1 - levels if is_flipped else levels

    return draw


def _elliptical_states(df, in_sectors):
    z = np.arange(-8, 8.1, 0.4)
    first, second = (np.ravel(own) for own in np.meshgrid(z, z)) if in_sectors else (z, 0 * z)
    chances = stats.norm.pdf(first) * stats.norm.pdf(second)
    among = AMONG if in_sectors else 1
    factors, scales = np.array([first, among * first + math.sqrt(1 - among**2) * second]), 1.0
    if df:
        logs = np.arange(-15, 3.5, 0.3)
        factors, scales = np.repeat(factors, len(logs), axis=1), np.tile(logs, len(chances))
        chances = np.outer(chances, stats.loggamma.pdf(logs + math.log(df / 2), df / 2)).ravel()
        scales = np.exp(scales / 2)[:, None]

    def tails(k, above):
        quantiles = stats.t.ppf(above, df) if df else special.ndtri(above)
        shifted = scales * quantiles + LOADINGS[k] * factors[SECTORS[k], :, None]
        return special.ndtr(shifted / math.sqrt(1 - LOADINGS[k] ** 2))

    return chances / chances.sum(), tails


def _elliptical(df, in_sectors):
    matrix = np.outer(LOADINGS, LOADINGS)
    if in_sectors:
        matrix *= np.where(SECTORS[:, None] == SECTORS, 1, AMONG)
    np.fill_diagonal(matrix, 1)
    arguments = (LOADINGS, *[df] * bool(df), *(SECTORS, AMONG) * in_sectors)
    family = fgm.StudentTCopula if df else fgm.GaussianCopula
    return Case(
        lambda: family.from_loadings(*arguments),
        draw_elliptical(matrix, df),
        lambda: _elliptical_states(df, in_sectors),
    )


def _alike(find_states):
    def states():
        found = find_states()
        return found.chances, lambda k, above: found.tails(above)

    return states


def _blocks(n, rng):
    """An FGM pair of θ = 1 is two minima or two maxima."""
    pairs = np.sort(rng.random((n, 2, 2)), axis=2)[np.arange(n), :, rng.integers(2, size=n)]
    return np.hstack([draw_gumbel(2, d=2)(n, rng), pairs])


def _mixture(n, rng):
    parts = EXACT["gaussian"].draw(n, rng), rng.random((n, 4))
    return np.where(rng.random((n, 1)) < 0.3, *parts)


EXACT = {
    "gaussian": _elliptical(None, False),
    "t": _elliptical(4, False),
    "gaussian sectors": _elliptical(None, True),
    "t sectors": _elliptical(5, True),
    "gumbel": Case(
        lambda: fgm.GumbelCopula(4, 1.6),
        draw_gumbel(1.6),
        _alike(lambda: factor_states.gumbel(1.6, 4)),
    ),
    **{
        "flipped " * is_flipped + "clayton": Case(
            lambda is_flipped=is_flipped: fgm.ClaytonCopula(4, 1.3, is_flipped),
            draw_clayton(1.3, is_flipped),
            _alike(lambda is_flipped=is_flipped: factor_states.clayton(1.3, 40, is_flipped)),
        )
        for is_flipped in (False, True)
    },
}
CASES = {
    **EXACT,
    "full": Case(lambda: fgm.GaussianCopula(FULL), draw_elliptical(FULL, None)),
    "full t": Case(lambda: fgm.StudentTCopula(FULL, 6), draw_elliptical(FULL, 6)),
    "singular": Case(lambda: fgm.GaussianCopula(SINGULAR), draw_elliptical(SINGULAR, None)),
    "blocks": Case(lambda: fgm.Blocks([fgm.GumbelCopula(2, 2), fgm.EPD(2)]), _blocks),
    "mixture": Case(
        lambda: fgm.Mixture([EXACT["gaussian"].copula(), fgm.Independence(4)], [0.3, 0.7]), _mixture
    ),
}


def joint_law(case, pmfs):
    """Every outcome of some discrete risks, as a row of their cells, and the chance of each."""
    chances, tails = case.states()
    given = [
        -np.diff(tails(k, np.cumsum(pmf[::-1])[::-1][1:]), axis=1, prepend=1, append=0)
        for k, pmf in enumerate(pmfs)
    ]
    outcomes = np.array(list(itertools.product(*(range(len(pmf)) for pmf in pmfs))))
    return outcomes, np.einsum("s,sa,sb,sc,sd->abcd", chances, *given, optimize=True).ravel()
