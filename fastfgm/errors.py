"""The errors and warnings that fastfgm raises."""

import functools
import sys
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path

_listener: ContextVar[Callable[[str], None] | None] = ContextVar("listener", default=None)


class InputError(ValueError):
    """An argument or a file is not valid. The message gives the cause and the way out.

    Examples:
        >>> fgm.Gamma(shape=-1, scale=4)
        Traceback (most recent call last):
        fastfgm.errors.InputError: shape must be above 0, not ...
    """


ITEM = "\n  - "
"""What starts each item of a message that lists several faults."""


def itemized(title: str, items: Iterable[str]) -> str:
    return ITEM.join([f"{title}:", *items])


class LimitError(ValueError):
    """The input is valid, but the answer is beyond the memory limit or double precision.

    Examples:
        >>> fgm.Portfolio([fgm.Gamma(2.5, 4)] * 2).aggregate(span=1e-9)
        Traceback (most recent call last):
        fastfgm.errors.LimitError: a grid of span 1e-09 needs about 7.67 TiB, over ...
    """


class BackendError(RuntimeError):
    """The GPU back end was asked for and cannot run.

    Examples:
        >>> try:
        ...     total = fgm.Portfolio([fgm.Gamma(2.5, 4)]).aggregate(backend="gpu")
        ... except fgm.BackendError:
        ...     total = fgm.Portfolio([fgm.Gamma(2.5, 4)]).aggregate(backend="cpu")
    """


class AccuracyWarning(UserWarning):
    """A result misses its promised accuracy. The message gives the accuracy reached.

    Examples:
        >>> import warnings
        >>> with warnings.catch_warnings(record=True, action="always") as caught:
        ...     total = fgm.Portfolio([fgm.Gamma(2.5, 4)] * 2).aggregate(span=20)
        >>> caught[0].category.__name__
        'AccuracyWarning'
    """


class FitWarning(UserWarning):
    """The evidence asks for more dependence than the fitted copula has.

    Examples:
        >>> import warnings
        >>> with warnings.catch_warnings(record=True, action="always") as caught:
        ...     copula = fgm.match_spearman([[1, 0.8], [0.8, 1]])
        >>> caught[0].category.__name__
        'FitWarning'
    """


class InputWarning(UserWarning):
    """Part of a file or table was left out, or read in a way that the user should know of.

    Examples:
        >>> import warnings
        >>> history = pd.DataFrame({"fire": [3, 9, 4], "Premium": [10, 11, 13]})
        >>> with warnings.catch_warnings(record=True, action="always") as caught:
        ...     portfolio = fgm.Portfolio.from_losses(history)
        >>> caught[0].category.__name__, portfolio.names
        ('InputWarning', ['fire'])
    """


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
    # A cached property puts a frame of functools between two of the package's.
    within, frame, level = (str(Path(__file__).parent), functools.__file__), sys._getframe(), 1
    while frame.f_back and frame.f_code.co_filename.startswith(within):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
