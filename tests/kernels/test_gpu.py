"""The CUDA source compiles, whole runs match the CPU's, and the dispatcher falls back."""

import importlib.util
import inspect
import io
import operator
import pickle
import re
import sys

import emulator
import fake_cupy
import numpy as np
import pytest
import reference
import reference_factors
from conftest import need, real_gpu
from fastfgm_kernels.cuda import device
from numpy.testing import assert_allclose

import fastfgm as fgm
from bench.books import book
from bench.common_factors import loan_tape
from bench.ordinary import cells, lognormals
from fastfgm.results.distribution import law_of


def installed(name):
    try:
        return importlib.util.find_spec(name) is not None
    except ModuleNotFoundError:
        return False


@pytest.mark.parametrize("arch", ["sm_75", "sm_80", "sm_90"])
@pytest.mark.parametrize("name", device.SOURCES)
@pytest.mark.slow
def test_nvrtc_compiles_every_kernel_without_spills(name, arch):
    need(installed("cuda.core") and installed("nvidia"), "NVRTC")
    from cuda.core import Program, ProgramOptions

    code, log = device.source(name), io.StringIO()
    options = ProgramOptions(arch=arch, std="c++17", ptxas_options="-v", no_cache=True)
    Program(code, "c++", options).compile("cubin", logs=log)
    spills = re.findall(r"(\d+) bytes spill stores, (\d+) bytes spill loads", log.getvalue())
    assert spills == [("0", "0")] * len(emulator.signatures(code))


def same_on_both(portfolio, **options):
    cpu, gpu = (portfolio.aggregate(backend=backend, **options) for backend in ("cpu", "gpu"))
    assert gpu.diagnostics["backend"] == "gpu"
    var = cpu.value_at_risk([0.1, 0.9, 0.99])
    assert_allclose(gpu.value_at_risk([0.1, 0.9, 0.99]), var, rtol=1e-12)
    assert_allclose(gpu.cdf(var), cpu.cdf(var), rtol=0, atol=1e-12)
    assert gpu.tvar(0.99) == pytest.approx(cpu.tvar(0.99), rel=1e-12)
    assert_allclose(
        gpu.tvar_allocation(0.99), cpu.tvar_allocation(0.99), rtol=0, atol=1e-12 * cpu.tvar(0.99)
    )
    return cpu, gpu


@pytest.mark.parametrize("name", reference.STRUCTURES)
def test_whole_runs_match_the_cpu(gpu, name):
    copula, _ = reference.structure(name, 10, np.random.default_rng(0))
    cpu, on_gpu = same_on_both(fgm.Portfolio.from_pmfs(book(10, 1500), copula))
    assert on_gpu.sf(9000) == pytest.approx(cpu.sf(9000), rel=1e-9)  # by a tilted frame
    same_on_both(fgm.Portfolio([fgm.Exponential(1 + k % 3) for k in range(10)], copula))


@pytest.mark.parametrize("copula", [fgm.Markov(301, 0.5), fgm.END(301)])
def test_large_books_on_and_off_a_lattice_match_the_cpu(gpu, copula):
    same_on_both(fgm.Portfolio.from_pmfs(book(301, 200), copula))
    same_on_both(fgm.Portfolio([fgm.Lognormal(k % 3, 0.3) for k in range(301)], copula), rtol=1e-4)


@pytest.fixture
def rare():
    return fgm.Portfolio.from_pmfs(book(70, 300, no_claim=0.95), fgm.END(70))


def test_a_long_chain_of_rare_claims_goes_in_stretches_on_a_gpu(emulated):
    fake_cupy.calls.clear()
    portfolio = fgm.Portfolio.from_pmfs(book(1000, 500, no_claim=0.99), fgm.Markov(1000, 0.5))
    on_gpu, on_cpu = (portfolio.aggregate(backend=name).tvar(0.99) for name in ("gpu", "cpu"))
    assert on_gpu == pytest.approx(on_cpu, rel=1e-11)
    assert ("fft.irfft", 2, ()) in fake_cupy.calls


