"""Slow references that share no code with the engine: enumeration of I and direct convolution."""

import itertools
import math

import numpy as np
from scipy import integrate

import fastfgm as fgm


def vectors(d):
    return list(itertools.product((0, 1), repeat=d))


def from_thetas(d, thetas):
    def density(v):
        return 1 + sum(t * (-1) ** sum(v[k] for k in subset) for subset, t in thetas.items())

    return {v: density(v) / 2**d for v in vectors(d)}


def from_counts(counts):
    d = len(counts) - 1
    return {v: counts[sum(v)] / math.comb(d, sum(v)) for v in vectors(d)}


def from_edges(d, edges):
    def density(v):
        return math.prod(1 + (t if v[i] == v[j] else -t) for (i, j), t in edges.items())

    return {v: density(v) / 2**d for v in vectors(d)}


def random_thetas(d, rng, count=4):
    subsets = [s for size in range(2, d + 1) for s in itertools.combinations(range(d), size)]
    picks = {subsets[i] for i in rng.integers(len(subsets), size=count)} if subsets else set()
    picks |= {(0, 1, 2)} if d > 2 else set()
    values = rng.uniform(-1, 1, len(picks))
    return dict(zip(sorted(picks), values / max(np.abs(values).sum(), 1), strict=True))


STRUCTURES = ["independence", "epd", "end", "markov", "exchangeable", "atoms"]
STRUCTURES += ["table", "natural", "tree", "blocks", "mixture"]


def structure(name, d, rng):
    """A copula, and the law of its I worked out from the definition."""
    if name == "independence":
        return fgm.Independence(d), from_thetas(d, {})
    if name == "epd":
        return fgm.EPD(d), {(0,) * d: 0.5, (1,) * d: 0.5}
    if name == "end":
        counts = np.bincount([d // 2, (d + 1) // 2], minlength=d + 1) / 2
        return fgm.END(d), from_counts(counts)
    if name == "markov":
        alpha = rng.uniform(-1, 1)
        return fgm.Markov(d, alpha), from_edges(d, {(k, k + 1): alpha for k in range(d - 1)})
    if name == "exchangeable":
        counts = rng.dirichlet(np.ones(d + 1))
        mean = counts @ np.arange(d + 1)
        end = 0 if mean > d / 2 else d
        weight = (d / 2 - mean) / (end - mean)
        counts *= 1 - weight
        counts[end] += weight
        return fgm.Exchangeable(counts), from_counts(counts)
    if name == "atoms":  # each margin is balanced, but the law is not symmetric
        rows = np.array([rng.permutation([0, 0, 0, 1, 1, 1]) for _ in range(d)]).T
        law = {}
        for row in map(tuple, rows):
            law[row] = law.get(row, 0) + 1 / 6
        return fgm.Atoms(rows, np.full(6, 1 / 6)), law
    if name == "table":
        law = from_thetas(d, random_thetas(d, rng, 9))
        return fgm.Table(np.reshape(list(law.values()), (2,) * d).clip(0)), law
    if name == "natural":
        thetas = random_thetas(d, rng)
        return fgm.Natural(d, thetas), from_thetas(d, thetas)
    if name == "tree":
        label = rng.permutation(d).tolist()
        edges = {
            (label[k], label[rng.integers(k)]): rng.uniform(-1, 1)
            for k in range(1, d)
            if rng.random() < 0.85
        }
        return fgm.Tree(d, edges), from_edges(d, edges)
    if name == "blocks":
        if d == 1:
            return fgm.Blocks([fgm.EPD(1)]), from_thetas(1, {})
        (one, left), (two, right) = (
            structure("end", d // 3 or 1, rng),
            structure("natural", d - (d // 3 or 1), rng),
        )
        law = {u + v: p * q for u, p in left.items() for v, q in right.items()}
        return fgm.Blocks([one, two]), law
    (one, left), (two, right) = structure("markov", d, rng), structure("atoms", d, rng)
    return fgm.Mixture([one, two], [0.3, 0.7]), {
        v: 0.3 * p + 0.7 * right.get(v, 0) for v, p in left.items()
    }


def ragged(d, rng, widest=9):
    pmfs = []
    for _ in range(d):
        pmf = rng.random(rng.integers(1, widest + 1))
        pmf[rng.random(len(pmf)) < 0.25] = 0
        pmf[rng.integers(len(pmf))] += 0.2
        pmfs.append(pmf / pmf.sum())
    return pmfs


def order_pmfs(pmf):
    """By listing every pair of outcomes of two copies."""
    i, j = np.indices((len(pmf), len(pmf)))
    joint = np.outer(pmf, pmf).ravel()
    return [np.bincount(pick(i, j).ravel(), joint, len(pmf)) for pick in (np.minimum, np.maximum)]


def total(pmfs, law, weighted=()):
    """E[∏ X_k over `weighted`; S = j]. No term is negative, so tails keep their digits."""
    pairs, out = [order_pmfs(np.asarray(pmf)) for pmf in pmfs], 0
    for vector, probability in law.items():
        term = np.array([max(probability, 0)])
        for k, state in enumerate(vector):
            term = np.convolve(term, pairs[k][state] * np.arange(len(pmfs[k])) ** weighted.count(k))
        out = out + term
    return out


def allocations(pmfs, law):
    return np.stack([total(pmfs, law, (k,)) for k in range(len(pmfs))], axis=1)


def tail_weights(pmf, level):
    """VaR, and the weight that TVaR gives each cell's mass."""
    var = int(np.argmax(np.cumsum(pmf) >= level - 1e-13))
    weights = 1.0 * (np.arange(len(pmf)) > var)
    weights[var] = (1 - level - pmf[var + 1 :].sum()) / pmf[var]
    return var, weights / (1 - level)


def pair_sf(one, two, theta, s):
    """P(X + Y > s) for two continuous SciPy risks, by quadrature of the copula's own formula."""

    def given(u):
        v = two.sf(s - one.ppf(u))
        return v * (1 - theta * (1 - 2 * u) * (1 - v))

    return _over(given, one, two, s) + one.sf(s - two.support()[0])


def _over(function, one, two, s):
    top = one.cdf(s - two.support()[0])
    marks = one.cdf(s - two.ppf([1e-9, 1e-4, 0.05, 0.5, 0.95, 1 - 1e-4, 1 - 1e-9, 1]))
    edges = np.unique(np.clip([0, *marks, top], 0, top))
    found = integrate.tanhsinh(function, edges[:-1], edges[1:], rtol=1e-13, atol=1e-17)
    return np.nansum(found.integral)


def pair_tvar(one, two, theta, level, var):
    """E[(S - v)+] is E[S] - v plus the integral of the cdf up to v."""
    low = one.support()[0] + two.support()[0]
    marks = [one.ppf(p) + two.ppf(q) for p in (0, 0.5, 1) for q in (0, 0.5, 1)]
    edges = np.unique(np.clip([*marks, var], low, var))
    area = sum(
        integrate.quad(
            lambda s: pair_sf(one, two, theta, s), a, b, epsabs=1e-13 * var, epsrel=1e-12
        )[0]
        for a, b in itertools.pairwise(edges)
    )
    return var + (one.mean() + two.mean() - low - area) / (1 - level)
