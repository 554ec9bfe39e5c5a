"""The options of an aggregation, as commands and batches pass them on."""

from typing import TypedDict, Unpack

from . import checks
from .errors import InputError
from .methods.choose import SumOptions
from .methods.discretization.grid import Discretization, Grid
from .numerics.tolerances import DEFAULT_RTOL
from .settings import Settings

DISCRETIZATIONS = [rule.value for rule in Discretization]


class _UnsetRtol(float):
    """The default tolerance, which unlike a given one may be loosened by an approximate copula."""


UNSET_RTOL: float = _UnsetRtol(DEFAULT_RTOL)

_FINEST_RTOL, _COARSEST_RTOL = 1e-14, 0.1  # round-off, and the least that is still an answer


class Options(TypedDict, total=False):
    """The arguments of `Portfolio.aggregate`."""

    span: float | None
    discretization: str | None
    rtol: float
    backend: str
    threads: int | None
    memory_limit: float | str | None
    effort: float


def checked_grid(
    span: float | None, discretization: str | None, rtol: float, effort: float
) -> Grid | None:
    """Check the options that bear on accuracy, and give the grid that they ask for, if any."""
    checks.positive(effort, "effort")
    checks.number(rtol, "rtol", _FINEST_RTOL, _COARSEST_RTOL)
    return grid_of(span, discretization)


def sum_options(**options: Unpack[Options]) -> SumOptions:
    """Checked, with the defaults for any that are left out."""
    backend, threads = options.get("backend", "auto"), options.get("threads")
    settings = Settings.resolve(backend, threads, options.get("memory_limit"))
    rtol, effort = options.get("rtol", UNSET_RTOL), options.get("effort", 1.0)
    grid = checked_grid(options.get("span"), options.get("discretization"), rtol, effort)
    return SumOptions(settings, grid, asked_rtol(rtol), effort)


def asked_rtol(rtol: float) -> float | None:
    """None if the user has set none."""
    return None if isinstance(rtol, _UnsetRtol) else rtol


def grid_of(span: float | None, discretization: str | None) -> Grid | None:
    span = None if span is None else checks.positive(span, "span")
    rule = Discretization.ROUNDING
    if discretization is not None:
        rule = Discretization(checks.choice(discretization, "discretization", DISCRETIZATIONS))
        if span is None:
            raise InputError("discretization applies to a given span; give one, or leave it out")
    return None if span is None else Grid(span, rule)
