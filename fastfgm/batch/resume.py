"""Running a table of scenarios into a results file, but for those that are there already."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

from .results_file import ResultsFile
from .scenario_file import Prepared, ScenarioFile
from .work import Outcome, Scenario


class Tally(NamedTuple):
    total: int
    reused: int
    failed: int


def run_scenarios(
    scenarios: ScenarioFile,
    results: ResultsFile,
    levels: int,
    run: Callable[[Iterator[Scenario]], Iterator[list[Outcome]]],
    progress: Callable[[int, int], None],
) -> Tally:
    """`progress` takes the scenarios that are done, and all that there are."""
    names, finished, reused = scenarios.names, 0, 0
    running: dict[int, Prepared] = {}

    def pending() -> Iterator[Scenario]:
        nonlocal reused
        for row, name in enumerate(names):
            prepared = scenarios.prepare(row)
            if results.is_done(name, prepared.inputs, levels):
                reused += 1
                progress(finished + reused, len(names))
            else:
                running[row] = prepared
                yield prepared.scenario

    with results.appending():
        for outcomes in run(pending()):
            for row, lines, _ in outcomes:
                _, inputs, notices = running.pop(row)
                warning = "; ".join(filter(None, [*notices, lines[0].warning]))
                results.add(names[row], (line._replace(warning=warning) for line in lines), inputs)
            results.flush()
            finished += len(outcomes)
            progress(finished + reused, len(names))
    results.finish(names)
    return Tally(len(names), reused, sum(map(results.has_failed, names)))
