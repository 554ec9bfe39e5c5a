"""Seeded ordinary books: the tables that users bring, each with a copula and a level.

A book's rows are drawn from a few kinds, so that `reference` can afford to sum it. In a long book
each row's parameters are then nudged in the tenth digit, so that fastfgm finds no two rows alike.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import special, stats

import fastfgm as fgm

from . import composed, factor_states, reference
from .edges import at_an_edge
from .reference import Contraction, Kind, Unit
from .treaties import varied

STRUCTURES = (
    *("independence", "markov", "markov", "epd", "end", "tree", "exchangeable"),
    *("atoms", "natural", "table", "blocks", "mixture"),
)
STRONGER = "markov", "factor", "tree", "epd"
"""The structures at an order above 2."""
MOST_ROWS = {"table": 10, "exchangeable": 1000, "t": 12}
"""A table has 2 ** d entries, and a general exchangeable copula takes time d ** 2.

The reference for a t copula has a state for each pair of nodes, and their number grows as d.
"""

_MOST_IN_A_UNIT = 6
_NUDGE = 1e-10
_NUDGED = ("claim_probability", "frequency", "cv", "scale", "sigma", "mean")  # the first it has


@dataclass(frozen=True)
class Generated:
    seed: int
    frame: pd.DataFrame
    copula: fgm.Copula
    structure: str
    level: float
    kinds: list[Kind | Unit]
    kind_of_row: np.ndarray
    contraction: Contraction
    unit: float
    """What all fixed sums and limits are multiples of, or 0."""
    order: reference.Order
    stand_ins: dict[int, Any]
    """Risks that take the place of all rows of some kinds, by the kinds' numbers."""

    def portfolio(self) -> fgm.Portfolio:
        of_rows = fgm.Portfolio.from_frame(self.frame, self.copula)
        if not self.stand_ins:
            return of_rows
        pairs = zip(self.kind_of_row.tolist(), of_rows.risks, strict=True)
        return fgm.Portfolio([self.stand_ins.get(*pair) for pair in pairs], self.copula)

    def __str__(self) -> str:
        return f"seed {self.seed}: {len(self.frame):,} rows, {self.structure}, level {self.level:g}"


def _continuous(rng: np.random.Generator, mean: float) -> tuple[dict[str, Any], Any]:
    """A row's cells, and the same distribution from SciPy."""
    cv = float(np.exp(rng.uniform(math.log(0.15), math.log(2.5))))
    sigma, shape = math.sqrt(math.log1p(cv * cv)), rng.uniform(0.6, 3)
    scale, alpha = mean / special.gamma(1 + 1 / shape), rng.uniform(1.6, 5)
    lognormal = (
        {"distribution": "lognormal", "mean": mean, "cv": cv},
        stats.lognorm(sigma, scale=mean / math.sqrt(1 + cv * cv)),
    )
    choices = [
        *[lognormal] * 4,
        (
            {"distribution": "gamma", "mean": mean, "cv": cv},
            stats.gamma(cv**-2, scale=mean * cv**2),
        ),
        ({"distribution": "exponential", "mean": mean}, stats.expon(scale=mean)),
        (
            {"distribution": "weibull", "shape": shape, "scale": scale},
            stats.weibull_min(shape, scale=scale),
        ),
        ({"distribution": "lomax", "alpha": alpha, "sigma": mean}, stats.lomax(alpha, scale=mean)),
        (
            {"distribution": "invgamma", "a": alpha + 1, "scale": mean},
            stats.invgamma(alpha + 1, scale=mean),
        ),
        (
            {"distribution": "uniform", "loc": mean / 2, "scale": mean},
            stats.uniform(mean / 2, mean),
        ),
        (
            {"distribution": "beta", "a": shape, "b": alpha, "scale": 3 * mean},
            stats.beta(shape, alpha, scale=3 * mean),
        ),
    ]
    return choices[rng.integers(len(choices))]


