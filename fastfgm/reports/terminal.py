"""What the command shows on standard error while it works."""

import logging
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from ..progress import watched
from .text import plain


def say(message: object) -> None:
    print(f"fastfgm: {plain(message)}", file=sys.stderr, flush=True)


@contextmanager
def progress(label: str) -> Iterator[Callable[[int, int], None]]:
    """A moving display on a terminal, and nothing elsewhere. Yields update(done, total).

    A second line shows the stage that the computation is at.
    """
    if not sys.stderr.isatty():
        yield lambda done, total: None
        return
    from rich import progress as shown
    from rich.console import Console

    description = shown.TextColumn("{task.description}", markup=False)
    columns = shown.SpinnerColumn(), description, shown.BarColumn(), shown.TaskProgressColumn()
    with shown.Progress(
        *columns, shown.TimeElapsedColumn(), console=Console(stderr=True), transient=True
    ) as bar:
        whole = bar.add_task(plain(label), total=None)
        stage = bar.add_task("", visible=False)

        def show_stage(name: str, done: int, total: int | None) -> None:
            nonlocal stage
            if done:
                bar.update(stage, completed=done)
            else:  # a task's total cannot be made unknown again, so each stage has its own
                bar.remove_task(stage)
                stage = bar.add_task(name, total=total, visible=False)
                bar.update(stage, visible=True)

        with watched(show_stage):
            yield lambda done, total: bar.update(whole, completed=done, total=total)


@contextmanager
def compile_notice() -> Iterator[None]:
    from numba.core import event

    class Listener(event.Listener):  # type: ignore[misc]
        told = False

        def on_start(self, _: object) -> None:
            if not self.told:
                self.told = True
                say("compiling kernels for this machine; later runs reuse them")

        def on_end(self, _: object) -> None:
            pass

    with event.install_listener("numba:compile", Listener()):
        yield


class _Saying(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        say(record.getMessage())


@contextmanager
def showing_steps() -> Iterator[None]:
    """Say all that goes to the logger "fastfgm": the choice of a method, and each step of it."""
    logger, handler = logging.getLogger("fastfgm"), _Saying()
    earlier_level = logger.level
    logger.addHandler(handler)
    logger.setLevel(logging.DEBUG)
    try:
        yield
    finally:
        logger.removeHandler(handler)
        logger.setLevel(earlier_level)
