import csv
import itertools
import os
import signal
import subprocess
import sys
import time
import weakref
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import pandas as pd
import pytest
from distributed import Client, LocalCluster
from fastfgm_kernels.lattice import spectra

import fastfgm as fgm
from bench.books import book
from fastfgm.batch import workers
from fastfgm.batch.work import Scenario, Work


def small(count):
    for seed in range(count):
        yield fgm.Portfolio.from_pmfs(book(3, 20, seed), fgm.Markov(3, 0.5))


def test_rows_come_in_input_order_and_a_bad_scenario_costs_only_itself():
    good = fgm.Portfolio({"x": fgm.Lognormal(0, 0.5), "y": fgm.Exponential(1)}, fgm.EPD(2))
    huge = fgm.Portfolio([fgm.Exponential(1e-12)])
    frame = fgm.aggregate_many(
        {"b": good, "huge": huge, "a": None}, [0.9, 0.99], span=0.1, allocations=True
    )
    total = good.aggregate(0.1)
    assert list(frame.columns) == [
        "name",
        "level",
        "value_at_risk",
        "tvar",
        "mean",
        "std",
        "error_estimate",
        "error",
        "warning",
        "allocation",
    ]
    assert list(frame["name"]) == ["b", "b", "huge", "huge", "a", "a"]
    assert frame.iloc[1, 1:6].tolist() == [
        0.99,
        total.value_at_risk(0.99),
        total.tvar(0.99),
        total.mean(),
        total.std(),
    ]
    x, y = total.tvar_allocation(0.9)
    assert frame["allocation"][0] == pytest.approx({"x": x, "y": y}, rel=1e-12)
    assert (
        frame["error"][0] == ""
        and "memory limit" in frame["error"][2]
        and "Portfolio" in frame["error"][4]
    )
    assert frame["tvar"][2:].isna().all()


def test_a_missed_tolerance_is_reported_in_its_row():
    frame = fgm.aggregate_many(
        [fgm.Portfolio([fgm.Lognormal(0, 1)] * 2)], rtol=1e-14, memory_limit="2MB"
    )
    assert "misses the tolerance" in frame["warning"][0]


def test_scenarios_with_equal_risks_share_their_transforms(monkeypatch):
    pmfs, alphas = book(200, 300), [k / 40 for k in range(20)]
    portfolios = [fgm.Portfolio.from_pmfs(pmfs, fgm.Markov(200, alpha)) for alpha in alphas]
    expected = [own.aggregate().tvar(0.99) for own in portfolios]
    built, original = [], spectra.Spectra.__init__
    monkeypatch.setattr(
        spectra.Spectra, "__init__", lambda *a, **k: built.append(original(*a, **k))
    )
    monkeypatch.setattr(workers, "_POOL_START", 1e9)
    assert fgm.aggregate_many(portfolios)["tvar"].tolist() == pytest.approx(expected, rel=1e-12)
    assert len(built) <= 3


@pytest.mark.slow
def test_local_workers_and_executors_match_a_serial_run(monkeypatch):
    serial = fgm.aggregate_many(small(40))
    with ThreadPoolExecutor(3) as threads:
        pd.testing.assert_frame_equal(fgm.aggregate_many(small(40), executor=threads), serial)
    monkeypatch.setattr(workers, "_POOL_START", 0)
    monkeypatch.setenv("FASTFGM_THREADS", "2")
    pd.testing.assert_frame_equal(fgm.aggregate_many(small(40)), serial)


def test_only_a_bounded_number_of_scenarios_is_alive(monkeypatch):
    monkeypatch.setattr(workers, "_CHUNK_SECONDS", 0)
    alive, counts = weakref.WeakSet(), []

    def watched():
        for portfolio in small(60):
            alive.add(portfolio)
            counts.append(len(alive))
            yield portfolio

    with ThreadPoolExecutor(2) as threads:
        assert len(fgm.aggregate_many(watched(), executor=threads)) == 60
    assert max(counts) <= 10


class Fatal(fgm.Portfolio):
    def aggregate(self, **_):
        os._exit(1)


@pytest.mark.slow
def test_a_scenario_that_kills_its_local_worker_fails_alone():
    portfolios = [*small(3), Fatal([fgm.Exponential(1)]), *small(3)]
    scenarios = [Scenario(key, own, {}) for key, own in enumerate(portfolios)]
    chunks = workers.run(Work((0.9,)), scenarios, workers=2, isolated=True)
    outcomes = [own for done in chunks for own in done]
    assert sorted((own.number, bool(own.lines[0].error)) for own in outcomes) == [
        (k, k == 3) for k in range(7)
    ]


@pytest.fixture(scope="module")
def client():
    settings = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "silence_logs": 100}
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, **settings) as cluster,
        Client(cluster) as own,
    ):
        yield own


