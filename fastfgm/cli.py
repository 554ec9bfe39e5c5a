"""The `fastfgm` command."""

import atexit
import gc
import math
import os
import platform
import sys
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from importlib import metadata
from pathlib import Path
from typing import Any

import click

from . import __version__, checks, dispatch, progress
from .errors import BackendError, InputError, LimitError, collected_warnings
from .io import cells, terminal
from .io.dependence import read_spearman
from .io.files import write_whole
from .io.load import Model, load_book, load_losses
from .portfolio import Portfolio
from .results.distribution import Distribution
from .results.summary import by_name
from .risks.discretize import METHODS
from .settings import BACKENDS, Settings, size_text

_FILE = click.Path(path_type=Path, readable=False)


def _levels(_context: Any, _option: Any, given: Sequence[str]) -> tuple[float, ...]:
    found = checks.levels([cells.number(text, ".") for text in given], "--level")
    return tuple(dict.fromkeys(found.tolist()))


def _options(*options: Callable[[Any], Any]) -> Callable[[Any], Any]:
    def apply(command: Any) -> Any:
        for option in reversed(options):
            command = option(command)
        return command

    return apply


_COMMON = _options(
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
_ONE_FILE = _options(
    click.argument("file", type=_FILE),
    click.option("--losses", is_flag=True, help="FILE is a history of losses, one risk a column."),
    click.option("--columns", metavar="A,B,C", help="The columns of the history to use."),
    click.option("--spearman", type=_FILE, help="A file of Spearman correlations to match."),
    click.option("--span", type=float, help="Discretize at this step.  [default: automatic]"),
    click.option(
        "--discretization",
        type=click.Choice(METHODS, False),
        help="With --span.  [default: rounding]",
    ),
    _COMMON,
    click.option("--threads", type=int, help="[default: all cores]"),
    click.option(
        "--format", "style", type=click.Choice(["table", "json", "csv"], False), default="table"
    ),
)
_COPULAS = "independence, epd, end, markov:ALPHA or, with --losses, fit[:FAMILY]"


def _load(file: Path, losses: bool, columns: str | None) -> Model:
    if columns is not None and not losses:
        raise InputError("--columns picks from a history of losses; add --losses")
    if not losses:
        return load_book(file)
    return load_losses(file, None if columns is None else [c.strip() for c in columns.split(",")])


def _measures(total: Distribution, levels: Sequence[float]) -> dict[str, Any]:
    rows = zip(
        levels, total.value_at_risk(levels).tolist(), total.tvar(levels).tolist(), strict=True
    )
    return {
        "mean": total.mean(),
        "std": total.std(),
        "diagnostics": total.diagnostics,
        "levels": [
            {"level": level, "value_at_risk": var, "tvar": tvar} for level, var, tvar in rows
        ],
    }


@click.group(context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(__version__, prog_name="fastfgm")
def command() -> None:
    """The sum of dependent risks under an FGM copula: VaR, TVaR and each risk's share."""


@command.command()
@click.option(
    "--copula",
    metavar="COPULA",
    help=f"{_COPULAS}.  [default: a model file's own, or independence]",
)
@_ONE_FILE
@click.option("--report", type=_FILE, help="Also write a self-contained HTML page here.")
@click.pass_obj
def run(
    warnings: list[str],
    /,
    file: Path,
    copula: str | None,
    losses: bool,
    columns: str | None,
    spearman: Path | None,
    levels: tuple[float, ...],
    style: str,
    report: Path | None,
    **options: Any,
) -> None:
    """Aggregate FILE: a book with one risk a row (CSV, TSV or xlsx), or a TOML model."""
    if copula is not None and spearman:
        raise InputError("give --copula or --spearman, not both")
    if report and (report.suffix.lower() not in (".html", ".htm") or not report.parent.is_dir()):
        raise InputError(f"--report must name an .html file in a folder that exists, not {report}")
    with terminal.progress(file.name):
        progress.stage("reading")
        model = _load(file, losses, columns)
        portfolio = Portfolio._from_model(
            model, read_spearman(spearman, model.book.names) if spearman else copula
        )
        progress.stage("aggregating")
        total = portfolio.aggregate(**options)
        names, shares = by_name(total.names, total.tvar_allocation(levels))
        result = _measures(total, levels)
        for own, row in zip(result["levels"], shares.tolist(), strict=True):
            own["allocation"] = dict(zip(names, row, strict=True))
    terminal.print_run(result, style, f"{file.name}: {portfolio.d:,} risks, {portfolio.copula!r}")
    if report:
        from .io import report as page

        with terminal.progress("writing the report"):
            write_whole(report, page.report(portfolio, total, levels, file.name, options, warnings))


@command.command()
@click.option(
    "--copula",
    "copulas",
    multiple=True,
    metavar="COPULA",
    help=f"Also compare this: {_COPULAS}. Repeat for more.",
)
@_ONE_FILE
def compare(
    file: Path,
    copulas: tuple[str, ...],
    losses: bool,
    columns: str | None,
    spearman: Path | None,
    levels: tuple[float, ...],
    style: str,
    **options: Any,
) -> None:
    """Put FILE under END, independence, EPD and any other copulas side by side."""
    with terminal.progress("copulas") as update:
        model = _load(file, losses, columns)
        texts = ["end", "independence", "epd", *(text.strip().lower() for text in copulas)]
        named = {text: model.copula(text) for text in dict.fromkeys(texts)}
        named |= {"model": model.copula()} if model.stated is not None else {}
        named |= {"spearman": read_spearman(spearman, model.book.names)} if spearman else {}
        portfolio, results = Portfolio._from_model(model, "independence"), []
        for name, copula in named.items():
            total = portfolio.with_copula(copula).aggregate(**options)
            results.append({"copula": name, **_measures(total, levels)})
            update(len(results), len(named))
    for result in results:
        for own, base in zip(result["levels"], results[1]["levels"], strict=True):
            for key in ("value_at_risk", "tvar"):
                own[f"{key}_effect"] = own[key] / base[key] - 1 if base[key] else math.nan
    terminal.print_comparison(results, style)


@command.command()
@click.argument("scenarios", type=_FILE)
@click.option(
    "--out", type=_FILE, required=True, help="The results, as CSV. A run resumes from it."
)
@click.option("--workers", type=click.IntRange(1), help="Local processes.  [default: all cores]")
@click.option("--scheduler", metavar="ADDRESS", help="A Dask scheduler to run on instead.")
@_COMMON
def batch(
    scenarios: Path,
    out: Path,
    workers: int | None,
    scheduler: str | None,
    levels: tuple[float, ...],
    **options: Any,
) -> None:
    """Run SCENARIOS, a table with the columns name, book, copula and span."""
    from .io.scenarios import run_scenarios

    if workers and scheduler:
        raise InputError("give --workers or --scheduler, not both")
    Settings.resolve(options["backend"], None, options["memory_limit"])
    with ExitStack() as stack:
        client = stack.enter_context(_connect(scheduler)) if scheduler else None
        update = stack.enter_context(terminal.progress("scenarios"))
        tally = run_scenarios(scenarios, out, levels, options, client, workers, update)
    terminal.say(
        f"{tally.total} scenarios in {out}: {tally.reused} kept from before, {tally.failed} failed"
    )
    if tally.failed:
        sys.exit(3)


def _connect(address: str) -> Any:
    try:
        from distributed import Client
    except ImportError:
        raise InputError("--scheduler needs Dask; install fastfgm's dask extra") from None
    try:
        return Client(address, timeout=10, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"cannot reach a Dask scheduler at {address}: {error}") from None


@command.command()
def info() -> None:
    """List versions, threads and devices."""
    from fastfgm_kernels.cuda import Unavailable, devices

    settings = Settings.resolve()
    print(
        f"fastfgm {__version__}, Python {platform.python_version()}, "
        f"{platform.system()} {platform.machine()}"
    )
    print(", ".join(f"{name} {metadata.version(name)}" for name in ("numpy", "scipy", "numba")))
    print(f"threads: {settings.threads}\nmemory limit: {size_text(settings.memory_limit)}")
    print(f"back end: {settings.backend}; auto takes a GPU from {dispatch.gpu_threshold():g} cells")
    try:
        print(*(f"GPU: {device}" for device in devices()), sep="\n")
    except Unavailable as missing:
        print(f"GPU: none ({missing})")


def main(arguments: Sequence[str] | None = None) -> int:
    """Exit status 1 is for bad input, 2 for bad usage, and 3 for a batch with failed scenarios."""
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
            command.main(arguments, "fastfgm", standalone_mode=False, obj=warnings)
            sys.stdout.flush()
    except click.exceptions.NoArgsIsHelpError as error:
        error.show()
        return 2
    except click.ClickException as error:
        terminal.say(f"error: {error.format_message()}")
        return 2
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    except (InputError, LimitError, BackendError, OSError, MemoryError) as error:
        terminal.say(f"error: {error or 'out of memory; lower --memory-limit'}")
        return 1
    except (click.Abort, KeyboardInterrupt):
        terminal.say("stopped")
        return 130
    except SystemExit as stop:
        return int(stop.code or 0)
    return 0
