"""The results of `fastfgm batch`: a CSV file that is added to as scenarios finish."""

import csv
import math
import os
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

from ..errors import InputError
from ..reports.files import csv_bytes, csv_text, write_results, write_whole
from ..reports.text import spreadsheet_text
from .work import Line

FORMAT_VERSION = 1
"""It leads each row's `inputs`."""


class _Row(NamedTuple):
    """One line of the file, as text."""

    name: str
    level: str
    value_at_risk: str
    tvar: str
    mean: str
    std: str
    error_estimate: str
    error: str
    warning: str
    inputs: str


def _cell(value: object) -> str:
    if not isinstance(value, float):
        return spreadsheet_text(value)
    return "" if math.isnan(value) else repr(float(value))


def _read(path: Path) -> dict[str, list[_Row]]:
    """The whole rows of an earlier run, by scenario. A kill can have cut the last line short."""
    if not path.exists() or (path.is_file() and not path.stat().st_size):
        return {}
    try:
        lines = path.read_bytes().decode("utf-8-sig", "replace").split("\n")[:-1]
        rows = [next(csv.reader([line]), []) for line in lines]
    except (OSError, csv.Error) as error:
        raise InputError(f"cannot read {path}: {error}") from None
    if rows[:1] != [list(_Row._fields)]:
        raise InputError(
            f"{path.name} holds no batch results, and would be lost; choose another --out"
        )
    found: dict[str, list[_Row]] = {}
    for row in (_Row(*cells) for cells in rows[1:] if len(cells) == len(_Row._fields)):
        earlier = found.setdefault(row.name, [])
        if any(own.inputs != row.inputs or own.level == row.level for own in earlier):
            earlier.clear()  # the scenario was run again
        earlier.append(row)
    return found


@contextmanager
def locked(path: Path) -> Iterator["ResultsFile"]:
    """The file, for this process alone. The system lifts the lock however the process ends.

    The results file itself is replaced as it is rewritten, so the lock is on a file beside it.
    """
    from filelock import FileLock, Timeout

    real = path.resolve()
    if not real.parent.is_dir():
        raise InputError(f"--out must name a file in a folder that exists, not {path}")
    try:
        lock = FileLock(real.with_name(f".{real.name}.lock")).acquire(blocking=False)
    except Timeout:
        cause = f"another fastfgm batch is writing to {path.name}"
        raise InputError(f"{cause}; wait for it to end, or choose another --out") from None
    with lock:
        yield ResultsFile(path)


class ResultsFile:
    def __init__(self, path: Path) -> None:
        self._path, self._rows = path, _read(path)

    def is_done(self, name: str, inputs: str, levels: int) -> bool:
        rows = self._rows.get(name, [])
        return len(rows) == levels and all(row.inputs == inputs and not row.error for row in rows)

    def has_failed(self, name: str) -> bool:
        return bool(self._rows[name][0].error)

    def _content(self, order: Iterable[str] = ()) -> bytes:
        """With those scenarios first. The rows of any that are no longer listed are kept."""
        names = dict.fromkeys([*order, *self._rows])
        return csv_bytes(
            csv_text([_Row._fields, *(row for name in names for row in self._rows[name])])
        )

    def finish(self, order: Iterable[str]) -> None:
        write_results(self._path, self._content(order))

    @contextmanager
    def appending(self) -> Iterator[None]:
        """`add` and `flush` may be called inside. A line that a kill cut short is removed first."""
        write_whole(self._path, self._content())
        with self._path.open("a", encoding="utf-8", newline="") as self._file:
            yield
            os.fsync(self._file.fileno())

    def add(self, name: str, lines: Iterable[Line], inputs: str) -> None:
        self._rows[name] = [_Row._make([name, *map(_cell, line), inputs]) for line in lines]
        self._file.write(csv_text(self._rows[name]))

    def flush(self) -> None:
        self._file.flush()
