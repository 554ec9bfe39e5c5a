"""Measure the constants of time and size again, and print each beside its value in the code.

    python -m bench.calibrate

The constants only choose between routes, so one is worth changing if it is off by a factor of
three.
"""

import logging
import math
import time
import tracemalloc
from collections.abc import Callable
from logging.handlers import BufferingHandler
from types import ModuleType
from typing import NamedTuple

import numpy as np
import scipy.fft
from fastfgm_kernels import costs as kernel_costs
from fastfgm_kernels.cpu import nufft
from fastfgm_kernels.cpu.outcomes import search
from fastfgm_kernels.measures import Arguments
from fastfgm_kernels.protocol import COLUMNS
from fastfgm_kernels.threads import serial_blas
from scipy import stats

import fastfgm as fgm
from fastfgm.copulas.base import state_law_of
from fastfgm.dispatch import Dispatcher
from fastfgm.families.compound import CompoundFamily
from fastfgm.methods import costs
from fastfgm.methods.contraction import Contraction
from fastfgm.methods.inversion.evaluate import evaluate
from fastfgm.methods.inversion.expansion import Expansion
from fastfgm.methods.inversion.lengths import with_terms
from fastfgm.methods.inversion.plan import Plan, Region
from fastfgm.methods.inversion.planner import Planner
from fastfgm.methods.inversion.pool.table import PoolTable
from fastfgm.methods.inversion.pool.transform import PooledTransform
from fastfgm.methods.inversion.problem import Problem
from fastfgm.methods.inversion.queries.quantiles import QuantileQuery
from fastfgm.methods.inversion.queries.shares import SharesQuery
from fastfgm.methods.inversion.rows.book_transforms import AT_MEANS
from fastfgm.methods.inversion.rows.compound_accuracy import TableAccuracy
from fastfgm.methods.inversion.rows.compound_table import CompoundTable
from fastfgm.methods.inversion.rows.protocol import Integrand
from fastfgm.methods.inversion.state_integral.integral import Frequencies
from fastfgm.methods.inversion.state_integral.transform import StateTransform
from fastfgm.methods.inversion.trace import Step
from fastfgm.numerics.queries import Kind
from fastfgm.numerics.stages import Stages, at_higher_rate
from fastfgm.portfolio import book_of
from fastfgm.settings import Settings

from . import limits, ordinary
from .common_factors import loan_tape

TURNS = 5
_WORTH_CHANGING = 3.0
_TAIL = np.array([0.005])
_FIRST = np.zeros(1, np.int64)


def nanoseconds(call: Callable[[], object]) -> float:
    """The best of a few turns. The first may compile, and so is never the best."""
    times = []
    for _ in range(TURNS):
        start = time.perf_counter_ns()
        call()
        times.append(time.perf_counter_ns() - start)
    return min(times)


def peak_bytes(call: Callable[[], object]) -> int:
    call()
    tracemalloc.start()
    call()
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    return peak


def _planned(portfolio: fgm.Portfolio, terms: int) -> tuple[Problem, Plan]:
    book, dispatcher = book_of(portfolio), Dispatcher(Settings.resolve("cpu", threads=1))
    law = state_law_of(portfolio.copula)
    problem = Problem(book, Contraction(law, book.rows, book.repeats, dispatcher.host), dispatcher)
    planner = Planner(problem, rtol=1e-6, effort=1.0)
    plan = planner.first_plan(planner.guess(Kind.ABOVE, _TAIL[0]), Region.BODY)
    return problem, with_terms(problem, plan, problem.pilot(plan.quadrature), terms)


def _read_quantile(problem: Problem, expansion: Expansion) -> np.ndarray:
    return QuantileQuery(problem.book, Kind.ABOVE, _TAIL, 1e-6).read(expansion, _FIRST).value


def _short_book(terms: int) -> tuple[Problem, Plan]:
    """Its risks cost next to nothing, so the time and the memory are those of the series."""
    return _planned(fgm.Portfolio([fgm.Gamma(2.5, 1), fgm.Gamma(3.5, 2)]), terms)


def multiplication() -> float:
    portfolio = fgm.Portfolio.from_frame(ordinary.property_policies(1000), "markov:0.5")
    problem, plan = _planned(portfolio, 512)
    transform, starts = problem.pilot(plan.quadrature).transform, iter(range(TURNS))

    def of_new_frequencies() -> None:
        start = next(starts)
        transform.values(plan.contour.arguments(start, start + 512), AT_MEANS)

    return nanoseconds(of_new_frequencies) / (transform.work(512) / costs.MULTIPLICATION)


def _series_time(terms: int) -> float:
    problem, plan = _short_book(terms)
    return nanoseconds(lambda: _read_quantile(problem, evaluate(problem, plan)))


