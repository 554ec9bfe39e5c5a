"""The arguments and options that several subcommands take."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TypeAlias

import click

from .. import checks
from ..errors import InputError
from ..options import DISCRETIZATIONS
from ..readers import cells
from ..readers.model import Model, load_book, load_losses
from ..reports.printing import Format
from ..settings import BACKENDS

_Command: TypeAlias = Callable[..., None]
_Decorator: TypeAlias = Callable[[_Command], _Command]

FILE = click.Path(path_type=Path, readable=False)


def _levels(
    _context: click.Context, _option: click.Parameter, given: Sequence[str]
) -> tuple[float, ...]:
    found = checks.levels([cells.number(text, ".") for text in given], "--level")
    return tuple(dict.fromkeys(found.tolist()))


def _options(*options: _Decorator) -> _Decorator:
    def apply(command: _Command) -> _Command:
        for option in reversed(options):
            command = option(command)
        return command

    return apply


common_options = _options(
    click.option(
        "--level",
        "levels",
        multiple=True,
        default=["0.99"],
        callback=_levels,
        metavar="LEVEL",
        help="A confidence level such as 0.995; repeat for more.  [default: 0.99]",
    ),
    click.option(
        "--rtol", default=1e-6, show_default=True, help="Relative tolerance when there is no span."
    ),
    click.option(
        "--effort", default=1.0, show_default=True, help="Multiplies the work that rtol may cost."
    ),
    click.option(
        "--backend", type=click.Choice(BACKENDS, False), default="auto", help="Where to compute."
    ),
    click.option("--memory-limit", metavar="SIZE", help="Refuse work past this.  [default: 4GiB]"),
)
one_file_options = _options(
    click.argument("file", type=FILE),
    click.option("--losses", is_flag=True, help="FILE is a history of losses, one risk a column."),
    click.option("--columns", metavar="A,B,C", help="The columns of the history to use."),
    click.option("--spearman", type=FILE, help="A file of Spearman correlations to match."),
    click.option("--span", type=float, help="Discretize at this step.  [default: automatic]"),
    click.option(
        "--discretization",
        type=click.Choice(DISCRETIZATIONS, False),
        help="With --span.  [default: rounding]",
    ),
    common_options,
    click.option("--threads", type=int, help="[default: all cores]"),
    click.option(
        "--format",
        "style",
        type=click.Choice([own.value for own in Format], False),
        default="table",
    ),
)
COPULAS = "independence, epd, end, markov:ALPHA or, with --losses, fit[:FAMILY]"


def load(file: Path, losses: bool, columns: str | None) -> Model:
    if columns is not None and not losses:
        raise InputError("--columns picks from a history of losses; add --losses")
    if not losses:
        return load_book(file)
    return load_losses(file, None if columns is None else [c.strip() for c in columns.split(",")])
