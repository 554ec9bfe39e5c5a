"""The files of `fastfgm batch`: a table of scenarios in, and results out that can be resumed."""

import csv
import hashlib
import io
import math
import os
from collections.abc import Callable, Iterator, Mapping
from functools import lru_cache
from pathlib import Path
from typing import Any, NamedTuple

from .. import __version__, batch, checks
from ..errors import InputError, LimitError, collected_warnings
from ..portfolio import Portfolio
from . import cells
from .files import digests_of_reads, spreadsheet_text, write_whole
from .load import Model, load_book
from .table import Table, read_table

HEADER = [*batch.COLUMNS, "inputs"]
_COLUMNS = ("name", "book", "copula", "span", "notes")
_ERROR = HEADER.index("error")


class Tally(NamedTuple):
    total: int
    reused: int
    failed: int


def _read_scenarios(path: Path) -> tuple[Table, dict[str, Any]]:
    rows = read_table(path, text_rows=True)
    columns: dict[str, Any] = {}
    for header, column in zip(rows.header, rows.columns, strict=True):
        name = {"bookfile": "book", "file": "book"}.get(cells.key(header), cells.key(header))
        if name not in _COLUMNS or name in columns:
            cause = (
                "it appears twice"
                if name in columns
                else f"unknown column; {checks.suggest(name, _COLUMNS)}"
            )
            raise rows.error(None, header, cause)
        columns[name] = column
    for name in _COLUMNS[:2]:
        if name not in columns:
            raise rows.error(None, name, "a table of scenarios needs this column")
    rows.labels = {k for k, name in enumerate(columns) if name != "span"}
    columns["name"], seen = [cells.text_of(cell) for cell in columns["name"]], set()
    for row, name in enumerate(map(spreadsheet_text, columns["name"])):
        if not name or name in seen:
            raise rows.error(row, "name", "each scenario needs a name of its own")
        seen.add(name)
    return rows, columns


def _lines(rows: list[list[Any]]) -> str:
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(rows)
    return text.getvalue()


def _earlier(path: Path) -> dict[str, list[list[str]]]:
    """The whole rows of an earlier run, by scenario. A kill can have cut the last line short."""
    if not path.exists() or (path.is_file() and not path.stat().st_size):
        return {}
    try:
        lines = path.read_bytes().decode("utf-8-sig", "replace").split("\n")[:-1]
        rows = [next(csv.reader([line]), []) for line in lines]
    except (OSError, csv.Error) as error:
        raise InputError(f"cannot read {path}: {error}") from None
    if rows[:1] != [HEADER]:
        raise InputError(
            f"{path.name} holds no batch results, and would be lost; choose another --out"
        )
    found: dict[str, list[list[str]]] = {}
    for row in rows[1:]:
        if len(row) == len(HEADER):
            own = found.setdefault(row[0], [])
            if own and (own[-1][-1] != row[-1] or row[1] in [r[1] for r in own]):
                own.clear()  # the scenario was run again
            own.append(row)
    return found


def run_scenarios(
    path: Path,
    out: Path,
    levels: tuple[float, ...],
    options: Mapping[str, Any],
    executor: Any,
    workers: int | None,
    progress: Callable[[int, int], None],
) -> Tally:
    """Files are read here, and portfolios are sent, so workers need none of them."""
    table, columns = _read_scenarios(path)
    names = [spreadsheet_text(name) for name in columns["name"]]
    results, finished, reused = _earlier(out), 0, 0
    write_whole(out, _lines([HEADER, *(row for rows in results.values() for row in rows)]))

    @lru_cache(maxsize=4)
    def opened(book: str) -> tuple[Model, Portfolio, list[str], list[str]]:
        with digests_of_reads() as digests, collected_warnings() as notices:
            model = load_book(path.parent / book.replace("\\", "/"))
        return model, Portfolio._from_model(model, "independence"), digests, notices

    def scenario(row: int) -> batch.Scenario:
        book, copula, span = (
            columns[name][row] if name in columns else "" for name in _COLUMNS[1:4]
        )
        copula = None if cells.is_blank(copula) else cells.text_of(copula)
        try:
            if cells.is_blank(book):
                raise InputError("the book file is not named")
            span = None if cells.is_blank(span) else table.parse(span)
            model, portfolio, digests, notices = opened(cells.text_of(book))
            with digests_of_reads() as more, collected_warnings() as warnings:
                portfolio = portfolio.with_copula(model.copula(copula))
        except (InputError, LimitError) as error:
            return batch.Scenario((row, "", []), table.error(row, None, error), {})
        inputs = repr((__version__, digests, more, copula, span, levels, options["rtol"]))
        inputs += "" if options["effort"] == 1 else f" at effort {options['effort']}"
        key = row, "1-" + hashlib.sha256(inputs.encode()).hexdigest()[:24], notices + warnings
        return batch.Scenario(key, portfolio, {**options, "span": span})

    def pending() -> Iterator[batch.Scenario]:
        nonlocal reused
        for row, name in enumerate(names):
            own, rows = scenario(row), results.get(name, [])
            if len(rows) == len(levels) and all(
                r[-1] == own.key[1] and not r[_ERROR] for r in rows
            ):
                reused += 1
                progress(finished + reused, len(names))
            else:
                yield own

    def cell(value: Any) -> str:
        if isinstance(value, str):
            return spreadsheet_text(value)
        return "" if math.isnan(value) else repr(float(value))

    with out.open("a", encoding="utf-8", newline="") as file:
        for outcomes in batch.run(batch.Work(levels), pending(), executor, workers):
            for (row, digest, notices), rows in outcomes:
                warning = "; ".join(filter(None, [*notices, rows[0][-1]]))
                results[names[row]] = [
                    [names[row], *map(cell, [*own[:-1], warning]), digest] for own in rows
                ]
                file.write(_lines(results[names[row]]))
            file.flush()
            finished += len(outcomes)
            progress(finished + reused, len(names))
        os.fsync(file.fileno())
    ordered = dict.fromkeys([*names, *results])  # rows of scenarios no longer listed are kept
    write_whole(out, _lines([HEADER, *(row for name in ordered for row in results[name])]))
    return Tally(len(names), reused, sum(bool(results[name][0][_ERROR]) for name in names))