def series_term_bytes() -> float:
    problem, plan = _short_book(terms := 2**16)

    def with_shares() -> None:
        expansion = evaluate(problem, plan)
        var = _read_quantile(problem, expansion)
        SharesQuery(problem.book, Kind.ABOVE, var, 1e-6, _TAIL).read(expansion, _FIRST)

    return peak_bytes(with_shares) / terms


def row_bytes() -> float:
    """The growth of the peak with the rows, under a limit that keeps the blocks the same size."""

    def peak(d: int) -> int:
        portfolio = fgm.Portfolio.from_frame(ordinary.lognormals(d), "markov:0.5")
        limit = 20e6 + costs.ROW_BYTES * d / 0.75
        return peak_bytes(
            lambda: portfolio.aggregate(threads=1, memory_limit=limit).tvar_allocation(0.995)
        )

    return (peak(100_000) - peak(50_000)) / 50_000


def search_step() -> float:
    rng, steps = np.random.default_rng(0), 2_000_000
    shifts, sets = np.sort(rng.uniform(1, 2, 60))[::-1].copy(), np.empty((1000, 48), np.int64)
    deviations = np.arange(60), shifts, np.ones(60)
    return nanoseconds(lambda: search(*deviations, 12.0, 15.0, 15.0, steps, sets)) / steps


def nufft_point() -> float:
    amounts = np.random.default_rng(0).random(points := 100_000)
    return nanoseconds(lambda: nufft.transform(amounts, amounts, Arguments(1, 1j, 1024))) / points


def lattice_cell() -> float:
    rows, cells = 50, 20_000
    sums = np.random.default_rng(0).integers(1, cells, rows)
    risks = [fgm.Compound(stats.bernoulli(0.02), fgm.Empirical([amount])) for amount in sums]
    portfolio = fgm.Portfolio(risks, fgm.Markov(rows, 0.5))
    elapsed = nanoseconds(lambda: portfolio.aggregate(1, threads=1).tvar(0.99))
    return elapsed / ((rows + costs.SUM_AS_ROWS) * portfolio.aggregate(1).diagnostics["grid"])


def lattice_compound() -> float:
    claim = fgm.Discrete([0, 0.5, 0.3, 0.2])
    portfolio = fgm.Portfolio([fgm.Compound(stats.poisson(1 + k), claim) for k in range(20)])
    return nanoseconds(lambda: portfolio.aggregate(1, threads=1).tvar(0.99)) / 20


def _pool(d: int) -> tuple[Problem, Plan, PooledTransform]:
    problem, plan = _planned(fgm.Portfolio.from_frame(ordinary.lognormals(d), "gaussian:0.5"), 256)
    transform = problem.pilot(plan.quadrature).transform
    assert isinstance(transform, PooledTransform)
    return problem, plan, transform


def pooled_term() -> float:
    _, plan, transform = _pool(1000)
    integral, s = transform.integral(3), plan.contour.arguments(0, 256).values
    no_rows = np.zeros((0, 2, len(s)), complex)
    at = Frequencies(s, no_rows, no_rows, 0.0, 0.0, is_real=False)
    elapsed = nanoseconds(lambda: integral.values(transform.dispatcher.host, at))
    return elapsed / (len(s) * len(integral.rule.factors))


def two_valued_term() -> float:
    problem, plan = _planned(fgm.Portfolio.from_frame(loan_tape(256), "gaussian"), 256)
    transform = problem.pilot(plan.quadrature).transform
    assert isinstance(transform, StateTransform)
    host, integral = transform.dispatcher.host, transform.integral(3)
    ((_, at),) = transform.in_runs(host, plan.contour.arguments(0, 256), AT_MEANS, Integrand())
    return nanoseconds(lambda: integral.values(host, at)) / (256 * 256 * len(integral.rule.factors))


def moment_term() -> float:
    _, plan, transform = _pool(rows := 20_000)
    table = transform.table
    terms = rows * table.steps.factors.nodes.size * (COLUMNS + costs.POINTS_OF_A_MOMENT_RULE)
    arguments = table.small, table.state, plan.quadrature, transform.dispatcher
    return nanoseconds(lambda: PoolTable(*arguments)) / terms


def table_term() -> float:
    """Each row is read at one amount, and so has one series of the shortest length."""
    (family,) = book_of(fgm.Portfolio.from_frame(limits.compound(rows := 250))).families
    assert isinstance(family, CompoundFamily)
    accuracy, dispatcher = TableAccuracy(1e-3, False), Dispatcher(Settings.resolve("cpu", 1))
    table, powers = CompoundTable(family, NotImplemented, accuracy, dispatcher), iter(range(99))

    def on_a_new_scale() -> None:
        table.sf(np.arange(rows), np.full((rows, 1), 2000 * 4.0 ** next(powers)))

    return nanoseconds(on_a_new_scale) / (128 * rows)


