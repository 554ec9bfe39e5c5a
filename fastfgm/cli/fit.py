"""`fastfgm fit`: the families of copulas, fitted to one history."""

from pathlib import Path
from typing import Any

import click

from ..errors import InputError
from ..fitting.comparison import Comparison
from ..readers import cells
from ..readers.choices import CHOICE_NAMES, Choices
from ..readers.files import paths_of_reads
from ..readers.model import load_losses
from ..reports import terminal
from ..reports.files import write_results
from ..reports.fits import of_fits, plot_of_fits
from ..reports.output import Destination
from .arguments import FILE, output_options, table_options

_PLOT_ENDINGS = ".png", ".svg", ".pdf"


@click.command()
@click.argument("file", type=FILE)
@click.option(
    "--family",
    "families",
    multiple=True,
    metavar="FAMILY",
    help="Fit only this; repeat for more.  [default: fgm, gaussian, t, gumbel and both Claytons]",
)
@click.option(
    "--level", default="0.9", metavar="LEVEL", help="Where the joint tail starts.  [default: 0.9]"
)
@click.option("--plot", type=FILE, help="Also draw the joint tails, as PNG, SVG or PDF.")
@click.option("--losses", is_flag=True, hidden=True, expose_value=False)
@table_options
@output_options
@click.pass_obj
def fit(
    warnings: list[str],
    /,
    file: Path,
    families: tuple[str, ...],
    level: str,
    plot: Path | None,
    **options: Any,
) -> None:
    """Compare the families of copulas on FILE, a history of losses with one risk a column."""
    if plot and (plot.suffix.lower() not in _PLOT_ENDINGS or not plot.parent.is_dir()):
        raise InputError(
            f"--plot must name a .png, .svg or .pdf in a folder that exists, not {plot}"
        )
    destination = Destination.checked(options["style"], options["out"])
    chosen = {name: options[name] for name in CHOICE_NAMES} | {"amount": options["amount"] or None}
    with terminal.progress(file.name):
        with paths_of_reads() as inputs:
            model = load_losses(file, Choices.checked(True, **chosen))
        destination.refuse_overwriting(inputs)
        assert model.history is not None
        comparison = Comparison(model.history, [family.strip().lower() for family in families])
        rows = comparison.table(at := cells.number(level, "."))
    destination.send(of_fits(rows, at, model.usage, warnings))
    if plot:
        write_results(plot, plot_of_fits(comparison, plot.suffix.lower()[1:]))
