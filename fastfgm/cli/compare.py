"""`fastfgm compare`: one file under several copulas."""

from pathlib import Path
from typing import Unpack

import click

from ..options import Options
from ..portfolio import portfolio_of
from ..readers.correlations import read_spearman
from ..reports import terminal
from ..reports.measures import measures_of
from ..reports.printing import Format, print_comparison
from .arguments import COPULAS, load, one_file_options


@click.command()
@click.option(
    "--copula",
    "copulas",
    multiple=True,
    metavar="COPULA",
    help=f"Also compare this: {COPULAS}. Repeat for more.",
)
@one_file_options
def compare(
    file: Path,
    copulas: tuple[str, ...],
    losses: bool,
    columns: str | None,
    spearman: Path | None,
    levels: tuple[float, ...],
    style: str,
    **options: Unpack[Options],
) -> None:
    """Put FILE under END, independence, EPD and any other copulas side by side."""
    with terminal.progress("copulas") as update:
        model = load(file, losses, columns)
        texts = ["end", "independence", "epd", *(text.strip().lower() for text in copulas)]
        named = {text: model.copula(text) for text in dict.fromkeys(texts)}
        if model.stated is not None:
            named["model"] = model.copula()
        if spearman:
            named["spearman"] = read_spearman(spearman, model.names)
        results = {}
        for name, copula in named.items():
            results[name] = measures_of(portfolio_of(model, copula).aggregate(**options), levels)
            update(len(results), len(named))
    print_comparison(results, Format(style))
