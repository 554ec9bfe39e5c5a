"""The simulation that fastfgm is timed against: a million years in the fastest NumPy we know.

Only the claims that happen are drawn, in single precision, and the rows are shared among threads.
The risks are taken as independent, since drawing any copula would only make it slower.
"""

import math
import time
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from fastfgm_kernels.arrays import FloatArray

from .baselines import THREADS, lognormal_parameters

YEARS = 1_000_000

_CHUNK = 2**16  # Claims that are drawn at once, so that their arrays stay in a core's cache.
_SPARE_DEVIATIONS = 6  # So many more gaps than expected fall short of the last year once in 1e9.
_MANY_CLAIMS = 8  # A year. From here, a count for each year costs less than a year for each.
_FEWEST_ROWS = 100  # In a sample of a long book, which then has the book's mix of rows.


def _sizes(row: Any, count: int, rng: np.random.Generator) -> Any:
    if not hasattr(row, "sigma"):
        return np.float32(row.mean)
    sizes = rng.standard_normal(count, np.float32)
    sizes *= row.sigma
    sizes += row.mu
    np.exp(sizes, out=sizes)
    return np.minimum(sizes, row.limit, out=sizes) if hasattr(row, "limit") else sizes


def _add_row(totals: Any, row: Any, rng: np.random.Generator) -> None:
    years = len(totals)
    if hasattr(row, "claim_probability"):  # The gaps between its claims are geometric.
        expected = years * row.claim_probability
        count = int(expected + _SPARE_DEVIATIONS * math.sqrt(expected)) + _SPARE_DEVIATIONS
        gaps = rng.standard_exponential(count, np.float32)
        gaps *= -1 / math.log1p(-row.claim_probability)
        gaps += 1
        hit = gaps.astype(np.int64)
        hit[0] -= 1
        hit = hit[: np.cumsum(hit, out=hit).searchsorted(years)]
        np.add.at(totals, hit, _sizes(row, len(hit), rng))
    elif not hasattr(row, "frequency"):
        totals += _sizes(row, years, rng)
    elif row.frequency < _MANY_CLAIMS:
        hit = rng.integers(years, size=rng.poisson(years * row.frequency))
        np.add.at(totals, hit, _sizes(row, len(hit), rng))
    else:
        counts = rng.poisson(row.frequency, years)
        (hit,), ends = counts.nonzero(), np.cumsum(counts)
        sizes = np.broadcast_to(_sizes(row, ends[-1], rng), ends[-1])
        totals[hit] += np.add.reduceat(sizes, (ends - counts)[hit])


def claims_a_year(frame: pd.DataFrame) -> FloatArray:
    """Of each row."""
    given = [frame[name] for name in ("frequency", "claim_probability") if name in frame]
    return np.asarray(given[0], float) if given else np.ones(len(frame))


def simulated_years(frame: pd.DataFrame, years: int, threads: int = 1) -> FloatArray:
    """The yearly totals of an ordinary book."""
    frame = frame.assign(claims=claims_a_year(frame))
    if "cv" in frame:
        frame["mu"], frame["sigma"] = lognormal_parameters(frame["mean"], frame["cv"])
    rows = sorted(frame.itertuples(), key=lambda row: row.claims)

    def of_one_thread(number: int) -> Any:
        rng, totals = np.random.Generator(np.random.SFC64(number)), np.zeros(years, np.float32)
        for row in rows[number::threads]:
            step = math.ceil(_CHUNK / row.claims)
            for start in range(0, years, step):
                _add_row(totals[start : start + step], row, rng)
        return totals

    with ThreadPoolExecutor(threads) as pool:
        return np.asarray(sum(pool.map(of_one_thread, range(threads))))


def tail_measures(totals: FloatArray, level: float) -> tuple[float, float]:
    """VaR and TVaR."""
    place = math.ceil(level * len(totals)) - 1
    tail = np.partition(totals, place)[place:]
    return float(tail[0]), float(tail[1:].mean(dtype=float))


class Sample(NamedTuple):
    """The part of the whole simulation that is run. Its time is scaled by the number of claims."""

    frame: pd.DataFrame
    years: int
    scale: float
    description: str

    @classmethod
    def of(cls, frame: pd.DataFrame, most_claims: float) -> "Sample":
        """A long book gives some of its rows in all years, and a short one all rows in some."""
        claims = YEARS * claims_a_year(frame).sum()
        if claims <= most_claims:
            return cls(frame, YEARS, 1.0, "in full")
        rows, years = frame[: int(len(frame) * most_claims / claims)], YEARS
        if len(rows) < _FEWEST_ROWS:
            rows = frame[:_FEWEST_ROWS]
            years = min(math.ceil(most_claims / claims_a_year(rows).sum()), YEARS)
        parts = [f"{len(rows):,} rows"] * (len(rows) < len(frame))
        parts += [f"{years:,} years"] * (years < YEARS)
        scale = claims / (years * claims_a_year(rows).sum())
        return cls(rows, years, scale, f"from {' and '.join(parts)}")

    def seconds(self, level: float) -> float:
        """From the table to VaR and TVaR, on one thread or on two, whichever is quicker."""
        times = []
        for threads in 1, THREADS:
            start = time.perf_counter()
            totals = simulated_years(self.frame, self.years, threads)
            times.append((time.perf_counter() - start) * self.scale)
        totals, start = np.resize(totals, YEARS), time.perf_counter()
        tail_measures(totals, level)
        return min(times) + time.perf_counter() - start


def described(sample: Sample, total: Any, level: float) -> str:
    """With the standard error of its VaR, from the true quantiles of the sum, `total`, near it."""
    spread = math.sqrt(level * (1 - level) / YEARS)
    low, high = total.value_at_risk([level - spread, level + spread])
    return f"simulation {sample.description}, ±{(high - low) / (high + low):.0e}".replace(
        "e-0", "e-"
    )
