"""A seeded survey of the what-ifs: `python -m bench.what_ifs [BOOKS [FIRST]]`.

Derivatives, incrementals and quotes are held to whole runs at a fine tolerance, which use none of
the reverse pass. Even seeds make a table of rows, and odd seeds a list of objects.
"""

import math
import sys
import time
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import stats

import fastfgm as fgm
from fastfgm.errors import collected_warnings

TOLERANCE = 1e-4
_FINE_RTOL = 1e-8
_STEP = 4e-3  # Relative. A whole run's error then moves a slope by 2.5e-6 of the measure.
_CANDIDATES, _INPUTS_TRIED = 4, 3
_LEVELS = 0.05, 0.5, 0.9, 0.99, 0.995, 0.9999
_MOST_UNDER_FACTORS = 15  # More risks make the whole runs slow, until there are enough to pool.

_FGM_COPULAS = {
    "Markov 0.6": lambda d: fgm.Markov(d, 0.6),
    "Markov -0.7": lambda d: fgm.Markov(d, -0.7),
    "EPD": fgm.EPD,
    "independence": fgm.Independence,
    "Factor": lambda d: fgm.Factor([0.7] * d),
}
_COPULAS = _FGM_COPULAS | {
    "Gaussian": lambda d: fgm.GaussianCopula.from_loadings([0.55] * d),
    "Gumbel": lambda d: fgm.GumbelCopula(d, 1.4),
    "Clayton": lambda d: fgm.ClaytonCopula(d, 0.8),
}


class Risk(NamedTuple):
    """A row of a table or an object, as a function of one of its inputs."""

    parameter: str
    value: float
    at: Callable[[float], object]


def _row(rng: np.random.Generator) -> Risk:
    family, mean = rng.choice(["lognormal", "gamma", "weibull", "normal"]), rng.lognormal(3, 1)
    row = {"mean": mean, "sd": mean * rng.uniform(0.2, 1.6)}
    if family == "normal":
        row["mean"] *= rng.choice([-1, 1])
    else:
        counts = {"frequency": rng.uniform(0.2, 8)}, {"claim_probability": rng.uniform(0.02, 0.6)}
        row |= [*counts, {}, {}][rng.integers(4)]
        terms = {"limit": mean * rng.uniform(1, 6), "deductible": mean * rng.uniform(0.05, 0.7)}
        row |= {name: x for name, x in (terms | {"share": 0.4}).items() if rng.random() < 0.25}
    name = str(rng.choice(list(row)))
    return Risk(name, row[name], lambda x: row | {"distribution": family, name: x})


def _object(rng: np.random.Generator, is_long: bool) -> Risk:
    size, sigma, shape = rng.lognormal(2, 1.2), rng.uniform(0.3, 1.1), rng.uniform(2.5, 6)
    mu, claim = math.log(size), fgm.Gamma(2, size)
    quick = [
        Risk("sigma", sigma, lambda x: fgm.Lognormal(mu, x)),
        Risk("shape", shape, lambda x: fgm.Gamma(x, size)),
        Risk("scale", size, lambda x: stats.norm(loc=-size, scale=x)),
        Risk("limit", 2 * size, lambda x: fgm.Layer(fgm.Lognormal(mu, sigma), size / 3, x)),
        Risk("risk.sigma", sigma, lambda x: fgm.Scaled(fgm.Lognormal(mu, x), -1)),
    ]
    slow = [
        Risk("df", shape, lambda x: stats.t(df=x, scale=size)),
        Risk("alpha", shape - 0.7, lambda x: fgm.ParetoIV(mu=0, sigma=size, gamma=1, alpha=x)),
        Risk("deductible", size, lambda x: fgm.Net(claim, x, 3 * size)),
        Risk("frequency.p", 0.4, lambda x: fgm.Compound(stats.nbinom(n=3, p=x), claim)),
        Risk("scale", size, lambda x: stats.uniform(loc=0, scale=x)),
        Risk("mu", shape, lambda x: stats.poisson(mu=x)),
    ]
    kinds = quick if is_long else quick + slow
    return kinds[rng.integers(len(kinds))]


class Case(NamedTuple):
    risks: list[Risk]
    candidates: list[Risk]
    copula: str
    level: float
    measure: str
    is_table: bool

    def listed(self, risks: list[Risk]) -> pd.DataFrame | list[object]:
        each = [risk.at(risk.value) for risk in risks]
        return pd.DataFrame(each) if self.is_table else each

    def portfolio(self, risks: list[Risk]) -> fgm.Portfolio:
        make = fgm.Portfolio.from_frame if self.is_table else fgm.Portfolio
        return make(self.listed(risks), _COPULAS[self.copula](len(risks)))

    def whole_run(self, risks: list[Risk], dropped: int | None = None) -> float:
        """The others keep their places in the copula when one is dropped."""
        portfolio = self.portfolio(risks)
        if dropped is not None:
            portfolio = portfolio.select(np.arange(len(risks)) != dropped)
        total = portfolio.aggregate(rtol=_FINE_RTOL)
        return float((total.tvar if self.measure == "tvar" else total.value_at_risk)(self.level))