@pytest.mark.parametrize("terms", [{}, {"frequency_variance": 9}, {"limit": 3e4}])
def test_compound_tables_are_made_on_the_device(emulated, terms):
    fake_cupy.calls.clear()
    portfolio = fgm.Portfolio.from_frame(cells(4).assign(frequency=3, sigma=1, **terms), "epd")
    on_gpu, on_cpu = (portfolio.aggregate(backend=name).tvar(0.99) for name in ("gpu", "cpu"))
    assert on_gpu == pytest.approx(on_cpu, rel=1e-10)
    assert ("fft.ifft", 1, ("norm",)) in fake_cupy.calls


@pytest.mark.parametrize("make", [lambda: lognormals(200), lambda: cells(4)])
def test_a_pool_or_a_table_that_the_device_cannot_hold_is_made_on_the_cpu(emulated, make):
    portfolio, emulated.largest = fgm.Portfolio.from_frame(make(), "gumbel:1.2"), 1000
    with pytest.warns(UserWarning, match="ran out of memory"):
        found = portfolio.aggregate(backend="gpu", rtol=1e-4).tvar(0.99)
    assert found == pytest.approx(
        portfolio.aggregate(backend="cpu", rtol=1e-4).tvar(0.99), rel=1e-10
    )


@pytest.mark.parametrize("copula", ["markov:0.5", "gaussian:0.2"])
def test_small_rows_with_atoms_beside_a_large_one_match_the_cpu(gpu, copula):
    frame = lognormals(3000).assign(limit=1e6, claim_probability=0.6)
    frame.loc[7, ["mean", "limit"]] = 2e7, 9e7
    portfolio = fgm.Portfolio.from_frame(frame, copula)
    on_cpu, on_gpu = (portfolio.aggregate(backend=name) for name in ("cpu", "gpu"))
    assert_allclose(on_gpu.tvar_allocation(0.99), on_cpu.tvar_allocation(0.99), rtol=1e-9)


def test_a_card_that_cuda_13_has_dropped_is_sent_to_cuda_12(emulated, rare):
    emulated.major = 7
    with pytest.raises(fgm.BackendError, match=r"sm_70\); uninstall cupy-cuda13x.*cuda12 extra"):
        rare.aggregate(backend="gpu")
    emulated.cuda = 12_090
    assert rare.aggregate(backend="gpu").diagnostics["backend"] == "gpu"


@pytest.mark.slow
def test_a_small_device_works_in_chunks(emulated, rare):
    emulated.free = 1 << 20
    same_on_both(rare)
    same_on_both(rare.with_copula(fgm.Markov(70, 0.5)))


def test_running_out_of_memory_retries_in_smaller_chunks(emulated, rare):
    emulated.largest = 600_000
    _, total = same_on_both(rare)
    assert law_of(total).dispatcher.backend.block_bytes < emulated.free // 8


def test_running_out_for_good_finishes_on_the_cpu(emulated, rare):
    emulated.largest = 1000
    with pytest.warns(UserWarning, match="ran out of memory"):
        total = rare.aggregate(backend="gpu")
    assert (total.diagnostics["backend"], total.diagnostics["backend_reason"]) == (
        "cpu",
        "the GPU ran out of memory",
    )
    assert total.tvar(0.99) == pytest.approx(rare.aggregate().tvar(0.99), rel=1e-12)


def test_running_out_during_a_later_query(emulated, rare):
    total = rare.aggregate(backend="gpu")
    emulated.largest = 1000
    with pytest.warns(UserWarning, match="ran out of memory"):
        shares = total.tvar_allocation(0.99)
    expected = rare.aggregate().tvar_allocation(0.99)
    assert_allclose(shares, expected, rtol=1e-11)
    assert_allclose(shares, expected, rtol=0, atol=1e-12 * expected.sum())