@pytest.mark.slow
def test_dask_matches_a_serial_run_when_a_worker_is_killed(client):
    victim = next(iter(client.run(os.getpid).values()))

    def killing():
        for number, portfolio in enumerate(small(300)):
            if number == 150:
                os.kill(victim, signal.SIGKILL)
            yield portfolio

    pd.testing.assert_frame_equal(
        fgm.aggregate_many(killing(), executor=client), fgm.aggregate_many(small(300))
    )
    assert victim not in client.run(os.getpid, on_error="ignore").values()


@pytest.fixture
def folder(tmp_path):
    for name, mean in (("one", 5), ("two", 7)):
        (tmp_path / f"{name}.csv").write_text(
            f"distribution,mean,cv\ngamma,{mean},0.7\nlognormal,3,0.5\n"
        )
    (tmp_path / "list.csv").write_text(
        "name,book,copula,span\n=a,one.csv,epd,\nb,two.csv,,0.5\nc,three.csv,end,\n"
    )
    return tmp_path


def rows(path):
    with path.open(newline="") as file:
        return list(csv.DictReader(file))


def test_the_command_reports_failures_and_recomputes_only_what_changed(cli, folder):
    arguments = "batch", folder / "list.csv", "--out", folder / "out.csv", "--workers", 1
    status, _, err = cli(*arguments)
    first = rows(folder / "out.csv")
    assert status == 3 and "1 failed" in err
    assert [row["name"] for row in first] == ["'=a", "b", "c"] and "row 4: cannot read" in first[2][
        "error"
    ]
    assert float(first[1]["tvar"]) == fgm.Portfolio.from_file(folder / "two.csv").aggregate(
        0.5
    ).tvar(0.99)
    (folder / "three.csv").write_text((folder / "one.csv").read_text())
    (folder / "two.csv").write_text((folder / "one.csv").read_text())
    status, _, err = cli(*arguments)
    second = rows(folder / "out.csv")
    assert status == 0 and "1 kept" in err
    assert second[0] == first[0] and float(second[1]["mean"]) == pytest.approx(8, rel=1e-3)
    assert "0 kept" in cli(*arguments, "--level", 0.9, "--level", 0.99)[2]
    whole = (folder / "out.csv").read_bytes()
    (folder / "out.csv").write_bytes(whole[:-9])  # as if killed within the last line
    assert "2 kept" in cli(*arguments, "--level", 0.9, "--level", 0.99)[2]
    assert (folder / "out.csv").read_bytes() == whole


def test_the_command_does_not_overwrite_another_file(cli, folder):
    before = (folder / "one.csv").read_text()
    assert "would be lost" in cli("batch", folder / "list.csv", "--out", folder / "one.csv")[2]
    assert (folder / "one.csv").read_text() == before


@pytest.mark.slow
def test_a_killed_run_resumes_with_no_row_lost_or_doubled(cli, folder):
    lines = "".join(f"s{k},one.csv,markov:{k / 400},0.01\n" for k in range(400))
    (folder / "list.csv").write_text("name,book,copula,span\n" + lines)
    arguments = "batch", folder / "list.csv", "--out", folder / "out.csv", "--workers", "1"
    with subprocess.Popen([sys.executable, "-m", "fastfgm", *arguments]) as process:
        while process.poll() is None and not (
            (folder / "out.csv").exists() and len(rows(folder / "out.csv")) > 5
        ):
            time.sleep(0.005)
        process.kill()
    kept = rows(folder / "out.csv")[:5]
    assert len(rows(folder / "out.csv")) < 400
    assert cli(*arguments)[0] == 0
    assert [row["name"] for row in rows(folder / "out.csv")] == [f"s{k}" for k in range(400)]
    assert rows(folder / "out.csv")[:5] == kept


@pytest.mark.slow
def test_the_command_on_a_scheduler(cli, folder, client):
    cli("batch", folder / "list.csv", "--out", folder / "here.csv")
    cli(
        "batch",
        folder / "list.csv",
        "--out",
        folder / "there.csv",
        "--scheduler",
        client.scheduler.address,
    )
    here, there = (pd.read_csv(folder / name) for name in ("here.csv", "there.csv"))
    pd.testing.assert_frame_equal(here, there, rtol=1e-9)


class Placed(fgm.Portfolio):
    def aggregate(self, **_):
        time.sleep(0.05)
        raise fgm.InputError(f"process {os.getpid()}")


@pytest.mark.slow
def test_a_batch_goes_on_here_until_its_workers_have_started(monkeypatch):
    monkeypatch.setattr(workers, "_POOL_START", 0.0)
    scenarios = (Scenario(key, Placed([fgm.Exponential(1)]), {}) for key in itertools.count())
    with closing(workers.run(Work((0.9,)), scenarios, workers=2)) as chunks:
        outcomes = itertools.islice(itertools.chain.from_iterable(chunks), 2000)
        are_here = (own.lines[0].error.endswith(f"process {os.getpid()}") for own in outcomes)
        assert 1 < len(list(itertools.takewhile(bool, are_here))) < 2000
