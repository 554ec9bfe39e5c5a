"""`fastfgm quote`: what each of some new risks would add to one book's capital."""

from pathlib import Path
from typing import Unpack

import click

from .. import progress
from ..options import Options
from ..readers.candidates import candidates_in, load_candidates
from ..readers.files import paths_of_reads
from ..reports import terminal
from ..reports.quotes import Quotes, of_quotes
from ..results.capital import Measure
from .arguments import (
    DEFAULT_LEVELS,
    FILE,
    OneFile,
    copula_option,
    measure_option,
    one_file_options,
)


@click.command()
@copula_option
@measure_option
@one_file_options
@click.argument("candidates", type=FILE)
@click.pass_obj
def quote(
    warnings: list[str],
    /,
    given: OneFile,
    candidates: Path,
    copula: str | None,
    measure: str,
    levels: tuple[float, ...],
    **options: Unpack[Options],
) -> None:
    """Show the rise in FILE's TVaR or VaR if each row of CANDIDATES alone joins it.

    CANDIDATES is a book. A row joins a Markov chain at its end, and a copula of loadings by its own
    loading and sector. --map, --set, --unit and --ignore hold for its headings too.
    """
    with terminal.progress(given.file.name):
        progress.stage("reading")
        with paths_of_reads() as inputs:
            model, portfolio = given.portfolio(copula)
            offered = load_candidates(candidates, given.choices)
        risks = candidates_in(offered, model.unit)
        given.destination.refuse_overwriting(inputs)
        progress.stage("aggregating")
        total, levels = portfolio.aggregate(**options), levels or DEFAULT_LEVELS
        found = Quotes.of(total, risks, levels, Measure.checked(measure))
    given.destination.send(of_quotes(found, model.usage, offered.usage, warnings))