def test_auto_takes_a_working_gpu_for_large_jobs_only(emulated, rare, monkeypatch):
    assert rare.aggregate().diagnostics["backend"] == "cpu"
    monkeypatch.setenv("FASTFGM_GPU_THRESHOLD", "1000")
    assert rare.aggregate().diagnostics["backend"] == "gpu"
    emulated.devices = 0
    assert "no CUDA device" in rare.aggregate().diagnostics["backend_reason"]
    monkeypatch.setenv("FASTFGM_BACKEND", "gpu")
    assert rare.aggregate(backend="cpu").diagnostics["backend"] == "cpu"
    with pytest.raises(fgm.BackendError):
        rare.aggregate()


def test_asking_for_a_missing_gpu_says_what_is_missing(emulated, rare, monkeypatch, cli):
    stored = pickle.dumps(rare.aggregate(backend="gpu"))
    assert "GPU: Emulated, sm_80" in cli("info")[1]
    for status, message in ((35, "no working NVIDIA driver"), (100, "no CUDA device")):
        emulated.status = status
        with pytest.raises(fgm.BackendError, match=message):
            rare.aggregate(backend="gpu")
    monkeypatch.setitem(sys.modules, "cupy", None)
    with pytest.raises(fgm.BackendError, match="cuda12 or cuda13"):
        rare.aggregate(backend="gpu")
    assert pickle.loads(stored).tvar(0.9) == pytest.approx(rare.aggregate().tvar(0.9))


def test_the_stand_in_is_true_to_cupy_and_reaches_every_kernel(emulated, monkeypatch):
    vectors = np.random.default_rng(0).random((3, 30)) < 0.5
    copulas = [
        fgm.Markov(30, 0.5),
        fgm.END(30),
        fgm.Tree(30, {(0, 1): 0.5}),
        fgm.Exchangeable.from_theta(30, {2: 0.01}),
    ]
    copulas += [fgm.Atoms([*vectors, *~vectors], [1 / 6] * 6), fgm.Natural(30, {(0, 1): 0.5})]
    copulas += [fgm.Bernstein.from_losses(np.random.default_rng(0).random((7, 30)), order=3)]
    for copula in copulas:
        same_on_both(fgm.Portfolio.from_pmfs(book(30, 300), copula))
    same_on_both(fgm.Portfolio([fgm.Exponential(1)] * 300, fgm.END(300)))
    same_on_both(fgm.Portfolio([fgm.Lognormal(0, 0.3)] * 30, fgm.END(30)), rtol=1e-4)
    sampled = fgm.GaussianCopula(reference_factors.FULL)
    same_on_both(fgm.Portfolio([fgm.Lognormal(0, 0.3)] * 4, sampled), rtol=1e-2)
    same_on_both(fgm.Portfolio.from_frame(loan_tape(6000), "gaussian"), rtol=1e-4)
    same_on_both(fgm.Portfolio.from_frame(cells(3), "epd"), rtol=1e-4)
    assert emulator.launched == {
        k for name in device.SOURCES for k in emulator.signatures(device.source(name))
    }

    monkeypatch.undo()
    need(installed("cupy"), "CuPy")
    import cupy

    for name, count, keywords in fake_cupy.calls:
        real = operator.attrgetter(name)(cupy)
        if inspect.isfunction(real):
            inspect.signature(real).bind(*[None] * count, **dict.fromkeys(keywords))
    for path in ("cuda.runtime", "fft", "fft.config"):
        assert set(vars(operator.attrgetter(path)(fake_cupy))) <= set(
            dir(operator.attrgetter(path)(cupy))
        )
    assert set(vars(fake_cupy.get_default_memory_pool())) <= set(dir(cupy.cuda.MemoryPool))
    assert set(vars(fake_cupy._plans)) <= set(dir(cupy.fft._cache.PlanCache))
    assert hasattr(cupy.RawModule(code="", options=device.OPTIONS), "compile")
    assert issubclass(cupy.cuda.memory.OutOfMemoryError, MemoryError)
    if not real_gpu():
        with pytest.raises(fgm.BackendError, match=r"driver|device"):
            fgm.Portfolio([fgm.Exponential(1)]).aggregate(backend="gpu")
