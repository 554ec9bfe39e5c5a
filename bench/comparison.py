"""Two timed calls with a target, and the calls and checks that workloads are built from."""

import math
import os
import subprocess
import sys
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.testing import assert_allclose

import fastfgm as fgm
from fastfgm.errors import collected_warnings
from fastfgm.numerics.queries import Kind
from fastfgm.results.distribution import law_of

from . import baselines
from .baselines import THREADS, measures

Call = Callable[[], Any]
IMPORTS = ["-c", "import numba, scipy.fft"]


@dataclass
class Comparison:
    """With a `least`, the ratio is other / ours. Otherwise it is ours / other."""

    name: str
    against: str
    ours: Call
    other: Call
    check: Callable[[Any, Any], object]
    """Raises unless the two answers are right."""
    least: float | None = None
    most: float | None = None
    other_seconds: Callable[[], float] | None = None
    """The other side's time, where it must be scaled up from a sample."""
    warm_up: bool = True


def python(arguments: list[str], **more: str) -> str:
    environment = {**os.environ, **more}
    environment.pop("PYTHONDONTWRITEBYTECODE", None)  # an install has its bytecode
    return subprocess.run(
        [sys.executable, *arguments],
        capture_output=True,
        text=True,
        check=True,
        env=environment,
    ).stdout


def close(rtol: float) -> Callable[[Any, Any], None]:
    return lambda ours, other: assert_allclose(ours, other, rtol=rtol)


def summed(pmfs: Any, copula: Callable[[int], fgm.Copula], threads: int = THREADS) -> Any:
    return fgm.Portfolio.from_pmfs(pmfs, copula(len(pmfs))).aggregate(threads=threads)


def answer(total: fgm.Distribution) -> tuple[float, float]:
    return total.value_at_risk(0.99), total.tvar(0.99)


def markov(d: int) -> fgm.Copula:
    return fgm.Markov(d, 0.5)


def timed(pmfs: Any, copula: Callable[[int], fgm.Copula] = markov, threads: int = THREADS) -> Call:
    return lambda: answer(summed(pmfs, copula, threads))


def sound(portfolio: fgm.Portfolio) -> Callable[[Any, Any], None]:
    """Where no baseline can run: the answer must come from a pmf with the exact moments."""

    def check(ours: Any, _: Any) -> None:
        total = portfolio.aggregate()
        law = law_of(total)
        with collected_warnings():  # the range only has to be about right
            cells = np.arange(*total.ppf([3e-9, 1 - 3e-9]))
        pmf = -np.diff(law.curve(Kind.ABOVE, np.append(cells - 1, cells[-1]), math.inf).value)
        assert_allclose(pmf @ (cells - portfolio.mean()) ** 2, portfolio.variance(), rtol=1e-6)
        assert_allclose(ours, answer(total), rtol=1e-9)

    return check


def against_expert(name: str, pmfs: Any, least: float | None) -> Comparison:
    length = baselines.expert_length(pmfs, 0.5)

    def expert() -> Any:
        return measures(baselines.expert(pmfs, 0.5, length), 0.99)

    return Comparison(name, "expert NumPy", timed(pmfs), expert, close(1e-7), least or 0)


def _from_cell(first: int, pmf: Any) -> tuple[float, float]:
    var, tvar = measures(pmf, 0.99)
    return first + var, first + tvar


def against_tree(name: str, pmfs: Any, least: float | None) -> Comparison:
    def tree() -> Any:
        return _from_cell(*baselines.product_tree(pmfs, 0.5))

    return Comparison(name, "product tree", timed(pmfs), tree, close(1e-7), least or 0)


def against_pruned(name: str, pmfs: Any, least: float) -> Comparison:
    window = baselines.pruned_window(pmfs, 0.5)

    def pruned() -> Any:
        return _from_cell(window[0], baselines.pruned(pmfs, 0.5, *window))

    return Comparison(name, "pruned NumPy", timed(pmfs), pruned, close(1e-7), least)
