"""The ordinary books: tables of policies, loans, events and lines, with their known answers."""

import pickle
import tempfile
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from numpy.testing import assert_allclose

import fastfgm as fgm

from . import simulation
from .baselines import THREADS
from .comparison import IMPORTS, Comparison, python

SIMULATED_CLAIMS = 1e8
"""The most that a simulation draws. The time of a longer one is scaled up from so many."""

_SIMULATIONS_RTOL = 1e-3  # About the accuracy of a million years.
_BUILT_BEFORE = 1000  # up to this many risks, the portfolio is built outside the timing


def lognormals(d: int) -> pd.DataFrame:
    rng = np.random.default_rng(0)
    columns = {"mean": rng.uniform(1e5, 1e6, d), "cv": rng.uniform(0.3, 1, d)}
    return pd.DataFrame({"distribution": "lognormal", **columns})


def life(d: int) -> pd.DataFrame:
    rng = np.random.default_rng(0)
    chance = rng.uniform(0.001, 0.02, d)
    amount = np.maximum(np.round(rng.lognormal(12, 0.8, d), -3), 1000)
    return pd.DataFrame({"distribution": "constant", "mean": amount, "claim_probability": chance})


def property_policies(d: int) -> pd.DataFrame:
    rng = np.random.default_rng(0)
    columns = {
        "mean": rng.uniform(2e4, 2e5, d),
        "cv": rng.uniform(0.5, 2, d),
        "claim_probability": rng.uniform(0.01, 0.1, d),
        "limit": 5e4 * rng.integers(1, 11, d),
    }
    return pd.DataFrame({"distribution": "lognormal", **columns})


def cells(d: int) -> pd.DataFrame:
    """Cells of operational risk."""
    rng = np.random.default_rng(1)
    columns = {
        "mu": rng.uniform(7, 10, d),
        "sigma": rng.uniform(1.4, 2.6, d),
        "frequency": 10 ** rng.uniform(-1, 3, d),
    }
    return pd.DataFrame({"distribution": "lognormal", **columns}).round(2)


def events(d: int) -> pd.DataFrame:
    amount = np.round(np.geomspace(1e3, 1e7, d))
    return pd.DataFrame({"distribution": "constant", "mean": amount, "frequency": 0.02})


def loans(d: int) -> pd.DataFrame:
    amount = np.round(np.geomspace(358001, 20000003, d))
    return pd.DataFrame({"distribution": "constant", "mean": amount, "claim_probability": 0.1})


@dataclass(frozen=True)
class Ordinary:
    make: Callable[[int], pd.DataFrame]
    d: int
    var: float
    tvar: float
    least: float
    """The target: how many times as fast as simulation."""
    copula: str = "markov:0.5"
    level: float = 0.995
    digits: float = 1e-6
    """The relative error allowed: the default tolerance, and any rounding of the known answer."""

    @property
    def name(self) -> str:
        kind = self.make.__name__.removesuffix("_policies")
        return f"{kind}, {self.d:,}" + ", EPD" * (self.copula == "epd")


# The answers came with the definitions of these workloads, from a computation outside fastfgm whose
# code is not kept here. The tests check that of the loans against a list of all their outcomes.
ORDINARY = (
    Ordinary(lognormals, 10, 11_482_667.95, 12_771_059.66, 100),
    Ordinary(lognormals, 1000, 606_270_277.9, 611_702_159.7, 2000),
    Ordinary(lognormals, 100_000, 55_355_294_116, 55_403_916_868, 4000),
    Ordinary(lognormals, 1_000_000, 551_387_515_704, 551_540_522_948, 4000),
    Ordinary(life, 1000, 5_469_000, 5_959_943.718, 10),
    Ordinary(life, 100_000, 262_603_000, 266_004_523.8, 200),
    Ordinary(property_policies, 100, 1_527_951.5, 1_692_242.2, 20, digits=2e-6),
    Ordinary(property_policies, 1200, 8_454_897.61, 8_832_851.01, 200),
    Ordinary(property_policies, 10_000, 53_156_474.42, 54_097_850.96, 400),
    Ordinary(cells, 56, 1.536881e9, 2.568382e9, 1000, "independence", 0.999, 1.4e-6),
    Ordinary(cells, 56, 1.62165e9, 2.65271e9, 300, "epd", 0.999, 4.1e-6),
    Ordinary(events, 100, 16_658_898, 19_263_398.62, 2, "independence"),
    Ordinary(loans, 25, 46_035_306, 51_955_551.59, 2, "independence", 0.99),
)


