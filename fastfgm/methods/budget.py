"""One work budget for a task that makes many queries, such as a price.

Each series has a budget of its own. A task on a rough sum could spend that again at each of its
many amounts, so its series also draw on one allowance, and stay short once that is spent.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass

from . import costs


@dataclass
class Allowance:
    left: float
    """In the budgets of single series."""


_current: ContextVar[Allowance | None] = ContextVar("allowance", default=None)


def current_allowance() -> Allowance | None:
    return _current.get()


@contextmanager
def one_allowance(budgets: float | None = None) -> Iterator[None]:
    token = _current.set(Allowance(costs.BUDGETS_OF_A_TASK if budgets is None else budgets))
    try:
        yield
    finally:
        _current.reset(token)
