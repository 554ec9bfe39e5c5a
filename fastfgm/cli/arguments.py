"""The arguments and options that several subcommands take."""

import csv
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import wraps
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

import click

from .. import checks
from ..errors import InputError
from ..options import DISCRETIZATIONS, UNSET_RTOL
from ..portfolio import Portfolio, portfolio_of
from ..readers import cells
from ..readers.choices import CHOICE_NAMES, Choices
from ..readers.correlations import read_spearman
from ..readers.dependence import table_of, takes_correlations
from ..readers.model import Model, load_book, load_events, load_losses
from ..readers.model_keys import TomlTable
from ..reports import terminal
from ..reports.output import Destination, Format
from ..results.capital import Measure
from ..settings import BACKENDS

_Command: TypeAlias = Callable[..., None]
_Decorator: TypeAlias = Callable[[_Command], _Command]

FILE = click.Path(path_type=Path, readable=False)
DEFAULT_LEVELS = (0.99,)
COPULAS = (
    "independence, epd, end, markov:ALPHA, factor[:LOADING], gaussian[:LOADING], t:DF[:LOADING], "
    "gumbel:THETA, clayton:THETA, flipped-clayton:THETA or, with --losses, fit[:FAMILY] or "
    "bernstein"
)


def _numbers(_context: click.Context, _option: click.Parameter, given: Sequence[str]) -> Any:
    return [cells.number(text, ".") for text in given]


def _levels(levels: Sequence[float], periods: Sequence[float]) -> tuple[float, ...]:
    for period in (own for own in periods if not 1 < own < math.inf):
        raise InputError(f"--return-period is a number of years above 1, not {period:g}")
    found = [*checks.levels(list(levels), "--level").tolist(), *(1 - 1 / own for own in periods)]
    return tuple(dict.fromkeys(found))


def _with_levels(command: _Command) -> _Command:
    """The command gets both kinds as `levels`, which is empty if the user gave none."""

    @wraps(command)
    def with_levels(*arguments: object, **options: Any) -> None:
        levels = _levels(options.pop("levels"), options.pop("return_periods"))
        command(*arguments, levels=levels, **options)

    return with_levels


def _listed(_context: click.Context, _option: click.Parameter, given: Sequence[str]) -> Any:
    """Names with commas between them. One that holds a comma is put in double quotes."""
    rows = csv.reader((" ".join(text.splitlines()) for text in given), skipinitialspace=True)
    return [name.strip() for row in rows for name in row] if given else None


def _pair_option(name: str, example: str, text: str) -> _Decorator:
    """Its value is a dict. Only --where may name a heading again, and so has lists of values."""

    def paired(_context: click.Context, _option: click.Parameter, given: Sequence[str]) -> Any:
        found: dict[str, list[str]] = {}
        for pair in given:
            heading, sign, value = (
                pair.partition("=") if name == "--where" else pair.rpartition("=")
            )
            if not (heading and sign):
                raise InputError(f'{name} takes a heading and a value, as in {name} "{example}"')
            found.setdefault(heading.strip(), []).append(value.strip())
        if name == "--where":
            return found or None
        return {heading: values[-1] for heading, values in found.items()} or None

    return click.option(
        name,
        multiple=True,
        callback=paired,
        metavar="HEADING=VALUE",
        help=f'{text}, as in "{example}".',
    )


def _show_steps(context: click.Context, _option: click.Parameter, is_wanted: bool) -> None:
    if is_wanted:
        context.with_resource(terminal.showing_steps())


def _report(_context: click.Context, _option: click.Parameter, path: Path | None) -> Path | None:
    if path and (path.suffix.lower() not in (".html", ".htm") or not path.parent.is_dir()):
        raise InputError(f"--report must name an .html file in a folder that exists, not {path}")
    return path


def all_of(*options: _Decorator) -> _Decorator:
    def apply(command: _Command) -> _Command:
        for option in reversed(options):
            command = option(command)
        return command

    return apply


