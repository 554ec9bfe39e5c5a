"""`fastfgm batch`: a table of scenarios, into a results file that a later run resumes from."""

import sys
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import Unpack

import click

from ..batch.cluster import DEFAULT_WAIT
from ..batch.results_file import locked
from ..batch.resume import run_scenarios
from ..batch.scenario_file import ScenarioFile
from ..batch.work import Work
from ..batch.workers import ExecutorLike, run
from ..errors import InputError
from ..options import Options
from ..reports import terminal
from ..settings import Settings
from .arguments import DEFAULT_LEVELS, FILE, common_options

SOME_FAILED = 3
"""The exit status of a batch with failed scenarios."""

_CONNECT_SECONDS = 10  # a scheduler that is up answers in far less


@click.command()
@click.argument("scenarios", type=FILE)
@click.option("--out", type=FILE, required=True, help="The results, as CSV. A run resumes from it.")
@click.option("--workers", type=click.IntRange(1), help="Local processes.  [default: all cores]")
@click.option("--scheduler", metavar="ADDRESS", help="A Dask scheduler to run on instead.")
@click.option(
    "--wait",
    type=click.FloatRange(0),
    default=DEFAULT_WAIT,
    show_default=True,
    metavar="SECONDS",
    help="How long to wait for a scheduler that has no workers or does not answer.",
)
@common_options
def batch(
    scenarios: Path,
    out: Path,
    workers: int | None,
    scheduler: str | None,
    wait: float,
    levels: tuple[float, ...],
    **options: Unpack[Options],
) -> None:
    """Run SCENARIOS, a table with the columns name, book, copula and span."""
    levels = levels or DEFAULT_LEVELS
    if workers and scheduler:
        raise InputError("give --workers or --scheduler, not both")
    Settings.resolve(options["backend"], None, options["memory_limit"])  # fail once, not in each
    # A run that is resumed may have been ended by a scenario, which must not end this one too.
    isolated = out.exists() and workers is not None and workers > 1
    with ExitStack() as stack:
        files = ScenarioFile(scenarios, levels, options), stack.enter_context(locked(out))
        client = stack.enter_context(_connect(scheduler)) if scheduler else None
        update = stack.enter_context(terminal.progress("scenarios"))
        compute = partial(
            run, Work(levels), executor=client, workers=workers, patience=wait, isolated=isolated
        )
        total, reused, failed = run_scenarios(*files, len(levels), compute, update)
    terminal.say(f"{total} scenarios in {out}: {reused} kept from before, {failed} failed")
    if failed:
        sys.exit(SOME_FAILED)


def _connect(address: str) -> ExecutorLike:
    try:
        from distributed import Client
    except ImportError:
        raise InputError("--scheduler needs Dask; install fastfgm's dask extra") from None
    try:
        return Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"cannot reach a Dask scheduler at {address}: {error}") from None
