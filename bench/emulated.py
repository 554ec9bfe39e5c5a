"""How much of each heavy call a GPU would take over, and whether its kernels do the CPU's sums.

    python -m bench.emulated

Each call is run on one thread of the CPU, and then on the tests' stand-in for CuPy, which runs the
CUDA kernels on the same core. The time outside the stand-in is what stays on the host. None of this
says how fast a real device is.
"""

import sys
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.testing import assert_allclose

import fastfgm as fgm

from . import solvency
from .common_factors import loan_tape
from .limits import compound
from .ordinary import cells, lognormals

_LEAST_SHARE, _MOST_SLOWNESS = 0.9, 3.0
_TURNS = 2  # The first may compile.
_FREE_BYTES = 1 << 28  # The stand-in's pieces of work are then near the size of a core's cache.


class HeavyCall(NamedTuple):
    name: str
    frame: pd.DataFrame
    copula: Any
    with_shares: bool = False

    def prepared(self) -> Callable[[str], float]:
        """Reading the table is left out, since no back end has a part in it."""
        portfolio = fgm.Portfolio.from_frame(self.frame, self.copula)

        def tvar(backend: str) -> float:
            total = portfolio.aggregate(backend=backend, threads=1)
            return total.tvar_allocation(0.995).sum() if self.with_shares else total.tvar(0.995)

        return tvar


def heavy_calls() -> Iterator[HeavyCall]:
    yield HeavyCall("moments: a million lognormals, Markov", lognormals(10**6), "markov:0.5")
    yield HeavyCall("moments: a million lognormals, Gaussian", lognormals(10**6), "gaussian:0.5")
    yield HeavyCall("tables: 56 cells, EPD", cells(56), "epd")
    yield HeavyCall("lattices: 5,000 compound rows, Markov", compound(5000), "markov:0.5")
    yield HeavyCall("t: 10,000 lognormals", lognormals(10_000), "t:4:0.5")
    yield HeavyCall("t: 100,000 loans", loan_tape(100_000), "t:4")
    yield HeavyCall("t: 50 lognormals, with shares", lognormals(50), "t:4:0.5", True)
    full = fgm.GaussianCopula(solvency.correlations())
    yield HeavyCall("full matrix: Solvency II, with shares", solvency.lines(), full, True)


class Times(NamedTuple):
    whole: float
    on_device: float
    checking: float
    """What the stand-in spends on guarding the kernels' arrays, as no device would."""
    answer: float


def _timed(call: Callable[[str], float], backend: str, clock: Any) -> Times:
    turns = []
    for _ in range(_TURNS):
        clock.working = clock.checking = 0.0
        start = time.perf_counter()
        answer = call(backend)
        turns.append(Times(time.perf_counter() - start, clock.working, clock.checking, answer))
    return min(turns)


def main() -> None:
    sys.path.append(str(Path(__file__).parents[1] / "tests"))
    import emulator
    import fake_cupy

    sys.modules["cupy"], fake_cupy.state.free = fake_cupy, _FREE_BYTES
    emulator.FLAGS[:] = "-O3", "-march=native"  # Numba, too, compiles for this processor.
    print("| call | CPU | has a device kernel | emulated, over the CPU |\n" + "| --- " * 4 + "|")
    for heavy in heavy_calls():
        call = heavy.prepared()
        cpu, gpu = (_timed(call, backend, emulator.clock) for backend in ("cpu", "gpu"))
        assert_allclose(gpu.answer, cpu.answer, rtol=1e-9)
        share = np.clip(1 - (gpu.whole - gpu.on_device - gpu.checking) / cpu.whole, 0, 1)
        slowness = (gpu.whole - gpu.checking) / cpu.whole
        of_share = f"{share:.0%}" + ", **missed**" * bool(share < _LEAST_SHARE)
        of_time = f"{slowness:.1f}×" + ", **missed**" * (slowness > _MOST_SLOWNESS)
        print(f"| {heavy.name} | {cpu.whole:.2g} s | {of_share} | {of_time} |", flush=True)


if __name__ == "__main__":
    main()
