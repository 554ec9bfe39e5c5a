"""Workloads under Gaussian, t, Gumbel and Clayton copulas."""

import importlib.util
import math
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.testing import assert_allclose
from scipy import special

import fastfgm as fgm

from . import simulation, solvency
from .baselines import THREADS, lognormal_parameters
from .comparison import Comparison
from .ordinary import SIMULATED_CLAIMS, lognormals

_LEVEL = 0.995
_CHUNK = 2**16  # Losses that are drawn at once, so that their arrays stay in a core's cache.
_DRAWS = 2e7  # The most that are drawn under a copula. A longer simulation is scaled up from them.
_STANDARD_ERRORS = 4.5  # So many of them make the error that fastfgm states.
_PEER_YEARS = 100_000
_TINY = 1e-7  # A level in single precision keeps this far from 0 and 1.

Scores = Callable[[int, int, np.random.Generator], Any]
"""From a number of years and of risks to the risks' normal scores, in single precision."""


def _gaussian(loading: float, years: int, d: int, rng: np.random.Generator) -> Any:
    scores = rng.standard_normal((years, d), np.float32)
    scores *= math.sqrt(1 - loading**2)
    scores += loading * rng.standard_normal((years, 1), np.float32)
    return scores


def _student(loading: float, years: int, d: int, rng: np.random.Generator) -> Any:
    """At 4 degrees of freedom, whose cdf is a cubic in x / √(x² + χ²)."""
    x = _gaussian(loading, years, d, rng)
    x /= np.sqrt(x * x + 2 * rng.standard_gamma(2, (years, 1), np.float32))
    return special.ndtri((0.5 + x * (0.75 - x * x / 4)).clip(_TINY, 1 - _TINY))


def _gumbel(theta: float, years: int, d: int, rng: np.random.Generator) -> Any:
    """The frailty's power is drawn by Kanter's formula."""
    alpha, angles = 1 / theta, rng.uniform(0, math.pi, (years, 1))
    powers = (np.sin((1 - alpha) * angles) / rng.standard_exponential((years, 1))) ** (1 - alpha)
    powers *= np.sin(alpha * angles) ** alpha / np.sin(angles)
    logs = rng.standard_exponential((years, d), np.float32) ** alpha / powers.astype(np.float32)
    return special.ndtri(np.exp(-logs).clip(_TINY, 1 - _TINY))


def _clayton_one(years: int, d: int, rng: np.random.Generator) -> Any:
    frailty = rng.standard_exponential((years, 1), np.float32)
    levels = frailty / (frailty + rng.standard_exponential((years, d), np.float32) + _TINY)
    return special.ndtri(levels.clip(_TINY, 1 - _TINY))


def _of_matrix(root: Any, years: int, d: int, rng: np.random.Generator) -> Any:
    return rng.standard_normal((years, d), np.float32) @ root


