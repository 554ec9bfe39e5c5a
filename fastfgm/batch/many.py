"""Many portfolios in, and one table of results out."""

from collections.abc import Hashable, Iterable, Iterator, Mapping
from concurrent.futures import Executor
from typing import TYPE_CHECKING, Any

from numpy.typing import ArrayLike

from .. import checks
from ..errors import InputError
from ..options import UNSET_RTOL, Options, checked_grid
from ..portfolio import Portfolio
from ..settings import Settings
from .cluster import DEFAULT_WAIT
from .work import Line, Scenario, Work
from .workers import ExecutorLike, run

if TYPE_CHECKING:
    import pandas as pd


def aggregate_many(
    portfolios: Mapping[Any, Portfolio] | Iterable[Portfolio],
    levels: ArrayLike = (0.99,),
    executor: ExecutorLike | None = None,
    *,
    allocations: bool = False,
    span: float | None = None,
    discretization: str | None = None,
    rtol: float = UNSET_RTOL,
    backend: str = "auto",
    memory_limit: float | str | None = None,
    effort: float = 1.0,
    wait: float = DEFAULT_WAIT,
) -> "pd.DataFrame":
    """A DataFrame with a row for each portfolio and level, in input order.

    Its columns are name, level, value_at_risk, tvar, mean, std, error_estimate, error and warning;
    the last two are empty text where all went well. `allocations` adds a column of dicts of risk
    name -> share. A portfolio's name is its key in a dict, or else its position.

    `executor` is any `concurrent.futures` executor or a Dask `Client`; by default the local cores
    are used. Neighbouring portfolios with the same risks share the work on those risks. If a Dask
    cluster can do no work for `wait` seconds, the scenarios that are left fail. The other
    arguments are those of `Portfolio.aggregate`.

    Examples:
        >>> book = fgm.Portfolio([fgm.Gamma(2.5, 4), fgm.Lognormal(2, 0.5)])
        >>> scenarios = {alpha: book.with_copula(fgm.Markov(2, alpha)) for alpha in (0, 1)}
        >>> fgm.aggregate_many(scenarios, levels=[0.99])["tvar"].round(2).tolist()
        [47.29, 49.71]
    """
    import pandas as pd

    if not (
        executor is None or isinstance(executor, Executor) or hasattr(executor, "get_executor")
    ):
        raise InputError("executor must be a concurrent.futures executor or a Dask Client")
    if not isinstance(portfolios, Iterable):
        raise InputError("portfolios must be a dict or an iterable of portfolios")
    work = Work(tuple(checks.levels(levels).ravel().tolist()), bool(allocations))
    if not work.levels:
        raise InputError("levels must hold at least one level")
    checked_grid(span, discretization, rtol, effort)
    options = Options(
        span=span, discretization=discretization, rtol=rtol, effort=effort, backend=backend
    )
    options["memory_limit"] = Settings.resolve(backend, None, memory_limit).memory_limit
    names: list[Hashable] = []

    def scenarios() -> Iterator[Scenario]:
        named = portfolios.items() if isinstance(portfolios, Mapping) else enumerate(portfolios)
        for name, portfolio in named:
            names.append(name)
            yield Scenario(len(names) - 1, portfolio, options)

    done = run(work, scenarios(), executor, patience=checks.number(wait, "wait", 0))
    found = {own.number: own for outcomes in done for own in outcomes}
    outcomes = [found[number] for number in range(len(names))]
    rows = [[name, *line] for name, own in zip(names, outcomes, strict=True) for line in own.lines]
    frame = pd.DataFrame(rows, columns=["name", *Line._fields])
    if allocations:
        none = [None] * len(work.levels)
        frame["allocation"] = [shares for own in outcomes for shares in own.allocations or none]
    return frame