def _list_option(name: str, metavar: str, text: str) -> _Decorator:
    return click.option(name, multiple=True, callback=_listed, metavar=metavar, help=text)


copula_option = click.option(
    "--copula", metavar="COPULA", help=f"{COPULAS}.  [default: a model file's own, or independence]"
)
MEASURE = click.Choice([measure.value for measure in Measure], False)
measure_option = click.option(
    "--measure", type=MEASURE, default="tvar", show_default=True, help="The risk measure."
)
report_option = click.option(
    "--report", type=FILE, callback=_report, help="Also write a self-contained HTML page here."
)

common_options = all_of(
    click.option(
        "--level",
        "levels",
        multiple=True,
        callback=_numbers,
        metavar="LEVEL",
        help="A confidence level such as 0.995; repeat for more.  [default: 0.99]",
    ),
    click.option(
        "--return-period",
        "return_periods",
        multiple=True,
        callback=_numbers,
        metavar="YEARS",
        help="A level as 1 in so many years, such as 200; repeat for more.",
    ),
    click.option(
        "--rtol",
        type=float,
        callback=lambda _context, _option, given: UNSET_RTOL if given is None else given,
        help="Relative tolerance.  [default: 1e-6, or 1e-3 under a full correlation matrix]",
    ),
    click.option(
        "--effort", default=1.0, show_default=True, help="Multiplies the work that rtol may cost."
    ),
    click.option(
        "--backend", type=click.Choice(BACKENDS, False), default="auto", help="Where to compute."
    ),
    click.option("--memory-limit", metavar="SIZE", help="Refuse work past this.  [default: 4GiB]"),
    click.option(
        "--verbose",
        "-v",
        is_flag=True,
        expose_value=False,
        callback=_show_steps,
        help="Show the method and each of its steps, on standard error.",
    ),
    _with_levels,
)
output_options = all_of(
    click.option(
        "--format",
        "style",
        type=click.Choice([style.value for style in Format], False),
        help="[default: by the ending of --out, or else table]",
    ),
    click.option("--out", type=FILE, help="Write the results to this file."),
)
table_options = all_of(
    _list_option("--columns", "A,B,C", "The columns of the history to use."),
    click.option(
        "--period", metavar="COLUMN", help="Total a listing of claims by this year or date."
    ),
    click.option(
        "--amount",
        multiple=True,
        metavar="A,B",
        help="The listing's amounts; each column is a risk.",
    ),
    click.option("--by", metavar="COLUMN", help="The listing's lines, each of which is a risk."),
    click.option(
        "--periods", metavar="N", help="The number of periods, with those that have no row."
    ),
    click.option("--weight", metavar="COLUMN", help="The probabilities of the periods."),
    click.option("--blanks", metavar="zero", help="Read an empty amount as 0."),
    _pair_option("--where", "SampleType=1", "Keep only some rows"),
    _pair_option("--map", "Sum insured=limit", "Say what a heading means"),
    _pair_option("--set", "distribution=gamma", "Add a constant column"),
    _pair_option("--unit", "Limit=m", "Give a column the unit 1, k, m, bn or %"),
    _list_option("--ignore", "A,B,C", "Columns to leave out."),
    click.option(
        "--group-by",
        "labels",
        multiple=True,
        callback=_listed,
        metavar="A,B",
        help="Columns of labels that sort the risks into segments, the outermost first.",
    ),
    _list_option("--skip-rows", "2,7-9", "Rows to leave out, as a spreadsheet numbers them."),
    _list_option("--keep-rows", "2,7-9", "Rows that are data, though they look like totals."),
    click.option("--sheet", metavar="NAME", help="A workbook's sheet, by name or by number."),
)


