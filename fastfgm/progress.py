"""How long work tells whoever is watching what it is doing, and how far it has got."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar
from itertools import count
from typing import TypeAlias

Watcher: TypeAlias = Callable[[str, int, int | None], None]
"""Takes the stage in hand, the steps done, and the steps in all if those are known."""

_watcher: ContextVar[Watcher | None] = ContextVar("watcher", default=None)


@contextmanager
def watched(watcher: Watcher) -> Iterator[None]:
    token = _watcher.set(watcher)
    try:
        yield
    finally:
        _watcher.reset(token)


def hidden() -> AbstractContextManager[None]:
    """For one step of a stage, whose own stages would take that one's place."""
    return watched(lambda name, done, steps: None)


def stage(name: str, steps: int | None = None) -> Callable[[], None]:
    """Begin a stage. Call the result, from any thread, as each of its steps ends."""
    watcher, done = _watcher.get(), count(1)
    if watcher is None:
        return lambda: None
    watcher(name, 0, steps)
    return lambda: watcher(name, next(done), steps)
