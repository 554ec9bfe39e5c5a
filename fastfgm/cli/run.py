"""`fastfgm run`: one file under one copula."""

from pathlib import Path
from typing import Unpack

import click

from .. import progress
from ..errors import InputError
from ..options import Options
from ..portfolio import portfolio_of
from ..readers.correlations import read_spearman
from ..readers.dependence import takes_correlations
from ..readers.files import paths_of_reads
from ..readers.stop_loss import read_stop_loss
from ..reports import terminal
from ..reports.files import write_results
from ..reports.html import page
from ..reports.measures import Run, measures_of, observed_of, occurrence_of, shares_of
from ..reports.results import of_run
from ..reports.stop_loss import sides_of
from .arguments import COPULAS, DEFAULT_LEVELS, FILE, OneFile, one_file_options

_CURVE_LEVELS = 0.9, 0.99, 0.995, 0.999  # 10, 100, 200 and 1,000 years: an event table's curves


@click.command()
@click.option(
    "--copula", metavar="COPULA", help=f"{COPULAS}.  [default: a model file's own, or independence]"
)
@click.option("--report", type=FILE, help="Also write a self-contained HTML page here.")
@click.option(
    "--stop-loss",
    metavar="TERMS",
    help='Also show the total ceded to a treaty such as "2m xs 3m", and net of it.',
)
@one_file_options
@click.pass_obj
def run(
    warnings: list[str],
    /,
    given: OneFile,
    copula: str | None,
    levels: tuple[float, ...],
    report: Path | None,
    stop_loss: str | None,
    **options: Unpack[Options],
) -> None:
    """Aggregate FILE: a book with one risk a row (CSV, TSV, xlsx or Parquet), or a TOML model."""
    correlations = given.correlations
    if copula is None and correlations.is_for_gaussian:
        copula = "gaussian"
    has_correlations = correlations.spearman or correlations.is_for_gaussian
    is_elliptical = copula is not None and takes_correlations(copula)
    if copula is not None and has_correlations and not is_elliptical:
        flags = "--spearman" if correlations.spearman else "--correlation or --sector-correlation"
        raise InputError(
            f"--copula {copula} takes no correlations; give --copula or {flags}, not both, or "
            "use --copula gaussian or --copula t:DF"
        )
    if report and (report.suffix.lower() not in (".html", ".htm") or not report.parent.is_dir()):
        raise InputError(f"--report must name an .html file in a folder that exists, not {report}")
    terms = None if stop_loss is None else read_stop_loss(stop_loss)
    with terminal.progress(given.file.name):
        progress.stage("reading")
        with paths_of_reads() as inputs:
            model = given.load()
            if copula is not None and is_elliptical:
                portfolio = portfolio_of(model, correlations.table(copula), given.order)
            elif correlations.spearman:
                matched = read_spearman(correlations.spearman, model.names, given.order)
                portfolio = portfolio_of(model, matched)
            else:
                portfolio = portfolio_of(model, copula, given.order)
        given.destination.refuse_overwriting(inputs)
        progress.stage("aggregating")
        levels = levels or (_CURVE_LEVELS if model.events else DEFAULT_LEVELS)
        total = portfolio.aggregate(**options)
        shares, measures = shares_of(total, levels), measures_of(total, levels)
        treaty = terms and sides_of(total, measures, terms)
        occurrence = occurrence_of(model.events, levels) if model.events else None
    observed = observed_of(model.history, levels) if model.history else None
    found = Run(
        given.file.name, model.usage, portfolio, measures, shares, observed, treaty, occurrence
    )
    try:
        given.destination.send(of_run(found, warnings))
    finally:  # if that file is held open, the report is still wanted
        if report:
            with terminal.progress("writing the report"):
                write_results(report, page(found, total, options, warnings).encode())
