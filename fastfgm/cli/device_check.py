"""`fastfgm info --check`: each kernel on the GPU against the CPU, and where the GPU overtakes."""

import math
import time
from collections.abc import Callable
from functools import partial
from typing import TypeVar

import numpy as np
from fastfgm_kernels.cuda.device import cause_of
from fastfgm_kernels.protocol import Backend
from fastfgm_kernels.trials import Trial, trials
from numpy.typing import NDArray

from ..copulas.markov import EPD, Markov
from ..dispatch import Dispatcher
from ..errors import BackendError
from ..methods.convolution.cut_pmfs import job_cells
from ..portfolio import Portfolio
from ..risks.compound import Compound
from ..risks.parametric import Lognormal
from ..settings import Settings

T = TypeVar("T")

SIZES = 100, 300, 1000
"""Risks, and cells or frequencies for each. On two cores the CPU needs some 20 s for all."""

_AGREEMENT = 1e-10  # of the largest value; the two differ by round-off, about 1e-13
# A whole call has this many times a size in lognormals, or a size over this many in compound rows,
# so that each takes about as long.
_LOGNORMALS = _FEWER_COMPOUNDS = 20
_CLAIM_PROBABILITY = 0.01  # rare claims keep every frequency, so nearly all of their work can move


def check_device() -> None:
    """Print the findings, and raise `BackendError` unless every result agrees."""
    dispatcher = Dispatcher(Settings.resolve("gpu"))
    print(
        f"\n{'CPU time / GPU time':24}{''.join(f'{size:>8} risks' for size in SIZES)}  difference"
    )
    by_size = zip(*(trials(size, size) for size in SIZES), strict=True)
    wrong = [own[0].name for own in by_size if not _check_kernel(own, dispatcher)]
    if wrong:
        raise BackendError(f"the GPU is wrong or fails in: {'; '.join(wrong)}. Use --backend cpu")
    _check_whole_calls()


def _timed(call: Callable[[], T]) -> tuple[float, T]:
    """The second call's time, since the first compiles and plans."""
    call()
    start = time.perf_counter()
    found = call()
    return time.perf_counter() - start, found


def _print_row(name: str, gains: list[float], difference: float) -> bool:
    agrees = difference <= _AGREEMENT
    cells = "".join(f"{gain:>14.2f}" for gain in gains)
    print(f"{name:24}{cells}  {difference:10.0e}{'' if agrees else '  WRONG'}", flush=True)
    return agrees


def _check_kernel(by_size: tuple[Trial, ...], dispatcher: Dispatcher) -> bool:
    def run(trial: Trial, backend: Backend) -> NDArray[np.inexact]:
        return backend.download(trial.run(backend))  # the download waits for the device

    gains, differences = [], []
    for trial in by_size:
        on_cpu, expected = _timed(partial(run, trial, dispatcher.host))
        try:
            on_gpu, found = _timed(partial(run, trial, dispatcher.backend))
        except Exception as error:  # the other kernels are still worth trying
            print(f"{trial.name:24}FAILED: {cause_of(error)}")
            return False
        gains.append(on_cpu / on_gpu)
        differences.append(np.abs(found - expected).max() / np.abs(expected).max())
    return _print_row(by_size[0].name, gains, float(np.max(differences)))


def _rare_claims(size: int) -> Portfolio:
    pmfs = _CLAIM_PROBABILITY * np.random.default_rng(0).dirichlet(np.ones(size), size)
    pmfs[:, 0] += 1 - _CLAIM_PROBABILITY
    return Portfolio.from_pmfs(pmfs, Markov(size, 0.5))


def _lognormals(size: int) -> Portfolio:
    count = _LOGNORMALS * size
    risks = [Lognormal(mu, 0.5) for mu in np.linspace(0, 1, count).tolist()]
    return Portfolio(risks, Markov(count, 0.5))


def _compounds(size: int) -> Portfolio:
    from scipy import stats

    frequencies = np.linspace(1, 20, max(size // _FEWER_COMPOUNDS, 2)).tolist()
    risks = [Compound(stats.poisson(frequency), Lognormal(0, 1)) for frequency in frequencies]
    return Portfolio(risks, EPD(len(risks)))


def _check_whole_call(name: str, make: Callable[[int], Portfolio]) -> list[float]:
    """The CPU's time over the GPU's, from a portfolio to its TVaR, at each of `SIZES`."""

    def tvar(portfolio: Portfolio, backend: str) -> float:
        return float(portfolio.aggregate(backend=backend).tvar(0.99))

    gains, differences = [], []
    for portfolio in map(make, SIZES):
        on_cpu, expected = _timed(partial(tvar, portfolio, "cpu"))
        on_gpu, found = _timed(partial(tvar, portfolio, "gpu"))
        gains.append(on_cpu / on_gpu)
        differences.append(abs(found / expected - 1))
    if not _print_row(name, gains, float(np.max(differences))):
        raise BackendError("the GPU gives a wrong TVaR. Use --backend cpu")
    return gains


def _check_whole_calls() -> None:
    print("\nwhole calls")
    _check_whole_call(f"lognormals, {_LOGNORMALS}× as many", _lognormals)
    _check_whole_call(f"compound rows, 1/{_FEWER_COMPOUNDS}", _compounds)
    gains = _check_whole_call("a book of rare claims", _rare_claims)
    print(f"\nAll results agree. {crossover(gains)}")


def crossover(gains: list[float]) -> str:
    """From the CPU's time over the GPU's, at each of `SIZES`."""
    faster = [size for i, size in enumerate(SIZES) if min(gains[i:]) > 1]
    if not faster:
        return f"The GPU does not overtake the CPU by {SIZES[-1]:,} risks."
    cells = job_cells(faster[0] ** 2, faster[0], faster[0] ** 2)
    return (
        f"Once started, the GPU is the faster from {faster[0]:,} such risks. To use it for every "
        f"job of that size, set FASTFGM_GPU_THRESHOLD=1e{math.floor(math.log10(cells))}."
    )