def _kind(
    rng: np.random.Generator, style: str, size: float, rounded: Callable[[Any], Any], short: bool
) -> tuple[dict[str, Any], Kind]:
    mean, terms = size * 10 ** rng.uniform(-0.7, 0.7), {}
    if style == "mixed":
        style = rng.choice(["lines", "policies", "sums", "claims", "histories"])
    if style == "sums":
        amount = float(rounded(mean))
        row, severity = {"distribution": "constant", "mean": amount}, np.array([amount])
    elif style == "histories":
        severity = rounded(mean * rng.lognormal(0, 1, rng.integers(5, 300)))
        severity[rng.random(len(severity)) < rng.choice([0, 0.4])] = 0.0
        row = {"distribution": "empirical", "losses": " ".join(f"{x:.17e}" for x in severity)}
    else:
        row, severity = _continuous(rng, mean)
    if style != "sums" and rng.random() < (0.8 if style == "policies" else 0.3):
        terms["limit"] = float(rounded(mean * rng.uniform(0.7, 6)))
        terms |= {"deductible": float(rounded(mean * 0.3))} if rng.random() < 0.4 else {}
        terms |= {"share": 0.5} if rng.random() < 0.2 else {}
    if style == "claims" or (style != "lines" and rng.random() < 0.2):
        terms["frequency"] = 10 ** rng.uniform(-1.7, 2.5 if short else 0.5)
        if rng.random() < 0.3:
            terms["frequency_variance"] = terms["frequency"] * rng.uniform(1.2, 4)
        if rng.random() < 0.15:
            expected = mean * max(terms["frequency"], 1)
            terms["aggregate_deductible"] = float(rounded(expected * rng.uniform(0.1, 0.6)))
            terms["aggregate_limit"] = float(rounded(expected * rng.uniform(1, 3)))
    elif style in ("policies", "sums"):
        terms["claim_probability"] = 10 ** rng.uniform(-2.3, -0.5)
    return row | terms, Kind(severity, **terms)


