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
def one_allowance(budgets: float = costs.BUDGETS_OF_A_TASK) -> Iterator[None]:
    token = _current.set(Allowance(budgets))
    try:
        yield
    finally:
        _current.reset(token)
