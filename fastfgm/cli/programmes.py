"""`fastfgm programmes`: one file under several reinsurance programmes."""

from pathlib import Path
from typing import Unpack

import click
import numpy as np

from ..options import Options, sum_options
from ..programmes import compare
from ..readers.files import paths_of_reads
from ..readers.programmes import read_programmes
from ..reports import terminal
from ..reports.programmes import of_programmes
from ..results.capital import Measure
from .arguments import DEFAULT_LEVELS, FILE, MEASURE, OneFile, copula_option, one_file_options


@click.command()
@copula_option
@click.option("--capital", type=MEASURE, default="tvar", show_default=True, help="Less the mean.")
@one_file_options
@click.argument("terms", type=FILE)
@click.pass_obj
def programmes(
    warnings: list[str],
    /,
    given: OneFile,
    terms: Path,
    copula: str | None,
    capital: str,
    levels: tuple[float, ...],
    **options: Unpack[Options],
) -> None:
    """Show the cost, net capital and capital saved of each programme in TERMS, on FILE.

    TERMS has one layer a row, with the columns programme, risk, limit and deductible. It may also
    have share, reinstatements, reinstatement_premium, aggregate_deductible and premium. Without a
    risk, a layer is on each event of an event loss table.
    """
    levels, measure = levels or DEFAULT_LEVELS, Measure.checked(capital)
    with terminal.progress(given.file.name):
        with paths_of_reads() as inputs:
            model, portfolio = given.portfolio(copula)
            offers = read_programmes(terms, portfolio.names)
        given.destination.refuse_overwriting(inputs)
        found = compare(portfolio, *offers, np.array(levels), measure, sum_options(**options))
    given.destination.send(of_programmes(found, levels, measure, model.usage, warnings))
