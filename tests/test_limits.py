"""Bad input, limits, threads, forks and start-up."""

import math
import re
import signal
import subprocess
import sys
import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from scipy import stats

import fastfgm as fgm
from bench.books import book

PAIR = fgm.Portfolio([fgm.Lognormal(0, 1), fgm.Gamma(2, 1)])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: fgm.Discrete([0.5, math.nan]), "NaN at index 1"),
        (lambda: fgm.Discrete([1.1, -0.1]), "negative value at index 1"),
        (lambda: fgm.Discrete([0.5, 0.4]), "sum is 0.9; add the missing mass"),
        (lambda: fgm.Discrete([]), "non-empty"),
        (lambda: fgm.Empirical([1, math.inf]), "finite"),
        (lambda: fgm.Empirical(np.ma.masked_equal([1, 2], 2)), "NaN"),
        (lambda: fgm.Gamma(math.nan, 1), "finite"),
        (lambda: fgm.Exponential("1"), "must be a number"),
        (lambda: fgm.Lognormal(1000, 1), "logarithm"),
        (lambda: fgm.Layer(fgm.Exponential(1), limit=0), "above 0"),
        (lambda: fgm.Portfolio({"a": stats.norm(0, -1)}), "risk 'a'.*are not valid"),
        (lambda: fgm.Portfolio([stats.gamma]), "needs its parameters"),
        (lambda: fgm.Portfolio([stats.gamma(-1)]), "not valid"),
        (lambda: fgm.Portfolio([stats.gamma([1, 2])]), "array parameters"),
        (lambda: fgm.Portfolio([[0.5, 0.5]]), "use Discrete"),
        (lambda: fgm.Portfolio([]), "at least one"),
        (lambda: PAIR.with_copula(fgm.EPD(3)), "build it with d = 2"),
        (lambda: PAIR.with_copula(fgm.EPD), r"such as EPD\(2\)"),
        (lambda: fgm.Portfolio.from_pmfs([[1, 0], [0.2, 0.2]]), "in row 1"),
        (lambda: PAIR.aggregate(-1), "span must be above 0"),
        (lambda: PAIR.aggregate(1, "uper"), "did you mean 'upper'"),
        (lambda: PAIR.aggregate(discretization="upper"), "give one"),
        (lambda: PAIR.aggregate(backend="cuda"), "unknown backend"),
        (lambda: PAIR.aggregate(threads=0), "at least 1"),
        (lambda: PAIR.aggregate(1).tvar(99), "for 99% write 0.99"),
        (lambda: PAIR.aggregate(1).cdf(math.nan), "NaN"),
        (lambda: PAIR.aggregate(1).pdf(1), "use pmf"),
        (lambda: PAIR.sample(10**12), "draw it in parts"),
    ],
)
def test_bad_input_names_the_cause_and_the_way_out(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_six_typed_decimals_are_accepted():
    assert fgm.Discrete([0.333333] * 3).mean() == pytest.approx(1, abs=1e-15)


@pytest.mark.parametrize(
    "risk",
    [
        fgm.Lognormal(0, 1),
        fgm.Discrete([0.5, 0.5]),
        fgm.Compound(stats.poisson(3), fgm.Gamma(2, 1)),
    ],
)
def test_oversized_work_is_refused_unallocated_with_a_span_that_fits(risk):
    portfolio = fgm.Portfolio([risk] * 2)
    tracemalloc.start()
    with pytest.raises(fgm.LimitError, match="try a span of") as refusal:
        portfolio.aggregate(1e-12, memory_limit="20MB")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1e6
    span = float(re.search(r"span of (\S+) or", str(refusal.value))[1])
    assert portfolio.aggregate(span, memory_limit="20MB").tvar(0.9) > 0


@pytest.mark.slow
def test_memory_follows_the_input_and_the_window():
    pmfs = book(4000, 256, no_claim=0.999)
    portfolio = fgm.Portfolio.from_pmfs(pmfs, fgm.END(4000))
    portfolio.aggregate().tvar_allocation(0.99)  # compiling takes memory too
    tracemalloc.start()
    total = portfolio.aggregate(memory_limit="100MB")
    total.tvar_allocation(0.99)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 4 * pmfs.nbytes < 4000 * total.diagnostics["grid"] * 16 / 3


def test_threads_share_the_kernels_and_one_result():
    portfolio = fgm.Portfolio.from_pmfs(book(200, 400), fgm.Markov(200, 0.5))
    shared, tails = portfolio.aggregate(), 10.0 ** -np.arange(2, 50, 6)
    with ThreadPoolExecutor(4) as pool:
        found = list(
            pool.map(lambda n: portfolio.aggregate(threads=n).tvar(0.99), [1, 2, 3, 4] * 2)
        )
        quantiles = list(pool.map(shared.isf, tails))
    assert found == pytest.approx([found[0]] * 8, rel=1e-12)
    assert quantiles == portfolio.aggregate().isf(tails).tolist()


PRELUDE = """
import os, sys
import numpy as np
import fastfgm as fgm
pmfs = np.random.default_rng(0).dirichlet(np.ones(400), 300)
portfolio = fgm.Portfolio.from_pmfs(pmfs, fgm.Markov(300, 0.5))
"""


def python(code):
    return subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, check=True, timeout=300
    ).stdout


@pytest.mark.skipif(sys.platform == "win32", reason="needs fork")
@pytest.mark.slow
def test_a_forked_child_can_aggregate():
    code = """
before = portfolio.aggregate(threads=2).tvar(0.99)
if not os.fork():
    os._exit(int(abs(portfolio.aggregate(threads=2).tvar(0.99) - before) > 1e-6))
print(os.wait()[1])
"""
    assert python(PRELUDE + code) == "0\n"


@pytest.mark.slow
def test_import_is_light_and_a_small_job_never_loads_cupy():
    code = """
from numba.core.registry import CPUDispatcher
import gc
print(sum(len(own.signatures) for own in gc.get_objects() if isinstance(own, CPUDispatcher)))
print([name for name in ("pandas", "matplotlib", "cupy", "scipy.stats") if name in sys.modules])
portfolio.aggregate().tvar(0.99)
from fastfgm_kernels.cpu import counts, terms
print("cupy" in sys.modules, counts.counts.signatures + terms.terms.signatures)
"""
    assert python(PRELUDE + code) == "0\n[]\nFalse []\n"


@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")
@pytest.mark.slow
def test_ctrl_c_stops_a_run_of_many_minutes():
    code = """
import signal
signal.signal(signal.SIGINT, signal.default_int_handler)
fgm.Portfolio.from_pmfs(pmfs, fgm.Exchangeable(np.full(301, 1 / 301))).aggregate()
pmfs = np.random.default_rng(0).dirichlet(np.ones(100), 20_000) / 500
pmfs[:, 0] += 0.998
slow = fgm.Portfolio.from_pmfs(pmfs, fgm.Exchangeable(np.full(20_001, 1 / 20_001)))
print(flush=True)
slow.aggregate(threads=2)
"""
    with subprocess.Popen(
        [sys.executable, "-c", PRELUDE + code], stdout=subprocess.PIPE, stderr=subprocess.PIPE
    ) as process:
        try:
            process.stdout.readline()
            with pytest.raises(subprocess.TimeoutExpired):
                process.wait(2)
            process.send_signal(signal.SIGINT)
            assert b"KeyboardInterrupt" in process.communicate(timeout=30)[1]
        finally:
            process.kill()
