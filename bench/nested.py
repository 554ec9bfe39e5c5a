"""Small books that are hard for their size: totals as risks, and prices of rough sums."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
from numpy.testing import assert_allclose
from scipy import stats

import fastfgm as fgm
from fastfgm.errors import collected_warnings

from .baselines import THREADS
from .comparison import IMPORTS, Comparison, python
from .limits import compound
from .ordinary import loans

_UNIT = 4  # The rows in each unit of a group.


def _measures(portfolio: fgm.Portfolio) -> tuple[fgm.Distribution, float, float]:
    total = portfolio.aggregate(threads=THREADS)
    return total, total.value_at_risk(0.995), total.tvar(0.995)


def _group(units: int) -> Comparison:
    """Its units are joined under Markov 0.5. Those of the flat book are independent."""
    frame = compound(_UNIT * units)

    def nested() -> Any:
        parts = (frame[first : first + _UNIT] for first in range(0, len(frame), _UNIT))
        sums = [fgm.Sum(fgm.Portfolio.from_frame(part, "epd")) for part in parts]
        return _measures(fgm.Portfolio(sums, fgm.Markov(units, 0.5)))

    def flat() -> Any:
        return _measures(fgm.Portfolio.from_frame(frame, fgm.Blocks([fgm.EPD(_UNIT)] * units)))

    def check(ours: Any, other: Any) -> None:
        assert_allclose(ours[0].mean(), other[0].mean(), rtol=1e-7)
        assert other[2] < ours[2] < 1.2 * other[2]

    return Comparison(f"a group of {units} units", "one flat book", nested, flat, check, most=20)


def _normals() -> None:
    total = fgm.Portfolio([stats.norm(1, 3), stats.norm(0, 4)]).aggregate()
    assert_allclose(total.distortion_allocation(fgm.distortions.wang(3)), [6.4, 9.6], rtol=1e-6)


def _franchise() -> None:
    claims = fgm.Compound(stats.poisson(2), fgm.Layer(fgm.Exponential(0.01), 0, 50))
    risk = fgm.Layer(claims, 100, franchise=True)
    total, var, _ = _measures(fgm.Portfolio([risk, fgm.Empirical([1])]))
    assert total.cdf(var) > 0.995 - 1e-6


def _loans() -> None:
    total, wang = fgm.Portfolio.from_frame(loans(25)).aggregate(), fgm.distortions.wang(0.5)
    assert_allclose(total.distortion_allocation(wang).sum(), total.distorted_mean(wang))


def _perils() -> None:
    losses = np.random.default_rng(0).lognormal(12, 1.5, (3, 100)).round()
    perils = [fgm.Compound(stats.poisson(1.5), fgm.Empirical(row)) for row in losses]
    total, var, _ = _measures(fgm.Portfolio(perils, fgm.EPD(3)))
    assert_allclose(total.sf(var), 0.005, rtol=1e-3)


def _quietly(call: Callable[[], None]) -> None:
    """A book that spends its work budget warns, and its time is still what a user waits."""
    with collected_warnings():
        call()


def nested_and_rough(full: bool) -> Iterator[Comparison]:
    yield _group(12 if full else 2)
    calls = {
        "two normals, a price's shares": _normals,
        "a franchise on a compound's total": _franchise,
        "loans, 25, a price and its shares": _loans,
        "three perils of fixed losses, EPD": _perils,
    }
    for name, call in calls.items() if full else ():
        ours, imports = partial(_quietly, call), partial(python, IMPORTS)
        # Each call checks its own answer.
        yield Comparison(name, "imports", ours, imports, lambda *_: None, most=5, warm_up=False)
