"""The errors and warnings that fastfgm raises."""

import sys
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path

_listener: ContextVar[Callable[[str], None] | None] = ContextVar("listener", default=None)


class InputError(ValueError):
    """An argument or a file is not valid. The message gives the cause and the way out."""


ITEM = "\n  - "
"""What starts each item of a message that lists several faults."""


def itemized(title: str, items: Iterable[str]) -> str:
    return ITEM.join([f"{title}:", *items])


class LimitError(ValueError):
    """The input is valid, but the answer is beyond the memory limit or double precision."""


class BackendError(RuntimeError):
    """The GPU back end was asked for and cannot run."""


class AccuracyWarning(UserWarning):
    """A result misses its promised accuracy. The message gives the accuracy reached."""


class FitWarning(UserWarning):
    """The evidence asks for more dependence than the fitted copula has."""


class InputWarning(UserWarning):
    """Part of a file or table was left out, or read in a way that the user should know of."""


@contextmanager
def collected_warnings(show: Callable[[str], None] | None = None) -> Iterator[list[str]]:
    """Gather this package's warnings, each once. Unlike `catch_warnings`, it is safe in threads."""
    found: list[str] = []

    def listen(message: str) -> None:
        if message not in found:
            found.append(message)
            if show:
                show(message)

    token = _listener.set(listen)
    try:
        yield found
    finally:
        _listener.reset(token)


def warn(message: str, category: type[Warning]) -> None:
    """Warn, pointing at the first caller outside this package."""
    if listen := _listener.get():
        listen(message)
        return
    package, frame, level = str(Path(__file__).parent), sys._getframe(), 1
    while frame.f_back and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