def _structure(name: str, d: int, rng: np.random.Generator) -> tuple[fgm.Copula, Contraction]:
    """A copula, and its contraction worked out from the definition."""
    if name == "independence" or d == 1:
        return fgm.Independence(d), reference.de_finetti([0.5], [1.0])
    if name == "epd":
        return fgm.EPD(d), reference.de_finetti([0.0, 1.0], [0.5, 0.5])
    if name == "end":
        return fgm.END(d), reference.half_are_maxima
    if name == "exchangeable":
        q = rng.uniform(0.1, 0.4)
        counts = stats.binom.pmf(np.arange(d + 1), d, [[q], [1 - q]]).mean(axis=0)
        return fgm.Exchangeable(counts), reference.de_finetti([q, 1 - q], [0.5, 0.5])
    if name in ("markov", "table", "tree"):
        alpha = rng.uniform(-0.5, 0.8)
        parents = [rng.integers(max(k - 5, 0), k) if name == "tree" else k - 1 for k in range(1, d)]
        table = np.full(2, 0.5)
        for _ in range(d - 1 if name == "table" else 0):
            table = table[..., None] * (1 + alpha * np.array([[1, -1], [-1, 1]])) / 2
        makers = {
            "markov": lambda: fgm.Markov(d, alpha),
            "table": lambda: fgm.Table(table),
            "tree": lambda: fgm.Tree(d, {(k + 1, p): alpha for k, p in enumerate(parents)}),
        }
        return makers[name](), reference.on_tree(parents, alpha)
    if name == "atoms":
        vectors = rng.permuted(np.tile([[0], [0], [0], [1], [1], [1]], d), axis=0)
        return fgm.Atoms(vectors, np.full(6, 1 / 6)), reference.on_vectors(vectors)
    if name == "natural":
        subsets = {tuple(sorted(rng.choice(d, min(d, n), False).tolist())) for n in (2, 2, 3)}
        thetas = {subset: rng.uniform(-1, 1) / 3 for subset in sorted(subsets)}
        return fgm.Natural(d, thetas), reference.with_thetas(thetas)
    if name == "blocks":
        first, second = _structure("end", d // 2, rng), _structure("markov", d - d // 2, rng)
        return fgm.Blocks([first[0], second[0]]), reference.in_blocks(first[1], second[1], d // 2)
    first, second = _structure("markov", d, rng), _structure("end", d, rng)
    return fgm.Mixture([first[0], second[0]], [0.3, 0.7]), reference.mixed(first[1], second[1], 0.3)


def _stronger(
    name: str, d: int, order: int, rng: np.random.Generator
) -> tuple[fgm.Copula, Contraction]:
    alpha = rng.uniform(-0.5, 0.95)
    if name == "epd":
        return fgm.EPD(d, order), reference.on_factor(1.0)
    if name == "factor":
        return fgm.Factor([alpha] * d, order), reference.on_factor(alpha)
    if name == "markov":
        return fgm.Markov(d, alpha, order), reference.on_tree(range(d - 1), alpha)
    parents = [rng.integers(max(k - 5, 0), k) for k in range(1, d)]
    edges = {(k + 1, parent): alpha for k, parent in enumerate(parents)}
    return fgm.Tree(d, edges, order), reference.on_tree(parents, alpha)


def _with_factors(
    name: str, d: int, rng: np.random.Generator
) -> tuple[fgm.Copula, reference.States]:
    loading, df, tau = rng.uniform(0.1, 0.85), rng.uniform(3, 15), rng.uniform(0.15, 0.6)
    if name == "gaussian":
        return fgm.GaussianCopula.from_loadings([loading] * d), factor_states.gaussian(loading, d)
    if name == "t":
        return fgm.StudentTCopula.from_loadings([loading] * d, df), factor_states.student(
            loading, df, d
        )
    if name == "gumbel":
        return fgm.GumbelCopula(d, 1 / (1 - tau)), factor_states.gumbel(1 / (1 - tau), d)
    theta, is_flipped = 2 * tau / (1 - tau), name == "flipped-clayton"
    return fgm.ClaytonCopula(d, theta, is_flipped), factor_states.clayton(theta, d, is_flipped)


def _composed(
    rng: np.random.Generator, style: str, size: float, rounded: Callable[[Any], Any]
) -> composed.Twins:
    """An event loss table, a random sum with a richer count, or a unit of rows in that style."""
    if (pick := rng.integers(3)) == 0:
        return composed.event_table(rng, size, rounded)
    if pick == 1:
        return composed.richer_count(rng, _continuous(rng, size)[1])
    d = int(rng.integers(2, _MOST_IN_A_UNIT + 1))
    rows, kinds = zip(*(_kind(rng, style, size, rounded, True) for _ in range(d)), strict=True)
    copula, contraction = _structure(rng.choice(STRUCTURES), d, rng)
    portfolio = fgm.Portfolio.from_frame(pd.DataFrame(list(rows)), copula)
    return composed.unit(rng, portfolio, kinds, contraction, rounded)


def generate(
    seed: int,
    most_rows: int = 100_000,
    order: int = 2,
    treaties: bool = False,
    compositions: bool = False,
    edges: bool = False,
    factors: bool = False,
) -> Generated:
    """With `treaties`, rows may also have gains, net sides, franchises and zero-modified counts.

    With `compositions`, up to three kinds of row give way to risks that no row can hold. With
    `edges`, rows may have counts that are never 0, probabilities of 0 and 1, and decimal amounts.
    With `factors`, the copula is Gaussian, t, Gumbel or Clayton.
    """
    rng = np.random.default_rng(seed)
    structures = factor_states.FAMILIES if factors else STRUCTURES if order == 2 else STRONGER
    structure = structures[seed % len(structures)]
    d = int((min(most_rows, MOST_ROWS.get(structure, most_rows)) + 1) ** rng.random())
    style = rng.choice(["lines", "policies", "sums", "claims", "histories", "mixed", "mixed"])
    size = 10 ** rng.uniform(0, 9)
    unit = 10.0 ** (math.floor(math.log10(size)) - rng.integers(1, 4)) * (rng.random() < 0.6)

    def rounded(amount: Any) -> Any:
        return np.maximum(np.rint(amount / unit), 1) * unit if unit else amount

    count = min(d, 24 if d < 100 else 10)
    rows, kinds = zip(
        *(_kind(rng, style, size, rounded, d < 100) for _ in range(count)), strict=True
    )
    if treaties:
        pairs = zip(rows, kinds, strict=True)
        rows, kinds = zip(*(varied(*own, rng, size, rounded) for own in pairs), strict=True)
    if edges:
        pairs = zip(rows, kinds, strict=True)
        rows, kinds = zip(*(at_an_edge(*own, rng, size) for own in pairs), strict=True)
    kind_of_row = rng.permutation(np.arange(d) % count)
    frame = pd.DataFrame(list(rows)).iloc[kind_of_row].reset_index(drop=True)
    if d > count:
        left = (frame["distribution"] != "empirical").to_numpy().copy()
        for column in (own for own in _NUDGED if own in frame):
            chosen = left & frame[column].notna().to_numpy()
            frame.loc[chosen, column] *= 1 - _NUDGE * rng.random(chosen.sum())
            left &= ~chosen
    level = float(f"{1 - 0.5 * 10 ** -rng.uniform(0, math.log10(5000)):.5f}")
    states: reference.Order = order
    if factors:
        copula, states = _with_factors(structure, d, rng)
        contraction = reference.given_state(states)
    else:
        copula, contraction = (
            _structure(structure, d, rng) if order == 2 else _stronger(structure, d, order, rng)
        )
    all_kinds, stand_ins = list[Kind | Unit](kinds), {}
    for number in range(min(rng.integers(1, 4), count) if compositions else 0):
        stand_ins[number], all_kinds[number] = _composed(rng, style, size, rounded)
    parts = all_kinds, kind_of_row, contraction, unit / 2, states, stand_ins
    return Generated(seed, frame, copula, structure, level, *parts)
