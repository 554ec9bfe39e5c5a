"""What the command line prints."""

import csv
import json
import math
import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np

from ..progress import watched
from ..results.summary import amount
from .files import plain, spreadsheet_text

_MOST_SHARES = 15


def say(message: object) -> None:
    print(f"fastfgm: {plain(message)}", file=sys.stderr, flush=True)


@contextmanager
def progress(label: str) -> Iterator[Callable[[int, int], None]]:
    """A moving display on a terminal, and nothing elsewhere. Yields update(done, total).

    A second line shows the stage that the computation is at.
    """
    if not sys.stderr.isatty():
        yield lambda done, total: None
        return
    from rich import progress as shown
    from rich.console import Console

    description = shown.TextColumn("{task.description}", markup=False)
    columns = shown.SpinnerColumn(), description, shown.BarColumn(), shown.TaskProgressColumn()
    with shown.Progress(
        *columns, shown.TimeElapsedColumn(), console=Console(stderr=True), transient=True
    ) as bar:
        whole = bar.add_task(plain(label), total=None)
        stage = bar.add_task("", visible=False)

        def show_stage(name: str, done: int, total: int | None) -> None:
            nonlocal stage
            if done:
                bar.update(stage, completed=done)
            else:  # a task's total cannot be made unknown again, so each stage has its own
                bar.remove_task(stage)
                stage = bar.add_task(name, total=total, visible=False)
                bar.update(stage, visible=True)

        with watched(show_stage):
            yield lambda done, total: bar.update(whole, completed=done, total=total)


@contextmanager
def compile_notice() -> Iterator[None]:
    from numba.core import event

    class Listener(event.Listener):  # type: ignore[misc]
        told = False

        def on_start(self, _: Any) -> None:
            if not self.told:
                self.told = True
                say("compiling kernels for this machine; later runs reuse them")

        def on_end(self, _: Any) -> None:
            pass

    with event.install_listener("numba:compile", Listener()):
        yield


def print_json(result: Any) -> None:
    """JSON has no infinity, so it is written as the text "inf". An undefined value is null."""

    def clean(value: Any) -> Any:
        if isinstance(value, dict):
            return {str(key): clean(own) for key, own in value.items()}
        if isinstance(value, list):
            return [clean(own) for own in value]
        if isinstance(value, float) and not math.isfinite(value):
            return None if math.isnan(value) else str(value)
        return value

    print(json.dumps(clean(result), indent=2))


def print_csv(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    lines = (
        [spreadsheet_text(c) if isinstance(c, str) else c for c in row] for row in [header, *rows]
    )
    csv.writer(sys.stdout, lineterminator="\n").writerows(lines)


def print_table(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """Plain columns. No markup is read and no figure is cut short, however narrow the terminal."""
    from rich.cells import cell_len

    lines = [
        [amount(c) if isinstance(c, float) else plain(c) for c in row] for row in [header, *rows]
    ]
    widths = [max(map(cell_len, column)) for column in zip(*lines, strict=True)]
    print()
    for line in lines:
        pads = [" " * (width - cell_len(text)) for text, width in zip(line, widths, strict=True)]
        print("   ".join([line[0] + pads[0], *map(str.__add__, pads[1:], line[1:])]))


def _method(diagnostics: dict[str, Any]) -> str:
    parts = [f"method {diagnostics['method']}"]
    parts += [f"span {diagnostics['span']:.6g}"] if diagnostics["span"] else []
    parts += [f"{diagnostics['discretization']} discretization"] * bool(
        diagnostics["discretization"]
    )
    error = f"estimated relative error {diagnostics['error_estimate']:.1g}"
    error += " (apart from discretization)" * bool(diagnostics["discretization"])
    return ", ".join([*parts, f"back end {diagnostics['backend']}", error])


def print_run(result: dict[str, Any], style: str, title: str) -> None:
    levels, keys = result["levels"], ["level", "value_at_risk", "tvar"]
    names = list(levels[0]["allocation"])
    if style == "json":
        print_json(result)
    elif style == "csv":
        common = [result["mean"], result["std"], result["diagnostics"]["error_estimate"]]
        print_csv(
            [*keys, "mean", "std", "error_estimate", *(f"share:{name}" for name in names)],
            ([*(own[key] for key in keys), *common, *own["allocation"].values()] for own in levels),
        )
    else:
        print(
            f"{plain(title)}\n"
            f"mean {amount(result['mean'])}, standard deviation {amount(result['std'])}"
        )
        print_table(
            ["level", "VaR", "TVaR"],
            ([str(own["level"]), own["value_at_risk"], own["tvar"]] for own in levels),
        )
        shares = np.array([list(own["allocation"].values()) for own in levels]).T
        order = (
            np.argsort(-shares[:, -1], kind="stable")
            if len(names) > _MOST_SHARES
            else np.arange(len(names))
        )
        rows = [[names[k], *shares[k]] for k in order[:_MOST_SHARES]]
        if len(names) > _MOST_SHARES:
            rows.append(
                [
                    f"({len(names) - _MOST_SHARES:,} others)",
                    *shares[order[_MOST_SHARES:]].sum(axis=0),
                ]
            )
        print_table(["share of TVaR", *(str(own["level"]) for own in levels)], rows)
        print(f"\n{_method(result['diagnostics'])}")


def print_comparison(results: list[dict[str, Any]], style: str) -> None:
    keys = ["level", "value_at_risk", "tvar", "value_at_risk_effect", "tvar_effect"]
    lines = [(result, own) for result in results for own in result["levels"]]
    if style == "json":
        print_json({"copulas": results})
    elif style == "csv":
        print_csv(
            ["copula", *keys, "mean", "std", "error_estimate"],
            (
                [
                    r["copula"],
                    *(own[key] for key in keys),
                    r["mean"],
                    r["std"],
                    r["diagnostics"]["error_estimate"],
                ]
                for r, own in lines
            ),
        )
    else:
        print(f"mean {amount(results[0]['mean'])}; effects are relative to independence")
        print_table(
            ["copula", "level", "std", "VaR", "TVaR", "effect on VaR", "effect on TVaR"],
            (
                [r["copula"], str(own["level"]), r["std"], own["value_at_risk"], own["tvar"]]
                + ["n/a" if math.isnan(own[key]) else f"{own[key]:+.2%}" for key in keys[3:]]
                for r, own in sorted(lines, key=lambda line: line[1]["level"])
            ),
        )
        worst = max((r["diagnostics"] for r in results), key=lambda own: own["error_estimate"])
        print(f"\n{_method(worst)}")