def _simulated(frame: pd.DataFrame, scores: Scores, years: int) -> Any:
    mu, sigma = np.float32(lognormal_parameters(frame["mean"], frame["cv"]))
    medians, step = np.exp(mu), max(_CHUNK // len(frame), 1)

    def of_one_thread(number: int) -> Any:
        rng, totals = np.random.Generator(np.random.SFC64(number)), []
        for _ in range(math.ceil(years / step / THREADS)):
            logs = scores(step, len(frame), rng)
            logs *= sigma
            totals.append(np.exp(logs, out=logs) @ medians)
        return np.concatenate(totals)

    with ThreadPoolExecutor(THREADS) as pool:
        return np.concatenate(list(pool.map(of_one_thread, range(THREADS))))[:years]


def _seconds(call: Callable[[], Any]) -> float:
    start = time.perf_counter()
    call()
    return time.perf_counter() - start


class _Model(NamedTuple):
    name: str
    copula: Callable[[int], fgm.Copula]
    scores: Scores


def _gaussian_model(loading: float) -> _Model:
    return _Model(
        f"Gaussian {loading}",
        lambda d: fgm.GaussianCopula.from_loadings([loading] * d),
        partial(_gaussian, loading),
    )


def _student_model(loading: float) -> _Model:
    return _Model(
        f"t of 4 degrees, {loading}",
        lambda d: fgm.StudentTCopula.from_loadings([loading] * d, 4),
        partial(_student, loading),
    )


_GUMBEL = _Model("Gumbel 1.5", partial(fgm.GumbelCopula, theta=1.5), partial(_gumbel, 1.5))
_CLAYTON = _Model("Clayton 1", partial(fgm.ClaytonCopula, theta=1), _clayton_one)


def _measures(frame: pd.DataFrame, copula: Any, level: float = _LEVEL) -> tuple[Any, float, float]:
    total = fgm.Portfolio.from_frame(frame, copula).aggregate(threads=THREADS)
    return total, total.value_at_risk(level), total.tvar(level)


def _agrees(ours: Any, totals: Any) -> None:
    """The simulated years pass the VaR about as often as they should."""
    due = (1 - _LEVEL) * len(totals)
    assert abs((totals > ours[1]).sum() - due) < _STANDARD_ERRORS * math.sqrt(due)


def _against_simulation(
    name: str, frame: pd.DataFrame, model: _Model, least: float, years: float = simulation.YEARS
) -> Comparison:
    drawn = int(min(simulation.YEARS, _DRAWS / len(frame)))
    simulate = partial(_simulated, frame, model.scores, drawn)
    return Comparison(
        f"{name}, {model.name}",
        f"{years:.2g} years, from {drawn:,}".replace("e+0", "e"),
        lambda: _measures(frame, model.copula(len(frame))),
        simulate,
        _agrees,
        least=least,
        other_seconds=lambda: _seconds(simulate) * years / drawn,
        warm_up=False,
    )


def _solvency() -> Comparison:
    """The simulation gets as many years as give its VaR the standard error of ours."""
    matrix, frame = solvency.correlations(), solvency.lines()
    scores = partial(_of_matrix, np.float32(np.linalg.cholesky(matrix).T))
    model = _Model("Gaussian, full matrix", lambda _: fgm.GaussianCopula(matrix), scores)
    total, var, _ = _measures(frame, model.copula(len(frame)))
    ours = var * total.diagnostics["error_estimate"] / _STANDARD_ERRORS
    years = _LEVEL * (1 - _LEVEL) / (total.pdf(var) * ours) ** 2
    return _against_simulation("Solvency II's lines", frame, model, 100, years)


def loan_tape(d: int) -> pd.DataFrame:
    rng = np.random.default_rng(0)
    columns = {
        "EAD": np.round(rng.lognormal(11, 1, d)),
        "LGD": np.round(rng.uniform(0.2, 0.7, d), 2),
        "PD": np.round(10 ** rng.uniform(-3, -1.3, d), 5),
        "loading": np.round(rng.uniform(0.3, 0.5, d), 2),
    }
    return pd.DataFrame(columns)


def _loans(d: int, copula: str = "gaussian", name: str = "Gaussian") -> Comparison:
    """Defaults are quickest to draw if they are independent, so the simulation takes them so."""
    tape, level = loan_tape(d), 0.999
    claims = pd.DataFrame({"mean": tape["EAD"] * tape["LGD"], "claim_probability": tape["PD"]})
    sample = simulation.Sample.of(claims, SIMULATED_CLAIMS)

    def right(ours: Any, totals: Any) -> None:
        assert_allclose(totals.mean(dtype=float), ours[0].mean(), 0.05)
        if d == 10_000:  # This answer came with the workload's definition.
            assert_allclose(ours[1:], (53_919_507.3, 65_301_562), 1e-6)

    return Comparison(
        f"loan tape, {d:,}, {name}",
        f"simulation {sample.description}",
        lambda: _measures(tape, copula, level),
        lambda: simulation.simulated_years(claims, simulation.YEARS // 20, THREADS),
        right,
        least=100 if d == 10_000 else 0,
        other_seconds=lambda: sample.seconds(level),
        warm_up=False,
    )


def common_factors(full: bool) -> Iterator[Comparison]:
    for model in _gaussian_model(0.6), _student_model(0.6), _GUMBEL, _CLAYTON:
        yield _against_simulation("lognormals, 12", lognormals(12), model, 10)
    yield _solvency()
    yield _loans(10_000 if full else 100)
    if full:
        yield _loans(1000, "t:4", "t of 4 degrees")
        for model, least in (_gaussian_model(0.5), 300), (_student_model(0.5), 100), (_GUMBEL, 100):
            yield _against_simulation("lognormals, 1,000", lognormals(1000), model, least)


def _pal(frame: pd.DataFrame, model: _Model) -> float:
    from pal import copulas, distributions
    from pal.config import set_default_n_sims

    set_default_n_sims(_PEER_YEARS)
    d, parameters = len(frame), zip(*lognormal_parameters(frame["mean"], frame["cv"]), strict=True)
    risks = [distributions.LogNormal(mu, sigma).generate() for mu, sigma in parameters]
    if model is _GUMBEL:
        copulas.GumbelCopula(1.5, d).apply(risks)
    else:
        copulas.StudentsTCopula(model.copula(d).correlation, 4).apply(risks)
    return _tvar_by_shares(np.array([risk.values for risk in risks]))


def _gemact(frame: pd.DataFrame, model: _Model) -> float:
    from gemact.lossaggregation import Copula, Margins

    d, parameters = len(frame), zip(*lognormal_parameters(frame["mean"], frame["cv"]), strict=True)
    margins = Margins(
        ["lognormal"] * d, [{"scale": math.exp(m), "shape": s} for m, s in parameters]
    )
    copula = Copula("tstudent", {"corr": model.copula(d).correlation, "df": 4})
    return _tvar_by_shares(margins.ppf(copula.model.rvs(_PEER_YEARS, 1).T))


def _tvar_by_shares(losses: Any) -> float:
    totals = losses.sum(axis=0)
    return float(losses[:, totals > np.quantile(totals, _LEVEL)].mean(axis=1).sum())


def factor_peers(full: bool) -> Iterator[Comparison]:
    """Each runs only if it is installed. Its time is scaled up to a million years."""
    frame = lognormals(100 if full else 5)

    def with_shares(model: _Model) -> float:
        return _measures(frame, model.copula(len(frame)))[0].tvar_allocation(_LEVEL).sum()

    # gemact 1.3.0 draws both parts of a Gumbel frailty from one seed, and its TVaR is 20% too low.
    student = _student_model(0.5)
    peers = ("PAL", _pal, [student, _GUMBEL], 100), ("gemact", _gemact, [student], 0)
    for name, peer, models, least in peers:
        for model in models if importlib.util.find_spec(name.lower()) else ():
            other = partial(peer, frame, model)
            yield Comparison(
                f"lognormals, {len(frame)}, with shares, {model.name}",
                f"{name}, from {_PEER_YEARS:,} years",
                partial(with_shares, model),
                other,
                partial(assert_allclose, rtol=0.06),
                least=least,
                other_seconds=lambda other=other: _seconds(other) * simulation.YEARS / _PEER_YEARS,
                warm_up=False,
            )
