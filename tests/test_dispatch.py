"""Which jobs go to a GPU, and what happens when it fails."""

from types import SimpleNamespace

import fake_cupy
import numpy as np
import pytest

import fastfgm as fgm
from bench import ordinary
from bench.books import book
from fastfgm import dispatch
from fastfgm.cli import device_check
from fastfgm.settings import Settings


def lattice(d, width, copula=None, **shape):
    return fgm.Portfolio.from_pmfs(book(d, width, **shape), copula or fgm.Markov(d, 0.5))


def lognormals(d):
    return fgm.Portfolio.from_frame(ordinary.lognormals(d), "markov:0.5")


def full_table():
    return lattice(20, 256, fgm.Table(np.full((2,) * 20, 0.5**20)))


def identical(copula):
    return fgm.Portfolio([fgm.Discrete(book(1, 64, no_claim=0.9)[0])] * 10**6, copula(10**6))


# Each workload, and whether a GPU that is already started should take it.
WORKLOADS = {
    "three short risks": (lambda: lattice(3, 16), False),
    "large book": (lambda: lattice(1000, 1000), False),
    "large book, END": (lambda: lattice(1000, 1000, fgm.END(1000)), False),
    "10,000 risks": (lambda: lattice(10_000, 256), False),
    "rare claims": (lambda: lattice(1000, 1000, no_claim=0.99), True),
    "full table": (full_table, True),
    # Its recursion takes a launch for each risk.
    "exchangeable": (lambda: lattice(1000, 256, fgm.Exchangeable(np.full(1001, 1 / 1001))), False),
    "a million identical, EPD": (lambda: identical(fgm.EPD), True),
    "lognormals, 10": (lambda: lognormals(10), False),
    "lognormals, 1,000": (lambda: lognormals(1000), False),
    "life": (lambda: fgm.Portfolio.from_frame(ordinary.life(1000), "markov:0.5"), False),
    "property": (
        lambda: fgm.Portfolio.from_frame(ordinary.property_policies(1200), "markov:0.5"),
        False,
    ),
    "cells": (lambda: fgm.Portfolio.from_frame(ordinary.cells(56), "epd"), False),
}


@pytest.fixture
def opened(monkeypatch):
    """The dispatchers that have asked for the GPU. They stay on the CPU."""
    found = []
    monkeypatch.setattr(dispatch.Dispatcher, "_open_gpu", lambda own: found.append(own))
    return found


@pytest.mark.parametrize("name", WORKLOADS)
def test_the_decision_on_each_workload(opened, name):
    make, suits_a_warm_gpu = WORKLOADS[name]
    portfolio = make()
    portfolio.aggregate(threads=2).tvar(0.99)
    assert not opened, "none of these takes as long as starting a GPU does"
    dispatch.history.is_warm = True
    portfolio.aggregate(threads=2).tvar(0.99)
    assert bool(opened) == suits_a_warm_gpu


@pytest.mark.slow
def test_a_long_job_or_many_short_ones_repay_the_start(opened):
    rare = lattice(1000, 1000, no_claim=0.99)
    runs = 0
    while not opened and runs < 100:
        rare.aggregate(threads=1)
        runs += 1
    assert 5 < runs < 30
    dispatch.history.forget()
    lattice(4000, 4000, no_claim=0.99).aggregate(threads=1)
    assert len(opened) == 2


@pytest.fixture
def rare(monkeypatch):
    monkeypatch.setenv("FASTFGM_GPU_THRESHOLD", "1000")
    return lattice(70, 300, no_claim=0.95)


FAULTS = {
    "allocation": ("fft.rfft", RuntimeError("CUFFT_ALLOC_FAILED"), "free some"),
    "plan": ("fft.rfft", RuntimeError("CUFFT_INTERNAL_ERROR"), "cuda12 or cuda13"),
    "library": ("fft.rfft", ImportError('Failure finding "libcufft.so.12"'), "cuda12 or cuda13"),
    "compile": ("ndarray.__mul__", Exception("NVRTC_ERROR_COMPILATION"), "cuda12 or cuda13"),
}


