"""Runs CUDA source on the CPU, in place of `cupy.RawModule`.

The kernels use no barriers, so a launch is a loop over its threads. Launches alternate between
running forward and backward, so a kernel whose threads depend on one another gives wrong results.
Arguments are checked against the C signature, and guard bands catch writes off an array's ends.
"""

import contextlib
import ctypes
import functools
import itertools
import re
import shutil
import subprocess
import tempfile
import time
from pathlib import Path
from types import SimpleNamespace

import numpy as np

COMPILER = shutil.which("g++") or shutil.which("clang++")
PRELUDE = """
#include <math.h>
#define sinpi(x) sin(M_PI * (x))
#define cospi(x) cos(M_PI * (x))
#define __global__
#define __device__
struct double2 { double x, y; };
inline double2 make_double2(double x, double y) { return {x, y}; }
static thread_local struct { unsigned x; } blockIdx, blockDim, threadIdx;
"""
RUNNER = """
extern "C" void run_{name}(i64 blocks, i64 size, i64 backward, {parameters}) {{
    blockDim.x = size;
    for (i64 i = 0; i < blocks * size; ++i) {{
        const i64 at = backward ? blocks * size - 1 - i : i;
        blockIdx.x = at / size;
        threadIdx.x = at % size;
        {name}({names});
    }}
}}
"""
TYPES = {"i64": np.int64, "double": np.float64, "double2": np.complex128, "char": np.uint8}
GUARD = 64
FLAGS = ["-O2"]
launched = set()
clock = SimpleNamespace(working=0.0, checking=0.0)
"""The seconds spent on a device's own work, and on guarding its arrays."""
_direction = itertools.cycle((0, 1))


@contextlib.contextmanager
def working():
    start = time.perf_counter()
    try:
        yield
    finally:
        clock.working += time.perf_counter() - start


def signatures(code):
    return {
        name: [own.strip() for own in text.split(",")]
        for name, text in re.findall(r"^KERNEL (\w+)\(([^)]*)\)", code, re.M)
    }


@functools.cache
def _library(code):
    runners = "".join(
        RUNNER.format(
            name=name, parameters=", ".join(own), names=", ".join(p.split()[-1] for p in own)
        )
        for name, own in signatures(code).items()
    )
    with tempfile.TemporaryDirectory() as folder:
        source, library = Path(folder, "kernels.cpp"), Path(folder, "kernels.so")
        source.write_text(PRELUDE + code + runners)
        subprocess.run(
            [COMPILER, "-std=c++17", *FLAGS, "-shared", "-fPIC", source, "-o", library], check=True
        )
        return ctypes.CDLL(str(library))


class RawModule:
    def __init__(self, *, code, options=()):
        self.code, self.signatures = code, signatures(code)

    def compile(self):
        _library(self.code)

    def get_function(self, name):
        return functools.partial(self._launch, name)

    def _launch(self, name, grid, block, args):
        assert 0 < grid[0] < 2**31 and 0 < block[0] <= 1024
        start, passed, guarded = time.perf_counter(), [], []
        for parameter, given in zip(self.signatures[name], args, strict=True):
            dtype = TYPES[parameter.split()[-2].rstrip("*")]
            if "*" not in parameter:
                assert type(given) is dtype, f"{name}: {parameter} got {type(given)}"
                passed.append(np.ctypeslib.as_ctypes_type(dtype)(given))
                continue
            host = given._host
            assert host.dtype == dtype and host.flags.c_contiguous, f"{name}: {parameter}"
            padded = np.full(host.nbytes + 2 * GUARD, 255, np.uint8)  # NaN, if read as a float
            padded[GUARD:-GUARD] = host.reshape(-1).view(np.uint8)
            passed.append(ctypes.c_void_p(padded.ctypes.data + GUARD))
            guarded.append((parameter, host, padded))
        sizes = map(ctypes.c_longlong, (grid[0], block[0], next(_direction)))
        with working():
            checked = time.perf_counter()
            getattr(_library(self.code), f"run_{name}")(*sizes, *passed)
            finished = time.perf_counter()
        launched.add(name)
        for parameter, host, padded in guarded:
            assert (padded[:GUARD] == 255).all() and (padded[-GUARD:] == 255).all(), parameter
            if not parameter.startswith("const"):
                host.reshape(-1).view(np.uint8)[:] = padded[GUARD:-GUARD]
        clock.checking += checked - start + time.perf_counter() - finished
