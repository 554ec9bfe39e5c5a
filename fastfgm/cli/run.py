"""`fastfgm run`: one file under one copula."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any, cast

import click

from .. import progress
from ..errors import InputError, InputWarning, warn
from ..options import Options
from ..programmes import under_cover
from ..readers.files import digests_of_reads, paths_of_reads
from ..readers.model import Model
from ..reports import terminal
from ..reports.capital import CapitalReport
from ..reports.files import write_results
from ..reports.html.page import page
from ..reports.measures import measures_of, observed_of, occurrence_of, shares_of
from ..reports.provenance import Heading, Provenance
from ..reports.run import Run, of_run
from ..reports.treaties import NamedLayer
from ..reports.what_ifs import IncrementalReport, SensitivityReport
from ..results.capital import Measure
from ..results.distribution import Distribution, law_of, members_of
from ..risks.compound import compound_of
from ..risks.excess_of_loss import Tower
from ..risks.reinsured import layer_figures
from .arguments import (
    DEFAULT_LEVELS,
    MEASURE,
    OneFile,
    copula_option,
    one_file_options,
    report_option,
)
from .covers import Covers, cover_options, per_event_sides, stop_loss_sides

_CURVE_LEVELS = 0.9, 0.99, 0.995, 0.999  # 10, 100, 200 and 1,000 years: an event table's curves
_TYPED = "fastfgm.arguments"


class _Recorded(click.Command):
    """It keeps its arguments as they were typed, for the report."""

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        ctx.meta[_TYPED] = [self.name, *args]
        return super().parse_args(ctx, args)


def _layers(model: Model, tower: Tower | None) -> list[NamedLayer]:
    towers = [(name, compound_of(gross), stated) for name, gross, stated in model.treaties]
    if tower and model.events:
        towers.append(("all events", model.events.whole(), tower))
    return [(name, layer_figures(gross, cover)) for name, gross, x in towers for cover in x.covers]


def _shown_path(path: Path) -> str:
    """From the working folder if it lies within that, so that a report can be passed on."""
    whole = path.absolute()
    return (whole.relative_to(Path.cwd()) if whole.is_relative_to(Path.cwd()) else path).as_posix()


def _used_options(
    total: Distribution, levels: Sequence[float], options: Options
) -> dict[str, object]:
    diagnostics = total.diagnostics
    return {
        "levels": ", ".join(map(str, levels)),
        "rtol": f"{law_of(total).rtol:g}",
        "effort": f"{options['effort']:g}",
        "span": options["span"],
        "discretization": diagnostics["discretization"],
    }


@click.command(cls=_Recorded)
@copula_option
@click.option(
    "--capital", type=MEASURE, help="Also show this measure less the mean, by risk and segment."
)
@click.option("--sensitivities", is_flag=True, help="Also show the derivative by each input.")
@click.option(
    "--incremental", is_flag=True, help="Also show the change from dropping each risk and segment."
)
@click.option(
    "--measure", type=MEASURE, help="What those two are of.  [default: that of --capital, or tvar]"
)
@cover_options
@report_option
@click.option("--title", metavar="TEXT", help="The title of the report and the workbook.")
@click.option("--currency", metavar="TEXT", help='What their amounts are in, such as "EUR m".')
@click.option("--date", metavar="TEXT", help="Their date, such as that of the valuation.")
@one_file_options
@click.pass_context
def run(
    context: click.Context,
    /,
    given: OneFile,
    copula: str | None,
    capital: str | None,
    sensitivities: bool,
    incremental: bool,
    measure: str | None,
    levels: tuple[float, ...],
    report: Path | None,
    **others: Any,
) -> None:
    """Aggregate FILE: a book with one risk a row (CSV, TSV, xlsx or Parquet), or a TOML model."""
    if measure and not (sensitivities or incremental):
        raise InputError("--measure is for --sensitivities or --incremental; or use --capital")
    heading, covers = Heading(*map(others.pop, Heading._fields)), Covers.taken_from(others)
    options, by, warnings = cast(Options, others), given.choices.labels, context.obj
    tower = Tower.of(covers.per_event) if covers.per_event else None
    of_what_ifs = Measure.checked(measure or capital or "tvar")
    capital = capital or ("tvar" if by else None)

    def capital_of(total: Distribution) -> CapitalReport | None:
        if capital is None:
            return None
        if by and not members_of(total).labels:
            cause = "the net of aggregate terms is one risk, so only the gross has segments"
            warn(cause, InputWarning)
        return CapitalReport(total, levels, capital, by if members_of(total).labels else ())

    with terminal.progress(given.file.name):
        progress.stage("reading")
        with paths_of_reads() as inputs, digests_of_reads() as digests:
            model, gross = given.portfolio(copula)
        given.destination.refuse_overwriting(inputs)
        progress.stage("aggregating")
        levels = levels or (_CURVE_LEVELS if model.events else DEFAULT_LEVELS)
        portfolio = under_cover(gross, tower, is_net=True) if tower else gross
        total = portfolio.aggregate(**options)
        shares, measures = shares_of(total, levels), measures_of(total, levels)
        files = dict(zip(map(_shown_path, inputs), digests, strict=True))
        used = _used_options(total, levels, options)
        found = Run(
            given.file.name,
            model.usage,
            Provenance(heading, context.meta[_TYPED], used, files),
            portfolio,
            measures,
            shares,
            observed_of(model.history, levels) if model.history else None,
            occurrence_of(model, levels),
            capital_of(total),
            covers.stop_loss and stop_loss_sides(total, covers.stop_loss, levels, capital_of),
            tower and per_event_sides(gross, total, covers.per_event, levels, capital_of, options),
            _layers(model, tower),
            SensitivityReport(total, levels, of_what_ifs) if sensitivities else None,
            IncrementalReport(total, levels, of_what_ifs, by) if incremental else None,
        )
    try:
        given.destination.send(of_run(found, warnings))
    finally:  # if that file is held open, the report is still wanted
        if report:
            with terminal.progress("writing the report"):
                write_results(report, page(found, total, options, warnings).encode())
