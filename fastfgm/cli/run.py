"""`fastfgm run`: one file under one copula."""

from pathlib import Path
from typing import Unpack

import click

from .. import progress
from ..errors import InputError
from ..options import Options
from ..portfolio import portfolio_of
from ..readers.correlations import read_spearman
from ..readers.files import paths_of_reads
from ..reports import terminal
from ..reports.files import write_results
from ..reports.html import page
from ..reports.measures import Run, measures_of, observed_of, shares_of
from ..reports.results import of_run
from .arguments import COPULAS, FILE, OneFile, one_file_options


@click.command()
@click.option(
    "--copula", metavar="COPULA", help=f"{COPULAS}.  [default: a model file's own, or independence]"
)
@click.option("--report", type=FILE, help="Also write a self-contained HTML page here.")
@one_file_options
@click.pass_obj
def run(
    warnings: list[str],
    /,
    given: OneFile,
    copula: str | None,
    levels: tuple[float, ...],
    report: Path | None,
    **options: Unpack[Options],
) -> None:
    """Aggregate FILE: a book with one risk a row (CSV, TSV, xlsx or Parquet), or a TOML model."""
    if copula is not None and given.spearman:
        raise InputError("give --copula or --spearman, not both")
    if report and (report.suffix.lower() not in (".html", ".htm") or not report.parent.is_dir()):
        raise InputError(f"--report must name an .html file in a folder that exists, not {report}")
    with terminal.progress(given.file.name):
        progress.stage("reading")
        with paths_of_reads() as inputs:
            model = given.load()
            if given.spearman:
                matched = read_spearman(given.spearman, model.names, given.order)
                portfolio = portfolio_of(model, matched)
            else:
                portfolio = portfolio_of(model, copula, given.order)
        given.destination.refuse_overwriting(inputs)
        progress.stage("aggregating")
        total = portfolio.aggregate(**options)
        shares, measures = shares_of(total, levels), measures_of(total, levels)
    observed = observed_of(model.history.losses, levels) if model.history else None
    found = Run(given.file.name, model.usage, portfolio, measures, shares, observed)
    try:
        given.destination.send(of_run(found, warnings))
    finally:  # if that file is held open, the report is still wanted
        if report:
            with terminal.progress("writing the report"):
                write_results(report, page(found, total, options, warnings).encode())