def _comparisons(book: Ordinary, most_claims: float) -> Iterator[Comparison]:
    frame = book.make(book.d)
    built = None  # stored, so that no call finds what an earlier one worked out
    if book.d <= _BUILT_BEFORE:
        built = pickle.dumps(fgm.Portfolio.from_frame(frame, book.copula))
    sample = simulation.Sample.of(frame, most_claims)

    def measures(rtol: float = 1e-6) -> tuple[fgm.Distribution, float, float]:
        portfolio = pickle.loads(built) if built else fgm.Portfolio.from_frame(frame, book.copula)
        total = portfolio.aggregate(rtol=rtol, threads=THREADS)
        return total, total.value_at_risk(book.level), total.tvar(book.level)

    def simulated() -> Any:
        return simulation.simulated_years(sample.frame, max(sample.years // 20, 50), THREADS)

    def right(ours: Any, totals: Any, rtol: float = book.digits) -> None:
        assert_allclose(ours[1:], (book.var, book.tvar), rtol=rtol)
        part = fgm.Portfolio.from_frame(sample.frame)
        assert abs(totals.mean(dtype=float) - part.mean()) < 5 * part.std() / np.sqrt(len(totals))

    def with_shares() -> Any:
        return measures()[0].tvar_allocation(book.level).sum()

    def with_std() -> Any:
        return measures()[0].std()

    def shares_add_up(ours: Any, _: Any) -> None:
        assert_allclose(ours, book.tvar, rtol=book.digits)

    def std_is_the_portfolios(ours: Any, other: Any) -> None:
        assert_allclose(ours, fgm.Portfolio.from_frame(frame, book.copula).std(), rtol=1e-6)

    against = simulation.described(sample, measures()[0], book.level)
    seconds = partial(sample.seconds, book.level)
    yield Comparison(book.name, against, measures, simulated, right, book.least, None, seconds)
    if book.make in (events, loans):  # These are rough, so six digits cost far more than three.
        ours, check = partial(measures, _SIMULATIONS_RTOL), partial(right, rtol=_SIMULATIONS_RTOL)
        yield Comparison(
            f"{book.name}, rtol=1e-3", against, ours, simulated, check, 3, None, seconds
        )
    yield Comparison(
        f"{book.name}, shares", "no shares", with_shares, measures, shares_add_up, most=3
    )
    yield Comparison(
        f"{book.name}, std", "no std", with_std, measures, std_is_the_portfolios, most=2
    )


def ordinary_books(full: bool) -> Iterator[Comparison]:
    for book in ORDINARY:
        if full or (book.d <= 1200 and book.make is not events):  # the tests have that one
            yield from _comparisons(book, SIMULATED_CLAIMS if full else 1e5)


def peak_memory_of_a_million() -> str:
    """In a process of its own, with the table and the libraries."""
    code = (
        "import fastfgm; from bench.ordinary import lognormals\n"
        "fastfgm.Portfolio.from_frame(lognormals(10**6), 'markov:0.5').aggregate()"
        ".tvar_allocation(0.995)\n"
        "print(next(own for own in open('/proc/self/status') if 'VmHWM' in own).split()[1])"
    )
    mebibytes = int(python(["-c", code])) / 1024
    found = f"Peak memory for a million lognormals, with shares: {mebibytes:.0f} MiB"
    return f"{found} (target ≤ 512 MiB)."


def ordinary_command(full: bool) -> Iterator[Comparison]:
    frame = property_policies(100_000 if full else 300)
    frame.insert(0, "name", [f"P{k:06}" for k in range(len(frame))])

    def check(ours: str, _: str) -> None:
        total = fgm.Portfolio.from_frame(frame, "markov:0.5").aggregate()
        assert f"{total.tvar(0.995):,.0f}" in ours and f"({len(frame) - 15:,} others)" in ours

    folder = tempfile.TemporaryDirectory()  # it lasts as long as the call that holds it
    frame.to_csv(Path(folder.name, "policies.csv"), index=False)

    def ours() -> str:
        run = ["-m", "fastfgm", "run", str(Path(folder.name, "policies.csv"))]
        return python([*run, "--copula", "markov:0.5", "--level", "0.995"])

    name = "the command on 100,000 property policies"
    yield Comparison(name, "imports", ours, lambda: python(IMPORTS), check, most=4)
