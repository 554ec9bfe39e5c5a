"""The command as a whole: its subcommands, its warnings and its exit status."""

import atexit
import gc
import os
import sys
from collections.abc import Sequence

import click

from ..errors import ITEM, BackendError, InputError, LimitError, collected_warnings
from ..reports import terminal
from ..version import __version__
from .batch import batch
from .change import change
from .compare import compare
from .fit import fit
from .info import info
from .programmes import programmes
from .quote import quote
from .run import run

_BAD_INPUT, _BAD_USAGE, _INTERRUPTED = 1, 2, 130  # the last is a shell's own for Ctrl-C


@click.group(
    commands=[run, compare, programmes, quote, change, fit, batch, info],
    context_settings={"help_option_names": ["-h", "--help"]},
)
@click.version_option(__version__, prog_name="fastfgm")
def command() -> None:
    """The sum of dependent risks under an FGM or other copula: VaR, TVaR and each risk's share."""


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status. No error of the user's gives a traceback."""
    if arguments is None:  # the process is ours, so collections can pass over all that is imported
        gc.freeze()
        atexit.register(gc.freeze)
    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        with (
            collected_warnings(lambda text: terminal.say(f"warning: {text}")) as warnings,
            terminal.compile_notice(),
        ):
            command.main(
                arguments, "fastfgm", standalone_mode=False, obj=warnings, windows_expand_args=False
            )
            sys.stdout.flush()
    except click.exceptions.NoArgsIsHelpError as error:
        error.show()
        return _BAD_USAGE
    except click.ClickException as error:
        terminal.say(f"error: {error.format_message()}")
        return _BAD_USAGE
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return _BAD_INPUT
    except (InputError, LimitError, BackendError, OSError, MemoryError) as error:
        title, *items = (str(error) or "out of memory; lower --memory-limit").split(ITEM)
        terminal.say(f"error: {title}")
        for item in items:
            terminal.say(f"  - {item}")
        return _BAD_INPUT
    except (click.Abort, KeyboardInterrupt):
        terminal.say("stopped")
        return _INTERRUPTED
    except SystemExit as stop:
        return int(stop.code or 0)
    return 0
