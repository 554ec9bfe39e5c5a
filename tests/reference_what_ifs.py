"""VaR and TVaR on a fine grid, and their finite differences. It imports nothing of fastfgm.

A risk is its survival function, averaged over each cell. A copula is a list of states, each with
its chance and with a map from each risk's survival function to that given the state.
"""

import itertools

import numpy as np
from scipy import special, stats

CELLS, TOP = 2**14, 160.0
SPAN = TOP / CELLS
MIDDLES = (np.arange(CELLS) + 0.5) * SPAN


def masses(survival):
    return -np.diff(survival, prepend=1.0)


def gamma(mean, cv, deductible=0.0, limit=np.inf, share=1.0):
    paid = np.clip(share * limit / SPAN - np.arange(CELLS), 0, 1)
    return stats.gamma(cv**-2, scale=mean * cv**2).sf(MIDDLES / share + deductible) * paid


def poisson_sum(frequency, survival):
    transform = np.exp(frequency * (np.fft.rfft(masses(survival)) - 1))
    return np.clip(1 - np.cumsum(np.fft.irfft(transform)), 0, 1)


def _smaller(survival):
    return survival**2


def _larger(survival):
    return survival * (2 - survival)


def fgm_states(d, thetas):
    """`thetas` has a value for each of some sets of risks."""
    states = []
    for picks in itertools.product((0, 1), repeat=d):
        signs = 1 - 2 * np.array(picks)
        chance = (1 + sum(x * signs[list(own)].prod() for own, x in thetas.items())) / 2**d
        states.append((chance, [_larger if pick else _smaller for pick in picks]))
    return states


def chain_of_three(alpha):
    return fgm_states(3, {(0, 1): alpha, (1, 2): alpha, (0, 2): alpha**2})


def gaussian_states(loadings):
    def given(factor, loading):
        return lambda s: special.ndtr(
            (special.ndtri(s) + loading * factor) / (1 - loading**2) ** 0.5
        )

    nodes, weights = np.polynomial.hermite_e.hermegauss(40)
    pairs = zip(weights / weights.sum(), nodes, strict=True)
    return [(chance, [given(node, own) for own in loadings]) for chance, node in pairs]


def gaussian_of_three(r01, r02, r12):
    return gaussian_states(np.sqrt([r01 * r02 / r12, r01 * r12 / r02, r02 * r12 / r01]))


def clayton_states(d, theta):
    """Given a gamma frailty V, a cdf u becomes exp(-V (u^-θ - 1))."""

    def given(frailty):
        return lambda s: -np.expm1(-frailty * (np.maximum(1 - s, 1e-100) ** -theta - 1))

    logs = np.linspace(-14 * theta, 3.5, 90)
    weights = np.exp(logs / theta - np.exp(logs))
    pairs = zip(weights / weights.sum(), np.exp(logs), strict=True)
    return [(chance, [given(frailty)] * d) for chance, frailty in pairs]


def measures(risks, states, level):
    """VaR and TVaR."""
    transform = 0
    for chance, maps in states:
        each = [np.fft.rfft(masses(to(own))) for to, own in zip(maps, risks, strict=True)]
        transform += chance * np.prod(each, axis=0)
    chances = np.fft.irfft(transform)
    cdf, amounts = np.cumsum(chances), np.arange(CELLS) * SPAN
    near = np.searchsorted(cdf, level) + np.arange(-2, 2)
    var = np.polynomial.Polynomial.fit(cdf[near], MIDDLES[near], 3)(level)
    excesses = [chances @ np.maximum(amounts - own, 0) for own in amounts[near]]
    excess = np.polynomial.Polynomial.fit(amounts[near], excesses, 3)(var)
    return np.array([var, var + excess / (1 - level)])


def derivatives(of_inputs, inputs, step=2e-3):
    """Those of both measures by each input, from central differences."""
    found = []
    for change in np.diag(step * np.array(inputs)):
        ends = [of_inputs(*(inputs + way * change)) for way in (-1, 1)]
        found.append((ends[1] - ends[0]) / (2 * change.sum()))
    return np.transpose(found).tolist()
