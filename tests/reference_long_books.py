"""A long book of a few kinds of risk, by plain quadrature. It imports nothing of fastfgm.

A kind's transform in each state is 1 - s ∫ exp(-s x) P(X > x | state) dx, by Gauss's rule in log x.
The sum's is inverted by the trapezoidal rule on Bromwich's line. A kind's share of TVaR is the
derivative by its scale, which is taken by a central difference of the fourth order.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import optimize, special, stats

from bench.reference import States

_DAMPING, _PERIOD, _STEP = 26.0, 4.0, 1e-4


class Kind(NamedTuple):
    row: dict
    """Its cells in a book."""
    sf: Callable
    top: float
    """Its limit, or else an amount past which it has no mass to speak of."""

    def rule(self):
        """Nodes and weights over its support."""
        edges = math.log(self.top) - 0.25 * np.arange(140)[::-1]
        nodes, weights = np.polynomial.legendre.leggauss(8)
        x = np.exp(edges[:-1, None] + 0.125 * (nodes + 1))
        return x.ravel(), (0.125 * weights * x).ravel()


def lognormal(mu, sigma):
    law = stats.lognorm(sigma, scale=math.exp(mu))
    return Kind({"distribution": "lognormal", "mu": mu, "sigma": sigma}, law.sf, law.isf(1e-19))


def gamma(shape, scale):
    law = stats.gamma(shape, scale=scale)
    return Kind({"distribution": "gamma", "shape": shape, "scale": scale}, law.sf, law.isf(1e-19))


def lomax(alpha, sigma):
    law = stats.lomax(alpha, scale=sigma)
    return Kind({"distribution": "lomax", "alpha": alpha, "sigma": sigma}, law.sf, law.isf(1e-19))


def loan(amount, chance):
    row = {"distribution": "constant", "mean": amount, "claim_probability": chance}
    return Kind(row, lambda x: np.full(len(x), chance), amount)


def policy(mu, sigma, chance, deductible, limit):
    claim, terms = lognormal(mu, sigma), {"deductible": deductible, "limit": limit}
    row = {**claim.row, **terms, "claim_probability": chance}
    return Kind(row, lambda x: chance * claim.sf(x + deductible), limit)


def ranks(order, loading=1.0):
    """Each risk copies one hidden rank with that chance."""

    def tails(above):
        ranked = special.betainc(
            order - np.arange(order)[:, None], np.arange(order)[:, None] + 1, above
        )
        return abs(loading) * ranked[:: int(np.sign(loading))] + (1 - abs(loading)) * above

    return States(np.full(order, 1 / order), tails)


def given_state(states):
    """The contraction of (kinds, states, F) transforms, where all risks are in one state."""
    return lambda factors, counts: states.chances @ (factors ** counts[:, None, None]).prod(axis=0)


def in_two_sectors(states, correlation):
    """The first two kinds are in one sector. `states` are even nodes of a normal factor."""
    z = stats.norm.isf(1e-13) * np.linspace(-1, 1, len(states.chances))
    pairs = stats.multivariate_normal(cov=[[1, correlation], [correlation, 1]]).pdf(
        np.stack(np.meshgrid(z, z), axis=2)
    )

    def contraction(factors, counts):
        powers = factors ** counts[:, None, None]
        return (pairs @ powers[:2].prod(axis=0) * powers[2:].prod(axis=0)).sum(0) / pairs.sum()

    return contraction


def along_a_chain(alpha):
    """All risks of one kind come before those of the next."""

    def contraction(factors, counts):
        order = factors.shape[1]
        step, message = alpha * np.eye(order) + (1 - alpha) / order, np.full((1, order), 1 / order)
        for of_kind, count in zip(factors, counts, strict=True):
            message = message @ np.linalg.matrix_power(step * of_kind.T[:, None], count)
        return message.sum(axis=(1, 2))

    return contraction


def measures(kinds, counts, states, contraction, level, guess, terms):
    """VaR, TVaR and each kind's share of it. `states` has an entry for each kind."""
    counts, period = np.array(counts), _PERIOD * guess
    s = (_DAMPING + 2j * np.pi * np.arange(terms)) / period
    weights = np.exp(-36 * (np.arange(terms) / terms) ** 12) * np.where(s.imag, 2, 1) / period
    rules = [kind.rule() for kind in kinds]
    tails = [own.tails(k.sf(x)) * w for own, k, (x, w) in zip(states, kinds, rules, strict=True)]

    def factors(number, scale=1.0):
        waves = np.exp(-np.outer(rules[number][0], scale * s))
        return 1 - scale * s * (tails[number] @ waves.view(float)).view(complex)

    def inverse(of_kinds, x, power):
        return (
            weights * contraction(np.array(of_kinds), counts) * np.exp(s * x) / s**power
        ).real.sum()

    plain = [factors(number) for number in range(len(kinds))]
    transform = weights * contraction(np.array(plain), counts) / s
    var = optimize.brentq(
        lambda x: (transform * np.exp(s * x)).real.sum() - level,
        guess / 1.5,
        1.2 * guess,
        rtol=1e-14,
    )
    means = counts * [kind.sf(x) @ w for kind, (x, w) in zip(kinds, rules, strict=True)]
    tvar = var + (means.sum() - var + inverse(plain, var, 2)) / (1 - level)
    shares = []
    for number, mean in enumerate(means):
        moved = [
            inverse([*plain[:number], factors(number, 1 + step), *plain[number + 1 :]], var, 2)
            for step in _STEP * np.array([-2, -1, 1, 2])
        ]
        shares.append((mean + np.dot(moved, [1, -8, 8, -1]) / (12 * _STEP)) / (1 - level))
    return [var, tvar, *shares]