def random_case(seed: int) -> Case:
    rng, is_table = np.random.default_rng(seed), seed % 2 == 0
    d = int(rng.choice([2, 4, 12, 25, 60, 300] if is_table else [3, 11, 14, 30, 2500]))
    is_long = d > 1000
    risks = [_row(rng) if is_table else _object(rng, is_long) for _ in range(d + _CANDIDATES)]
    copulas = list(_COPULAS if d <= _MOST_UNDER_FACTORS or is_long else _FGM_COPULAS)
    copula, level, measure = (rng.choice(own).item() for own in (copulas, _LEVELS, ["var", "tvar"]))
    return Case(risks[:d], risks[d:], copula, level, measure, is_table)


class Finding(NamedTuple):
    error: float
    """Over the size that the tolerance is relative to."""
    doubt: float
    """That of the whole runs, over the same."""
    has_warned: bool

    @property
    def is_wrong(self) -> bool:
        return not self.has_warned and not self.error <= TOLERANCE + self.doubt


def _derivatives(case: Case, total: fgm.Distribution, own: float, places: list[int]) -> Finding:
    with collected_warnings() as said:
        table = total.sensitivities(case.level, case.measure)
    findings, names = [], list(case.portfolio(case.risks).names)
    for place in places:
        risk = case.risks[place]
        step = _STEP * risk.value

        def slope(step: float, place: int = place, risk: Risk = risk) -> float:
            before, after = case.risks[:place], case.risks[place + 1 :]
            ends = (risk._replace(value=risk.value + way * step) for way in (-1, 1))
            low, high = (case.whole_run([*before, end, *after]) for end in ends)
            return (high - low) / (2 * step)

        near, far = slope(step), slope(2 * step)
        of_kind = table[table["parameter"] == risk.parameter]
        found = of_kind.loc[of_kind["risk"] == names[place], "derivative"].item()
        size = of_kind["derivative"].abs().max()
        error = abs(found - (4 * near - far) / 3) / size
        doubt = (abs(near - far) / 3 + abs(_FINE_RTOL * own / step)) / size
        findings.append(Finding(error, doubt, bool(said)))
    return max(findings, key=lambda found: np.nan_to_num(found.error - found.doubt, nan=math.inf))


def _rise(ask: Callable[[], float], expected: float, own: float) -> Finding:
    with collected_warnings() as said:
        found = ask()
    size = abs(expected) or 1.0
    return Finding(abs(found - expected) / size, 2 * _FINE_RTOL * abs(own) / size, bool(said))


def examine(seed: int) -> dict[str, Finding] | None:
    """None if the whole runs themselves warn, and so can judge nothing."""
    case, rng = random_case(seed), np.random.default_rng([seed, 1])
    risks, asked = case.risks, (case.level, case.measure)
    places = rng.permutation(len(risks))[:_INPUTS_TRIED].tolist()
    total, dropped = case.portfolio(risks).aggregate(), places[0]
    with collected_warnings() as of_whole_runs:
        own = case.whole_run(risks)
        if of_whole_runs:
            return None
        without = case.whole_run(risks, dropped)
        joined = case.whole_run([*risks, case.candidates[0]])
        candidates = case.listed(case.candidates)
        findings = {
            "derivative": _derivatives(case, total, own, places),
            "incremental": _rise(lambda: total.incremental(*asked)[dropped], own - without, own),
            "quote": _rise(lambda: total.quote(candidates, *asked)[0], joined - own, own),
        }
    return None if of_whole_runs else findings


def _described(name: str, found: Finding) -> str:
    verdict = " WRONG" if found.is_wrong else " warned" * found.has_warned
    return f"{name} {found.error:.0e} ± {found.doubt:.0e}{verdict}"


def main(count: int = 100, first: int = 0) -> None:
    for seed in range(first, first + count):
        start, case, findings = time.perf_counter(), random_case(seed), examine(seed)
        book = f"{len(case.risks)} risks, {case.copula}, {case.measure} {case.level}"
        said = ", ".join(map(_described, findings, findings.values())) if findings else "not judged"
        print(f"{seed}: {time.perf_counter() - start:.1f} s, {book}: {said}", flush=True)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