@pytest.mark.parametrize("name", FAULTS)
def test_a_failure_falls_back_or_names_the_way_out(emulated, rare, name):
    function, error, way_out = FAULTS[name]
    expected, emulated.faults = rare.aggregate(backend="cpu").tvar(0.99), {function: error}
    with pytest.warns(UserWarning, match=f"{error}.*using the CPU"):
        total = rare.aggregate()
    assert (
        total.diagnostics["backend"] == "cpu" and str(error) in total.diagnostics["backend_reason"]
    )
    assert total.tvar(0.99) == pytest.approx(expected, rel=1e-12)
    with pytest.raises(fgm.BackendError, match=f"{error}.*{way_out}.*--backend cpu"):
        rare.aggregate(backend="gpu")


@pytest.mark.parametrize("name", FAULTS)
def test_a_failure_during_a_later_query(emulated, rare, name):
    function, error, _ = FAULTS[name]
    automatic, requested = rare.aggregate(), rare.aggregate(backend="gpu")
    emulated.faults = {function: error}
    with pytest.warns(UserWarning, match="using the CPU"):
        shares = automatic.tvar_allocation(0.99)
    assert shares == pytest.approx(rare.aggregate(backend="cpu").tvar_allocation(0.99))
    with pytest.raises(fgm.BackendError, match=str(error)):
        requested.tvar_allocation(0.99)


def test_a_gpu_that_failed_is_not_tried_again(emulated, monkeypatch):
    monkeypatch.setattr(dispatch.Job, "saving", lambda *_: 1e10)
    emulated.faults, rare = {"fft.rfft": ImportError("no cuFFT")}, lattice(70, 300, no_claim=0.95)
    with pytest.warns(UserWarning, match="no cuFFT") as caught:
        reasons = [rare.aggregate().diagnostics["backend_reason"] for _ in range(3)]
    assert len(caught) == 1 and all("no cuFFT" in reason for reason in reasons)


def test_transfers_do_not_grow_with_the_depth_of_a_tree(emulated):
    counts = []
    for d in (20, 200):
        emulated.transfers, path = 0, fgm.Tree(d, {(k, k + 1): 0.5 for k in range(d - 1)})
        lattice(d, 400, path).aggregate(backend="gpu").tvar_allocation(0.99)
        counts.append(emulated.transfers)
    assert counts[1] < 100


def test_the_check_of_a_device(emulated, monkeypatch, cli):
    monkeypatch.setattr(device_check, "SIZES", (40, 70))
    status, out, _ = cli("info", "--check")
    assert status == 0 and "All results agree" in out and "exchangeable, shares" in out
    rfft = fake_cupy.fft.rfft
    monkeypatch.setattr(fake_cupy.fft, "rfft", lambda *a, **k: rfft(*a, **k) * (1 + 1e-8))
    emulated.faults = {"ndarray.prod": RuntimeError("launch failed")}
    status, out, err = cli("info", "--check")
    assert status and "WRONG" in out and "launch failed" in out and "FFT (cuFFT)" in err
    emulated.devices = 0
    assert "no CUDA device" in cli("info", "--check")[2]


def test_the_crossover_is_where_the_gpu_stays_ahead():
    assert "from 1,000 such" in device_check.crossover([1.2, 0.9, 3])
    assert "from 300 such" in device_check.crossover([0.2, 1.1, 3])
    assert "does not overtake" in device_check.crossover([0.2, 0.5, 0.9])


@pytest.mark.parametrize(("slowness", "backend"), [(3, "cpu"), (0.2, "gpu")])
def test_auto_keeps_a_gpu_only_while_it_measures_faster(emulated, monkeypatch, slowness, backend):
    """The clock is the test's own, and runs only in the stages."""
    now = [0.0]
    monkeypatch.setattr(dispatch, "time", SimpleNamespace(perf_counter_ns=lambda: now[0]))

    def stage(on):
        now[0] += 4e8 * (slowness if on.name == "gpu" else 1)
        return on.name

    job = dispatch.Job(work=4e8, transfers=0, launches=1, cells=0)
    dispatchers = [dispatch.Dispatcher(Settings.resolve("auto", 1)) for _ in range(30)]
    used = [own.run(stage, lambda: job) for own in dispatchers]
    assert used[0] == "cpu" and "gpu" in used and used[-1] == backend
    assert ("3 times the CPU's time" in dispatchers[-1].reason) == (backend == "cpu")