class Correlations(NamedTuple):
    """The options that give a copula its correlations. Each has the name of a model file's key."""

    spearman: Path | None
    correlation: Path | None
    sector_correlation: str | None
    nearest: bool

    @property
    def is_for_gaussian(self) -> bool:
        """Whether any is given that only a Gaussian or t copula takes."""
        return bool(self.correlation or self.sector_correlation is not None or self.nearest)

    def table(self, copula: str) -> TomlTable:
        """That of a Gaussian or t copula. It names its files by their full paths."""
        table = table_of(copula) | {"nearest": self.nearest}
        for key, path in ("spearman", self.spearman), ("correlation", self.correlation):
            table |= {key: str(path.absolute())} if path else {}
        if (given := self.sector_correlation) is not None:
            table["sector_correlation"] = (
                given if cells.readings(given) else str(Path(given).absolute())
            )
        return table


@dataclass(frozen=True)
class OneFile:
    """What a command on one file is told of its input and its output."""

    file: Path
    reader: Callable[[Path, Choices], Model]
    correlations: Correlations
    order: int | None
    choices: Choices
    destination: Destination

    def load(self) -> Model:
        return self.reader(self.file, self.choices)

    def portfolio(self, copula: str | None) -> tuple[Model, Portfolio]:
        """The file under the copula that the options give, or else its own."""
        correlations = self.correlations
        if copula is None and correlations.is_for_gaussian:
            copula = "gaussian"
        is_elliptical = copula is not None and takes_correlations(copula)
        has_correlations = correlations.spearman or correlations.is_for_gaussian
        if copula is not None and has_correlations and not is_elliptical:
            flags = (
                "--spearman" if correlations.spearman else "--correlation or --sector-correlation"
            )
            raise InputError(
                f"--copula {copula} takes no correlations; give --copula or {flags}, not both, or "
                "use --copula gaussian or --copula t:DF"
            )
        model = self.load()
        if copula is not None and is_elliptical:
            return model, portfolio_of(model, correlations.table(copula), self.order)
        if correlations.spearman:
            matched = read_spearman(correlations.spearman, model.names, self.order)
            return model, portfolio_of(model, matched)
        return model, portfolio_of(model, copula, self.order)


def _gathered(command: _Command) -> _Command:
    """The command gets a `OneFile` in place of those options."""

    @wraps(command)
    def with_one_file(*arguments: object, **options: Any) -> None:
        file, losses = options.pop("file"), options.pop("losses")
        chosen = {name: options.pop(name) for name in CHOICE_NAMES}
        chosen["amount"] = chosen["amount"] or None
        losses = losses or any(chosen[own] is not None for own in ("period", "periods", "weight"))
        if (events := options.pop("events")) and losses:
            raise InputError(
                "give --events or --losses, not both; periods and weights are for losses"
            )
        destination = Destination.checked(options.pop("style"), options.pop("out"))
        given = OneFile(
            file,
            load_losses if losses else load_events if events else load_book,
            Correlations(*map(options.pop, Correlations._fields)),
            options.pop("order"),
            Choices.checked(losses, **chosen),
            destination,
        )
        command(*arguments, given=given, **options)

    return with_one_file


one_file_options = all_of(
    click.argument("file", type=FILE),
    click.option("--losses", is_flag=True, help="FILE is a history of losses, one risk a column."),
    click.option("--events", is_flag=True, help="FILE is an event loss table, one event a row."),
    table_options,
    click.option("--spearman", type=FILE, help="A file of Spearman correlations to match."),
    click.option("--correlation", type=FILE, help="A file of a Gaussian or t copula's own matrix."),
    click.option(
        "--sector-correlation",
        metavar="NUMBER|FILE",
        help="That of the factors of the book's sectors.",
    ),
    click.option(
        "--nearest", is_flag=True, help="Take the nearest valid matrix, if it is not one."
    ),
    click.option(
        "--order",
        type=int,
        metavar="N",
        help="Copies to pick each risk from; more allow stronger dependence.  "
        "[default: 2, which is FGM; for bernstein, the rows, up to 256]",
    ),
    click.option("--span", type=float, help="Discretize at this step.  [default: automatic]"),
    click.option(
        "--discretization",
        type=click.Choice(DISCRETIZATIONS, False),
        help="With --span.  [default: rounding]",
    ),
    common_options,
    click.option("--threads", type=int, help="[default: all cores]"),
    output_options,
    _gathered,
)