def price_shares_term() -> float:
    """The solver logs each series that it reads."""
    portfolio = fgm.Portfolio.from_frame(ordinary.loans(25), "markov:0.5")
    total, logger = portfolio.aggregate(rtol=1e-4, threads=1), logging.getLogger("fastfgm")
    total.distorted_mean(wang := fgm.distortions.wang(0.5))
    log, level = BufferingHandler(capacity=10**6), logger.level
    logger.addHandler(log)
    logger.setLevel(logging.DEBUG)
    start = time.perf_counter_ns()
    total.distortion_allocation(wang)
    elapsed = time.perf_counter_ns() - start
    logger.removeHandler(log)
    logger.setLevel(level)
    steps = [own for record in log.buffer for own in record.args or () if isinstance(own, Step)]
    return elapsed / sum(step.plan.terms for step in steps)


def chain_transform() -> float:
    """In seconds. The masses are worked out, damped and transformed on twice their cells."""
    amounts = np.linspace(0, 10, cells := 2**16)

    def damped() -> None:
        scipy.fft.rfft(np.diff(stats.lognorm.cdf(amounts, 1)) * np.exp(-amounts[1:]), 2 * cells)

    return 1e-9 * nanoseconds(damped) / cells


def chain_product() -> float:
    """In seconds. One step multiplies two transforms, and adds them to a third."""
    first, second, total = np.ones((3, cells := 2**18), complex)
    return 1e-9 * nanoseconds(lambda: np.add(total, 0.5 * first * second, out=total)) / cells


def erlang_term() -> float:
    stages = Stages(np.full(50, 0.02), 1)
    terms = 50 * len(at_higher_rate(stages, 0.01, 1e-20).weights) / 2
    return nanoseconds(lambda: at_higher_rate(stages, 0.01, 1e-20)) / terms


def fft_butterfly() -> float:
    pmfs = np.ones((100, 4096))
    return nanoseconds(lambda: scipy.fft.rfft(pmfs)) / (pmfs.size * math.log2(4096))


def matrix_product() -> float:
    pmfs, waves = np.ones((500, 1024)), np.ones((1024, 2 * 100))
    return nanoseconds(lambda: pmfs @ waves) / (pmfs.size * 100)


def table_entry() -> float:
    waves = np.exp(1j * np.arange(3200.0)).reshape(32, 100)
    return nanoseconds(lambda: waves[:, None] * waves) / (32 * waves.size)


def exponential() -> float:
    angles = 1j * np.arange(100_000.0)
    return nanoseconds(lambda: np.exp(angles)) / len(angles)


def rank_cell() -> float:
    host, pmfs = Dispatcher(Settings.resolve("cpu", threads=1)).host, np.full((100, 1000), 1e-3)
    return nanoseconds(lambda: host.rank_pmfs(pmfs, np.zeros(100), np.arange(100))) / pmfs.size


class Constant(NamedTuple):
    module: ModuleType
    name: str
    measure: Callable[[], float]


CONSTANTS = (
    Constant(costs, "MULTIPLICATION", multiplication),
    Constant(costs, "SERIES_TERM", lambda: _series_time(2**15) / 2**15),
    Constant(costs, "SERIES_OVERHEAD", lambda: _series_time(64)),
    Constant(costs, "SEARCH_STEP", search_step),
    Constant(costs, "NUFFT_POINT", nufft_point),
    Constant(costs, "LATTICE_CELL", lattice_cell),
    Constant(costs, "LATTICE_COMPOUND", lattice_compound),
    Constant(costs, "ERLANG_TERM", erlang_term),
    Constant(costs, "PRICE_SHARES_TERM", price_shares_term),
    Constant(costs, "POOLED_TERM", pooled_term),
    Constant(costs, "TWO_VALUED_TERM", two_valued_term),
    Constant(costs, "MOMENT_TERM", moment_term),
    Constant(costs, "TABLE_TERM", table_term),
    Constant(costs, "CHAIN_TRANSFORM", chain_transform),
    Constant(costs, "CHAIN_PRODUCT", chain_product),
    Constant(costs, "SERIES_TERM_BYTES", series_term_bytes),
    Constant(costs, "ROW_BYTES", row_bytes),
    Constant(kernel_costs, "FFT_BUTTERFLY", fft_butterfly),
    Constant(kernel_costs, "MATRIX_PRODUCT", matrix_product),
    Constant(kernel_costs, "TABLE_ENTRY", table_entry),
    Constant(kernel_costs, "EXPONENTIAL", exponential),
    Constant(kernel_costs, "RANK_CELL", rank_cell),
)


def main() -> None:
    print("| constant | in the code | measured | ratio |\n" + "| --- " * 4 + "|")
    with serial_blas():
        for module, name, measure in CONSTANTS:
            assumed, measured = getattr(module, name), measure()
            is_off = not 1 / _WORTH_CHANGING < measured / assumed < _WORTH_CHANGING
            ratio = f"{measured / assumed:.2f}" + ", **worth changing**" * is_off
            print(
                f"| {module.__name__}.{name} | {assumed:g} | {measured:.3g} | {ratio} |", flush=True
            )


if __name__ == "__main__":
    main()
