"""A batch loses no row, and leaves no process behind, whatever goes wrong around it."""

import csv
import os
import signal
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import psutil
import pytest
from distributed import Client, LocalCluster

import fastfgm as fgm
from fastfgm.batch.results_file import locked

on_posix = pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")

# As in a slim container, there is no psutil, and no pgrep on the path. A background job ignores
# SIGINT, and its children inherit that, so the command is given the handler that a terminal's has.
SLIM = """
import signal, sys
signal.signal(signal.SIGINT, signal.default_int_handler)
sys.modules["psutil"] = None
import fastfgm.cli
sys.exit(fastfgm.cli.main())
"""


@pytest.fixture
def batch(tmp_path):
    """The arguments of a command on that many scenarios, each of some ten milliseconds."""

    def arguments(count, *more):
        text = "distribution,mean,cv,limit\ngamma,5,0.7,20\nlognormal,3,0.5,\n"
        (tmp_path / "one.csv").write_text(text)
        lines = "".join(f"é{k},one.csv,markov:{k / count}\n" for k in range(count))
        (tmp_path / "list.csv").write_text("name,book,copula\n" + lines, "utf-8")
        return ["batch", str(tmp_path / "list.csv"), "--out", str(tmp_path / "out.csv"), *more]

    return arguments


def rows(folder):
    path = folder / "out.csv"
    return list(csv.DictReader(path.read_text("utf-8-sig").splitlines())) if path.exists() else []


def until(condition, seconds=120):
    end = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < end
        time.sleep(0.01)


def started(arguments, folder):
    """The running command, once it has written a row, and its workers.

    It resumes from a file with no rows, so that it has workers from the start.
    """
    with locked(folder / "out.csv") as results, results.appending():
        pass
    process = subprocess.Popen(
        [sys.executable, "-c", SLIM, *arguments], env={**os.environ, "PATH": ""}
    )
    until(lambda: rows(folder) or process.poll() is not None)
    children = psutil.Process(process.pid).children()
    return process, [own for own in children if "LokyProcess" in " ".join(own.cmdline())]


def is_gone(process):
    try:
        return process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


def test_a_second_command_on_one_results_file_is_refused(cli, batch, tmp_path):
    arguments = batch(3, "--workers", "1")
    with locked(tmp_path / "out.csv"):
        status, _, err = cli(*arguments)
    assert status == 1 and "another fastfgm batch" in err and not rows(tmp_path)
    assert cli(*arguments)[0] == 0
    assert (tmp_path / "out.csv").read_bytes().startswith(b"\xef\xbb\xbfname")
    assert "3 kept" in cli(*arguments)[2]


@on_posix
@pytest.mark.slow
@pytest.mark.parametrize("how", ["SIGTERM", "SIGKILL", "SIGINT"])
def test_workers_end_with_the_command(batch, tmp_path, how):
    process, workers = started(batch(3000, "--workers", "2"), tmp_path)
    with process:
        assert len(workers) == 2
        with pytest.raises(fgm.InputError, match="another"), locked(tmp_path / "out.csv"):
            pass
        process.send_signal(getattr(signal, how))
        assert process.wait(60) != 0
    until(lambda: all(map(is_gone, workers)), 60)
    with locked(tmp_path / "out.csv"):
        assert rows(tmp_path)


@on_posix
@pytest.mark.slow
def test_a_killed_worker_costs_no_row_and_the_command_ends(batch, tmp_path):
    process, workers = started(batch(300, "--workers", "2"), tmp_path)
    with process:
        workers[0].kill()
        assert process.wait(120) == 0
    assert [row["name"] for row in rows(tmp_path) if row["tvar"]] == [f"é{k}" for k in range(300)]


def cluster(workers):
    settings = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "silence_logs": 100}
    return LocalCluster(
        n_workers=workers, threads_per_worker=1, protocol="tcp", processes=False, **settings
    )


@pytest.mark.slow
def test_a_scheduler_with_no_workers(cli, batch, tmp_path):
    with cluster(0) as empty:
        arguments = batch(5, "--scheduler", empty.scheduler_address, "--wait", "1")
        status, _, err = cli(*arguments)
        assert status == 3 and "has no workers; waiting up to 1 s" in err and "5 failed" in err
        empty.scale(1)
        assert cli(*arguments[:-2])[0] == 0
    assert [bool(row["tvar"]) for row in rows(tmp_path)] == [True] * 5


def portfolios(count, at, then):
    for k in range(count):
        if k == at:
            then()
        yield fgm.Portfolio([fgm.Lognormal(0, 1), fgm.Gamma(1.5, 1 + k)])


@pytest.mark.slow
def test_a_scheduler_that_stops():
    with (
        cluster(1) as local,
        Client(local.scheduler_address, timeout=2, set_as_default=False) as client,
        pytest.warns(UserWarning, match="Dask scheduler|no more work"),
    ):
        frame = fgm.aggregate_many(portfolios(600, 400, local.close), executor=client, wait=1)
    done = frame["error"] == ""
    assert len(frame) == 600 and 100 < done.sum() <= 400 and frame["tvar"][done].notna().all()
    assert frame["error"][~done].str.startswith("not run").all()


def test_an_executor_that_is_shut_down():
    with ThreadPoolExecutor(1) as threads, pytest.warns(UserWarning, match="no more work"):
        frame = fgm.aggregate_many(portfolios(40, 30, threads.shutdown), executor=threads)
    assert len(frame) == 40 and frame["tvar"].notna().any() and "not run" in frame["error"][39]
