"""`fastfgm change`: why capital moved between two models."""

from dataclasses import replace
from pathlib import Path
from typing import Unpack

import click
import numpy as np

from .. import progress
from ..changes import steps_between
from ..options import Options
from ..readers.files import paths_of_reads
from ..readers.usage import check_same_unit
from ..reports import terminal
from ..reports.changes import Changes, of_changes
from ..reports.files import write_results
from ..reports.html.changes import page_of_changes
from ..results.capital import Measure
from .arguments import (
    DEFAULT_LEVELS,
    FILE,
    OneFile,
    copula_option,
    measure_option,
    one_file_options,
    report_option,
)


@click.command()
@copula_option
@click.option("--new-copula", metavar="COPULA", help="That of NEW, if it is not the same.")
@measure_option
@report_option
@one_file_options
@click.argument("new", type=FILE)
@click.pass_obj
def change(
    warnings: list[str],
    /,
    given: OneFile,
    new: Path,
    copula: str | None,
    new_copula: str | None,
    measure: str,
    report: Path | None,
    levels: tuple[float, ...],
    **options: Unpack[Options],
) -> None:
    """Show why capital moved from the model in FILE to that in NEW, in steps that add up.

    Rows are matched by name. The steps are the rows dropped, each column changed, the rows added
    and the dependence. The options hold for both files.
    """
    levels, checked = levels or DEFAULT_LEVELS, Measure.checked(measure)
    with terminal.progress(new.name):
        progress.stage("reading")
        with paths_of_reads() as inputs:
            old_model, before = given.portfolio(copula)
            new_model, after = replace(given, file=new).portfolio(new_copula or copula)
        check_same_unit(old_model.unit, new_model.unit, ("the old model", "the new one"))
        given.destination.refuse_overwriting(inputs)
        steps = steps_between(before, after, np.array(levels), checked, options)
    title = f"from {given.file.name} under {before.copula!r} to {new.name} under {after.copula!r}"
    found = Changes(title, checked, levels, steps, {"old": old_model.usage, "new": new_model.usage})
    try:
        given.destination.send(of_changes(found, warnings))
    finally:  # If that file is held open, the report is still wanted.
        if report:
            write_results(report, page_of_changes(found, warnings).encode())
