"""A seeded survey of treaties with aggregate terms: `python -m bench.towers [TOWERS [FIRST]]`.

Each side's mean is held to the layers' own figures, which come from the inversion and not from the
chain. Its distribution is held to a simulation of the claims.
"""

import math
import sys
import time
from typing import NamedTuple

import numpy as np
from scipy import stats

import fastfgm as fgm
from fastfgm.errors import collected_warnings

_YEARS, _DEVIATIONS = 100_000, 5.0
_TAILS = np.array([0.95, 0.7, 0.3, 0.05, 0.005])


def _claim(rng: np.random.Generator) -> object:
    """Its median is about 10."""
    amounts = rng.lognormal(2.3, 1, rng.integers(2, 40))
    kinds = [
        fgm.Lognormal(2.3, rng.uniform(0.3, 1.8)),
        fgm.Gamma(shape := rng.uniform(0.3, 4), 12 / shape),
        stats.pareto(rng.uniform(1.2, 4), scale=7),
        fgm.Layer(fgm.Lognormal(2.5, 1.2), 2, 50),
        fgm.Empirical(amounts.round()),
        fgm.Empirical(amounts),
        fgm.RiskMixture([fgm.Empirical(amounts), fgm.Exponential(0.1)], [0.4, 0.6]),
    ]
    return kinds[rng.integers(len(kinds))]


def random_case(seed: int) -> tuple[fgm.Compound, list[fgm.ExcessOfLoss]]:
    rng = np.random.default_rng(seed)
    mean, digits = 10 ** rng.uniform(-1, 1.3), int(rng.choice([0, 0, 3]))
    counts = (
        stats.poisson(mean),
        stats.nbinom(3, 3 / (3 + mean)),
        stats.binom(3, rng.choice([0.4, 1])),
    )
    treaties, start = [], 0.0

    def some(most: float) -> float:
        return round(rng.uniform(0, most), digits) * (rng.random() < 0.6)

    for _ in range(rng.choice([1, 1, 2, 3])):
        start, limit, number = (
            start + some(25),
            1 + round(rng.uniform(3, 40), digits),
            rng.choice([0, 1, 2, math.inf]),
        )
        terms = rng.choice([1, 1, 0.5, 0.85]), number, some(10) * (number > 0), some(20)
        treaties.append(fgm.ExcessOfLoss(start, limit, *map(float, terms)))
        start += limit
    return fgm.Compound(counts[rng.choice([0, 0, 1, 2])], _claim(rng)), treaties


class Finding(NamedTuple):
    mean_error: float
    """Over the gross mean."""
    deviations: float
    """The most standard errors by which a simulated tail misses."""
    has_warned: bool


def examine(seed: int) -> Finding:
    (gross, treaties), errors, deviations = random_case(seed), [], []
    with collected_warnings() as said:
        recovery, premium = gross.layer_summary(treaties).sum().iloc[:2]
        sides = {gross.net_of(treaties): gross.mean() - recovery + premium}
        sides[gross.ceded_to(treaties)] = recovery
        for side, mean in sides.items():
            other = stats.gamma(4, scale=gross.mean() / 40)
            total = fgm.Portfolio([side, other]).aggregate()
            errors.append(abs(total.mean() - other.mean() - mean) / gross.mean())
            years = side.sample(_YEARS, seed) + other.rvs(_YEARS, random_state=seed)
            seen = (years > total.isf(_TAILS)[:, None]).mean(axis=1)
            deviations.append(np.max(abs(seen - _TAILS) / np.sqrt(_TAILS * (1 - _TAILS) / _YEARS)))
    return Finding(max(errors), max(deviations), bool(said))


def is_right(found: Finding) -> bool:
    return (
        found.mean_error < (1e-4 if found.has_warned else 1e-6) and found.deviations < _DEVIATIONS
    )


def main(count: int = 40, first: int = 0) -> None:
    for seed in range(first, first + count):
        start, found = time.perf_counter(), examine(seed)
        verdict = "" if is_right(found) else "WRONG"
        seconds, warned = time.perf_counter() - start, "warned" * found.has_warned
        errors = f"{found.mean_error:.0e} {found.deviations:.1f}"
        print(f"{seed}: {seconds:.1f} s, {errors} {warned} {verdict}", flush=True)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
