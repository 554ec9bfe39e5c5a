import collections
import functools
import math
import os
import sys

import emulator
import fake_cupy
import pytest
from fastfgm_kernels.cpu.backend import CpuBackend
from fastfgm_kernels.cuda import device
from fastfgm_kernels.cuda.backend import CudaBackend
from stored import Stored

from fastfgm import dispatch

QUICK_CASES = 2


def pytest_addoption(parser):
    parser.addoption(
        "--quick",
        action="store_true",
        help=f"run at most {QUICK_CASES} cases of each test, and none that is marked slow",
    )
    parser.addoption(
        "--store-answers",
        action="store_true",
        help="run only the tests that have stored answers, and work those out again",
    )


def pytest_collection_modifyitems(config, items):
    if config.getoption("--store-answers"):
        items[:] = [item for item in items if "stored" in item.fixturenames]
    if not config.getoption("--quick"):
        return
    cases = collections.defaultdict(list)
    for item in items:
        if not item.get_closest_marker("slow"):
            cases[item.function].append(item)
    kept = {item for own in cases.values() for item in own[:: math.ceil(len(own) / QUICK_CASES)]}
    config.hook.pytest_deselected(items=[item for item in items if item not in kept])
    items[:] = [item for item in items if item in kept]


def need(present, what):
    """CI has everything, so there a missing tool is a failure."""
    if not present:
        (pytest.fail if os.environ.get("FASTFGM_TEST_ALL") else pytest.skip)(f"needs {what}")


@functools.cache
def real_gpu():
    try:
        return bool(device.devices())
    except device.Unavailable:
        return False


@pytest.fixture(autouse=True)
def default_settings(monkeypatch):
    for name in ("BACKEND", "THREADS", "MEMORY_LIMIT", "GPU_THRESHOLD"):
        monkeypatch.delenv(f"FASTFGM_{name}", raising=False)
    dispatch.history.forget()


@pytest.fixture
def stored(request):
    return Stored(request)


@pytest.fixture
def emulated(monkeypatch):
    """An emulated device, whose state a test may change."""
    need(emulator.COMPILER, "a C++ compiler")
    real_gpu()
    monkeypatch.setitem(sys.modules, "cupy", fake_cupy)
    monkeypatch.setattr(fake_cupy, "state", type(fake_cupy.state)(**vars(fake_cupy.state)))
    return fake_cupy.state


@pytest.fixture
def gpu(request):
    """The real device if there is one, and otherwise the emulated one."""
    if not real_gpu():
        request.getfixturevalue("emulated")


@pytest.fixture(params=["cpu", "gpu"])
def backend(request):
    if request.param == "cpu":
        return CpuBackend(2, 1 << 26)
    request.getfixturevalue("gpu")
    return CudaBackend()


@pytest.fixture
def cli(capsys):
    """Runs the command in this process, and gives its status, output and error output."""
    from fastfgm.cli import main

    def run(*arguments):
        status = main([str(own) for own in arguments])
        out, err = capsys.readouterr()
        return (
            status,
            out,
            "".join(line for line in err.splitlines(True) if "compiling" not in line),
        )

    return run


@pytest.fixture
def command(cli, tmp_path):
    from readers.command_line import Command

    return Command(cli, tmp_path)
