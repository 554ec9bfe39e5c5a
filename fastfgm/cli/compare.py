"""`fastfgm compare`: one file under several copulas."""

from collections.abc import Sequence
from typing import Unpack

import click

from ..copulas.base import Copula, order_of
from ..numerics.order_statistics import FGM
from ..options import Options
from ..portfolio import portfolio_of
from ..readers.correlations import read_spearman
from ..readers.dependence import takes_order
from ..readers.files import paths_of_reads
from ..readers.model import Model
from ..reports import terminal
from ..reports.measures import measures_of, observed_of
from ..reports.results import of_comparison
from .arguments import COPULAS, DEFAULT_LEVELS, OneFile, one_file_options


def _copulas(model: Model, texts: Sequence[str], given: OneFile) -> dict[str, Copula]:
    """By label. One of a higher order comes after its own FGM version."""
    texts = ["end", "independence", "epd", *(text.strip().lower() for text in texts)]
    texts += ["factor"] * (model.loadings is not None)
    named = {}
    for text in dict.fromkeys(texts):
        copula = model.copula(text, given.order if takes_order(text) else None)
        if order_of(copula) == FGM:
            named[text] = copula
        else:
            named[f"{text}, order {FGM}"] = model.copula(text, FGM)
            named[f"{text}, order {order_of(copula)}"] = copula
    if model.stated is not None:
        named["model"] = model.copula()
    if given.spearman:
        named["spearman"] = read_spearman(given.spearman, model.names)
        if given.order not in (None, FGM):
            matched = read_spearman(given.spearman, model.names, given.order)
            named[f"spearman, order {given.order}"] = matched
    return named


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
    """Put FILE under END, independence, EPD and any other copulas side by side.

    Each is shown as an FGM copula, and again at --order if it has one.
    """
    levels = levels or DEFAULT_LEVELS
    with terminal.progress("copulas") as update:
        with paths_of_reads() as inputs:
            model = given.load()
            named = _copulas(model, copulas, given)
        given.destination.refuse_overwriting(inputs)
        results = {}
        for name, copula in named.items():
            results[name] = measures_of(portfolio_of(model, copula).aggregate(**options), levels)
            update(len(results), len(named))
    observed = observed_of(model.history, levels) if model.history else None
    given.destination.send(of_comparison(results, model.usage, observed, warnings))
