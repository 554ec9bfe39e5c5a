"""The library inside other programs: after an upgrade, on late threads, and across a fork."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import fastfgm_kernels
import pytest

pytestmark = pytest.mark.slow


def python(code, folder=None, **variables):
    done = subprocess.run(
        [sys.executable, "-B", "-c", code],
        cwd=folder,
        env=os.environ | variables,
        capture_output=True,
        text=True,
        timeout=300,
    )
    assert not done.returncode and not done.stderr, done.stderr
    return done.stdout.split()


PROBE = """
from .jit import kernel
from .probe_constant import ANSWER

@kernel
def answer():
    return ANSWER
"""


def test_a_kernel_is_compiled_again_when_another_file_changes(tmp_path):
    package = Path(fastfgm_kernels.__file__).parent
    ignored = shutil.ignore_patterns("__pycache__")
    cpu = shutil.copytree(package, tmp_path / package.name, ignore=ignored) / "cpu"
    (cpu / "probe.py").write_text(PROBE)
    code = "from fastfgm_kernels.cpu.probe import answer as a; print(a(), len(a.stats.cache_hits))"
    found = []
    for value in 1, 1, 2, 2:
        (cpu / "probe_constant.py").write_text(f"ANSWER = {value}\n")
        found.append(python(code, tmp_path, NUMBA_CACHE_DIR=""))
    assert found == [["1", "0"], ["1", "1"], ["2", "0"], ["2", "1"]]
    assert len(list((cpu / "__pycache__").glob("*.nbi"))) == 1


def test_a_thread_that_outlives_the_main_one():
    code = """
import threading
import numpy as np
import fastfgm as fgm
from fastfgm.batch import workers

pmfs = np.random.default_rng(0).dirichlet(np.ones(400), 300)
portfolio = fgm.Portfolio.from_pmfs(pmfs, fgm.Markov(300, 0.5))
before = portfolio.aggregate(threads=1).tvar(0.99)
workers._POOL_START = 0  # A batch wants worker processes at once.

def late():
    threading.main_thread().join()
    print(abs(portfolio.aggregate(threads=2).tvar(0.99) - before) < 1e-6)
    print((abs(fgm.aggregate_many([portfolio] * 9)["tvar"] - before) < 1e-6).all())

threading.Thread(target=late).start()
"""
    assert python(code, FASTFGM_THREADS="2") == ["True", "True"]


@pytest.mark.skipif(sys.platform == "win32", reason="needs fork")
def test_a_fork_while_another_thread_compiles(tmp_path):
    code = """
import os, signal, threading, warnings
from numba.core import event
import fastfgm as fgm

warnings.simplefilter("ignore", DeprecationWarning)  # Python 3.12 warns of any fork with threads.
compiling = threading.Event()

class Listener(event.Listener):
    def on_start(self, _):
        compiling.set()
    def on_end(self, _):
        pass

def tvar():
    risks = [fgm.Gamma(50.5 + k, 1) for k in range(20)]
    return fgm.Portfolio(risks, fgm.Markov(20, 0.5)).aggregate(threads=1).tvar(0.99)

event.register("numba:compile", Listener())
threading.Thread(target=tvar).start()
compiling.wait()
if not os.fork():
    signal.alarm(120)
    os._exit(int(not 1200 < tvar() < 1400))
print(os.wait()[1])
"""
    assert python(code, NUMBA_CACHE_DIR=str(tmp_path)) == ["0"]
