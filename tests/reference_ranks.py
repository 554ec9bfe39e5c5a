"""Slow references for copulas of any order: a whole table of the ranks, and direct convolution."""

import itertools
import math
from fractions import Fraction

import numpy as np
import reference
from scipy import special

import fastfgm as fgm

STRUCTURES = ["epd", "markov", "tree", "factor", "bernstein", "history", "blocks", "mixture"]


def _step(alpha, order):
    """P(own rank | the neighbour's)"""
    copy = np.eye(order) if alpha >= 0 else np.fliplr(np.eye(order))
    return abs(alpha) * copy + (1 - abs(alpha)) / order


def _from_edges(d, order, edges):
    law = np.empty((order,) * d)
    for v in np.ndindex(law.shape):
        law[v] = math.prod(order * _step(a, order)[v[i], v[j]] for (i, j), a in edges.items())
    return law / order**d


def _raised(law, order):
    """By listing which of `order` copies are the ones that were first drawn."""
    fewer = law.shape[0]
    moves = np.zeros((fewer, order))
    for places in itertools.combinations(range(order), fewer):
        moves[range(fewer), places] += 1 / math.comb(order, fewer)
    for _ in range(law.ndim):
        law = np.tensordot(law, moves, (0, 0))
    return law


def _fgm(name, d, rng):
    copula, atoms = reference.structure(name, d, rng)
    law = np.zeros((2,) * d)
    for v, p in atoms.items():
        law[v] += p
    return copula, law


def history_law(losses, order):
    n, edges, law = len(losses), np.arange(order + 1) / order, 0
    for row in losses:
        term = np.array(1 / n)
        for low, high in zip((losses < row).mean(0), (losses <= row).mean(0), strict=True):
            term = np.multiply.outer(term, np.diff(edges.clip(low, high)) / (high - low))
        law = law + term
    return law


def structure(name, d, order, rng):
    """A copula, and the table of its I worked out from the definition."""
    if name == "epd":
        return fgm.EPD(d, order), _from_edges(d, order, {(0, k): 1 for k in range(1, d)})
    if name == "markov":
        alpha = rng.uniform(0.3, 1) * (-1) ** d
        edges = {(k - 1, k): alpha for k in range(1, d)}
        return fgm.Markov(d, alpha, order), _from_edges(d, order, edges)
    if name == "tree":
        label = rng.permutation(d).tolist()
        edges = {(label[k], label[rng.integers(k)]): rng.uniform(-1, 1) for k in range(2, d)}
        return fgm.Tree(d, edges, order), _from_edges(d, order, edges)
    if name == "factor":
        loadings = rng.choice([0.9, 0.9, -0.6, 1], d)
        edges = {(0, k + 1): own for k, own in enumerate(loadings)}
        return fgm.Factor(loadings, order), _from_edges(d + 1, order, edges).sum(axis=0)
    if name == "bernstein":
        rows = np.vstack([np.array([rng.permutation(order) for _ in range(d)]).T for _ in range(2)])
        weights, law = np.repeat([0.3, 0.7], order) / order, np.zeros((order,) * d)
        np.add.at(law, tuple(rows.T), weights)
        return fgm.Bernstein(rows, weights, order), law
    if name == "history":  # with ties
        losses = np.round(rng.normal(size=(23, 1)) + rng.normal(size=(23, d)), 1).clip(-0.3)
        return fgm.Bernstein.from_losses(losses, order), history_law(losses, order)
    if name == "blocks" and d > 1:
        (one, left), (two, right) = (
            _fgm("end", d // 2, rng),
            structure("factor", d - d // 2, order, rng),
        )
        return fgm.Blocks([one, two]), np.multiply.outer(_raised(left, order), right)
    parts = (
        _fgm("natural", d, rng),
        structure("epd", d, order - 1, rng),
        structure("history", d, order, rng),
    )
    weights = 0.2, 0.3, 0.5
    law = sum(w * _raised(own, order) for w, (_, own) in zip(weights, parts, strict=True))
    return fgm.Mixture([copula for copula, _ in parts], weights), law


def exact_rank_pmfs(pmf, order):
    """(order, cells), in rational arithmetic."""
    totals = list(itertools.accumulate(map(Fraction, pmf), initial=Fraction(0)))
    cdfs = []
    for u in (own / totals[-1] for own in totals):
        terms = [math.comb(order, j) * u**j * (1 - u) ** (order - j) for j in range(order, 0, -1)]
        cdfs.append(list(itertools.accumulate(terms))[::-1])
    return np.array(
        [[float(b - a) for a, b in zip(*own, strict=True)] for own in itertools.pairwise(cdfs)]
    ).T


def total(pmfs, law, weighted=()):
    """E[∏ X_k over `weighted`; S = j]. No term is negative, so tails keep their digits."""
    by_rank = [
        exact_rank_pmfs(pmf, law.shape[0]) * np.arange(len(pmf)) ** weighted.count(k)
        for k, pmf in enumerate(pmfs)
    ]
    out = 0
    for v in map(tuple, np.argwhere(law > 0)):
        term = np.array([law[v]])
        for own, rank in zip(by_rank, v, strict=True):
            term = np.convolve(term, own[rank])
        out = out + term
    return out


def levels(law, n, rng):
    """Draws of the copula by its definition: sort `order` uniforms, and pick by rank."""
    picks = rng.choice(law.size, n, p=law.ravel() / law.sum())
    chosen = np.column_stack(np.unravel_index(picks, law.shape))
    copies = np.sort(rng.random((n, law.ndim, law.shape[0])), axis=2)
    return np.take_along_axis(copies, chosen[:, :, None], axis=2)[:, :, 0]


def pair_tail(one, two, law, s, weight=lambda x: 1):
    """E[weight(X); X + Y > s] for two continuous SciPy risks on [0, ∞), by Gauss's rule."""
    order, (nodes, weights) = len(law), special.roots_legendre(40)
    steps = np.concatenate([[0], np.geomspace(1e-12, 0.02, 30), np.linspace(0.03, 0.5, 48)])
    edges = s * np.concatenate([steps, 1 - steps[-2::-1], 1 + np.geomspace(1e-3, 1e6, 90)])
    radii = np.diff(edges)[:, None] / 2
    x, w = (edges[:-1, None] + radii * (1 + nodes)).ravel(), (radii * weights).ravel()
    r = np.arange(order)[:, None]
    density = (
        one.cdf(x) ** r * one.sf(x) ** (order - 1 - r) * one.pdf(x) / special.beta(r + 1, order - r)
    )
    tails = special.betainc(order - r, r + 1, two.sf(s - x))
    return float((density * (law @ tails)).sum(axis=0) @ (w * weight(x)))
