"""`fastfgm run`: one file under one copula."""

from pathlib import Path
from typing import Unpack

import click

from .. import progress
from ..errors import InputError
from ..options import Options
from ..portfolio import portfolio_of
from ..readers.correlations import read_spearman
from ..reports import terminal
from ..reports.files import write_whole
from ..reports.html import page
from ..reports.measures import measures_of, shares_of
from ..reports.printing import Format, print_run
from .arguments import COPULAS, FILE, load, one_file_options


@click.command()
@click.option(
    "--copula", metavar="COPULA", help=f"{COPULAS}.  [default: a model file's own, or independence]"
)
@one_file_options
@click.option("--report", type=FILE, help="Also write a self-contained HTML page here.")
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
    **options: Unpack[Options],
) -> None:
    """Aggregate FILE: a book with one risk a row (CSV, TSV or xlsx), or a TOML model."""
    if copula is not None and spearman:
        raise InputError("give --copula or --spearman, not both")
    if report and (report.suffix.lower() not in (".html", ".htm") or not report.parent.is_dir()):
        raise InputError(f"--report must name an .html file in a folder that exists, not {report}")
    with terminal.progress(file.name):
        progress.stage("reading")
        model = load(file, losses, columns)
        portfolio = portfolio_of(
            model, read_spearman(spearman, model.names) if spearman else copula
        )
        progress.stage("aggregating")
        total = portfolio.aggregate(**options)
        shares, measures = shares_of(total, levels), measures_of(total, levels)
    title = f"{file.name}: {portfolio.d:,} risks, {portfolio.copula!r}"
    print_run(measures, shares, Format(style), title)
    if report:
        with terminal.progress("writing the report"):
            write_whole(report, page(portfolio, total, levels, file.name, options, warnings))
