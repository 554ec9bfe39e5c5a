"""Workloads of one sum each, most of them on a lattice."""

import itertools
import time
from collections.abc import Iterator
from typing import Any

import numpy as np
from fastfgm_kernels.cpu.backend import CpuBackend
from numpy.testing import assert_allclose
from scipy import fft, special

import fastfgm as fgm

from . import baselines
from .baselines import THREADS, measures
from .books import book
from .comparison import (
    Comparison,
    against_expert,
    against_pruned,
    against_tree,
    answer,
    close,
    markov,
    sound,
    summed,
    timed,
)


def fine_span(full: bool) -> Iterator[Comparison]:
    variances, levels, span = (20, 50, 100), (0.9, 0.99, 0.999), 0.001 if full else 0.1

    def ours() -> Any:
        risks = [fgm.Lognormal.from_moments(mean=10, variance=v) for v in variances]
        return fgm.Portfolio(risks, markov(3)).bounds(span, threads=THREADS).tvar(levels)

    def other() -> Any:
        return baselines.lognormal_bounds(variances, span, levels)

    yield Comparison("fine span", "Algorithm 1", ours, other, close(1e-5), least=150)


def large_book(full: bool) -> Iterator[Comparison]:
    d = 1000 if full else 60
    pmfs, rows = book(d, d), np.random.default_rng(0).random((2 * d, 1024))
    yield against_pruned("large book", pmfs, 4)
    yield against_tree("large book", pmfs, 50)
    yield against_expert("large book", pmfs, 30)
    base, right = timed(pmfs), sound(fgm.Portfolio.from_pmfs(pmfs, markov(d)))
    yield Comparison(
        "large book",
        "the FFT floor",
        base,
        lambda: fft.rfft(rows, workers=THREADS),
        right,
        most=1.5,
    )
    vectors = np.random.default_rng(0).random((d // 2, d)) < 0.5
    vectors = np.vstack([vectors, ~vectors])
    copulas = {
        "END": fgm.END,
        "EPD": fgm.EPD,
        "1,000 atoms": lambda d: fgm.Atoms(vectors, np.full(d, 1 / d)),
    }
    for name, copula in copulas.items():
        check = sound(fgm.Portfolio.from_pmfs(pmfs, copula(d)))
        yield Comparison(f"large book, {name}", "Markov", timed(pmfs, copula), base, check, most=3)
    for name, copula in (("Markov", markov), ("END", fgm.END)):

        def shared(copula: Any = copula) -> Any:
            total = summed(pmfs, copula)
            return total.value_at_risk(0.99), total.tvar_allocation(0.99).sum()

        yield Comparison(
            f"all shares, {name}", "no shares", shared, timed(pmfs, copula), close(1e-10), most=4
        )
    policies, calls = [fgm.Discrete(book(1, 64, no_claim=0.9)[0])] * d**2, {}
    for name, copula in {
        "independence": fgm.Independence,
        "END": fgm.END,
        "EPD": fgm.EPD,
        "Markov": markov,
    }.items():

        def identical(copula: Any = copula) -> Any:
            return answer(fgm.Portfolio(policies, copula(d**2)).aggregate(threads=THREADS))

        check, calls[name] = sound(fgm.Portfolio(policies, copula(d**2))), identical
        yield Comparison(
            f"a million identical, {name}", "large book", identical, base, check, most=10
        )
        if name == "EPD":
            other = calls["independence"]
            yield Comparison(
                "a million identical, EPD", "independence", identical, other, check, most=2
            )


def unprunable(full: bool) -> Iterator[Comparison]:
    d = 1000 if full else 60
    rare = book(d, d, no_claim=0.99)
    yield against_tree("rare claims", rare, 5)
    yield against_expert("rare claims", rare, 1.2)
    rounded = np.zeros((d, d))
    rounded[:, ::10] = book(d, d // 10)
    rounded[0] = book(1, d)[0] * 0.01 + rounded[0] * 0.99  # so that no common factor divides out
    yield against_tree("round amounts", rounded, None)
    yield against_expert("round amounts", rounded, None)
    uneven = np.pad(book(d // 4, 20), ((0, 0), (0, 20 * d - 20)))
    uneven[0] = book(1, 20 * d, no_claim=0.9)[0]
    yield against_expert("one huge risk", uneven, None)


def full_table(full: bool) -> Iterator[Comparison]:
    d = 20 if full else 8
    pmfs, table = book(d, 256), np.full(2, 0.5)
    for _ in range(d - 1):  # a Markov chain written out, so that its answer is known
        table = table[..., None] * np.array([[0.75, 0.25], [0.25, 0.75]])

    def scaled_up() -> float:
        sample = list(itertools.islice(itertools.product((0, 1), repeat=d), 2 ** (d - 7)))
        spectra, _ = baselines.algorithm_1_spectra(list(pmfs))
        start = time.perf_counter()
        baselines.algorithm_1_sum(spectra, sample, table.ravel()[: len(sample)])
        return (time.perf_counter() - start) * 2**7

    def known() -> Any:
        return measures(baselines.expert(pmfs, 0.5, 256 * d), 0.99)

    ours = timed(pmfs, lambda _: fgm.Table(table))
    yield Comparison(
        "full table", "Algorithm 1", ours, known, close(1e-9), 2000, other_seconds=scaled_up
    )


def scaling(full: bool) -> Iterator[Comparison]:
    pmfs = book(100_000 if full else 400, 256)
    for name, copula, most in (("Markov", markov, 12), ("END", fgm.END, 45)):
        ours, other = timed(pmfs, copula), timed(pmfs[: len(pmfs) // 10], copula)
        check = sound(fgm.Portfolio.from_pmfs(pmfs, copula(len(pmfs))))
        yield Comparison(f"100,000 risks, {name}", "10,000 risks", ours, other, check, most=most)
    shapes = np.random.default_rng(0).uniform(1.5, 6, (len(pmfs), 2)).tolist()

    def build() -> fgm.Portfolio:
        return fgm.Portfolio([fgm.Gamma(a, b) for a, b in shapes], markov(len(shapes)))

    def check_mean(portfolio: fgm.Portfolio, found: Any) -> None:
        assert 2.2 < (found[0] - portfolio.mean()) / portfolio.std() < 2.5

    built = build()
    yield Comparison(
        "building 100,000 gammas",
        "aggregating them",
        build,
        lambda: answer(built.aggregate(2, threads=THREADS)),
        check_mean,
        most=1,
    )


def two_threads(full: bool) -> Iterator[Comparison]:
    d = 1000 if full else 60
    spread = fgm.Exchangeable(np.full(d + 1, 1 / (d + 1)))
    for name, pmfs, copula in (
        ("rare claims", book(d, d, no_claim=0.99), markov),
        ("exchangeable", book(d, 256), lambda _: spread),
        ("large book", book(d, d), markov),
        ("10,000 risks", book(10 * d, 256), markov),
        ("100,000 risks", book(100 * d, 256), markov),
    ):
        ours, other = timed(pmfs, copula), timed(pmfs, copula, 1)
        yield Comparison(f"two threads, {name}", "one thread", ours, other, close(1e-10), least=1.7)


def erlang_tails(full: bool) -> Iterator[Comparison]:
    count = 10_000 if full else 200
    weights, x = (
        np.random.default_rng(0).dirichlet(np.ones(count)),
        np.linspace(1, count, count // 10),
    )

    def other() -> Any:
        return weights @ special.gammaincc(np.arange(1, count + 1)[:, None], x)

    def ours() -> Any:
        return CpuBackend(THREADS, 1 << 26).poisson_average(
            np.cumsum(weights[::-1])[::-1].copy(), 0, 0.0, x
        )

    yield Comparison("Erlang tail sums", "gammaincc", ours, other, close(1e-10), least=50)


def small(full: bool) -> Iterator[Comparison]:
    def pair() -> Any:
        risks = [fgm.Lognormal.from_moments(mean=10, variance=v) for v in (20, 50)]
        return answer(fgm.Portfolio(risks, fgm.Natural(2, [0.5])).aggregate(threads=THREADS))

    def more_accurate(ours: Any, other: Any) -> None:
        assert_allclose(ours, other, rtol=0.05)
        assert abs(ours[0] / 49.22164718 - 1) < min(1e-6, abs(other[0] / 49.22164718 - 1))

    draws = 10**6 if full else 10**5
    yield Comparison(
        "two lognormals",
        "Monte Carlo",
        pair,
        lambda: baselines.monte_carlo((20, 50), 0.5, draws),
        more_accurate,
        least=100,
    )
    pmfs = book(3, 16)
    yield Comparison(
        "three short risks",
        "plain NumPy",
        timed(pmfs),
        lambda: measures(baselines.expert(pmfs, 0.5, 48), 0.99),
        close(1e-10),
        most=1,
    )


def on_gpu(full: bool) -> Iterator[Comparison]:
    from fastfgm_kernels.cuda.device import Unavailable, devices

    try:
        devices()
    except Unavailable:
        return
    d = 1000 if full else 60
    for name, pmfs in (
        ("large book", book(d, d)),
        ("rare claims", book(d, d, no_claim=0.99)),
        ("100,000 risks", book(100 * d, 256)),
    ):

        def ours(pmfs: Any = pmfs) -> Any:
            return answer(fgm.Portfolio.from_pmfs(pmfs, markov(len(pmfs))).aggregate(backend="gpu"))

        yield Comparison(f"GPU, {name}", "CPU", ours, timed(pmfs), close(1e-10), least=0)
