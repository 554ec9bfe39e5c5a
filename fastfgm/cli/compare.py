"""`fastfgm compare`: one file under several copulas."""

from typing import Unpack

import click

from ..options import Options
from ..portfolio import portfolio_of
from ..readers.correlations import read_spearman
from ..readers.files import paths_of_reads
from ..reports import terminal
from ..reports.measures import measures_of, observed_of
from ..reports.results import of_comparison
from .arguments import COPULAS, OneFile, one_file_options


@click.command()
@click.option(
    "--copula",
    "copulas",
    multiple=True,
    metavar="COPULA",
    help=f"Also compare this: {COPULAS}. Repeat for more.",
)
@one_file_options
@click.pass_obj
def compare(
    warnings: list[str],
    /,
    given: OneFile,
    copulas: tuple[str, ...],
    levels: tuple[float, ...],
    **options: Unpack[Options],
) -> None:
    """Put FILE under END, independence, EPD and any other copulas side by side."""
    with terminal.progress("copulas") as update:
        with paths_of_reads() as inputs:
            model = given.load()
            texts = ["end", "independence", "epd", *(text.strip().lower() for text in copulas)]
            named = {text: model.copula(text) for text in dict.fromkeys(texts)}
            if model.stated is not None:
                named["model"] = model.copula()
            if given.spearman:
                named["spearman"] = read_spearman(given.spearman, model.names)
        given.destination.refuse_overwriting(inputs)
        results = {}
        for name, copula in named.items():
            results[name] = measures_of(portfolio_of(model, copula).aggregate(**options), levels)
            update(len(results), len(named))
    observed = observed_of(model.history.losses, levels) if model.history else None
    given.destination.send(of_comparison(results, model.usage, observed, warnings))
