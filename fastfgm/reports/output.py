"""Results as a table, JSON, CSV or a workbook, on standard output or in a file."""

import json
import math
import sys
from collections.abc import Callable, Iterable
from enum import StrEnum
from pathlib import Path
from typing import NamedTuple

from ..errors import InputError
from . import terminal
from .files import csv_bytes, csv_text, write_results
from .tables import Table
from .text import plain, spreadsheet_text
from .workbook import workbook_bytes


class Format(StrEnum):
    TABLE = "table"
    JSON = "json"
    CSV = "csv"
    XLSX = "xlsx"


class Results(NamedTuple):
    """Each form is made only if it is asked for."""

    for_reading: Callable[[], list[str | Table]]
    as_json: Callable[[], dict[str, object]]
    flat: Callable[[], Table]
    sheets: Callable[[], list[Table]]
    usage: list[str]
    """What was used of the input, for a format that has no place for it."""


class Destination(NamedTuple):
    style: Format
    path: Path | None

    @classmethod
    def checked(cls, style: str | None, path: Path | None) -> "Destination":
        ending = path.suffix.lower()[1:] if path else ""
        found = Format(style or (ending if ending in list(Format) else Format.TABLE))
        if (found is Format.XLSX) != (ending == Format.XLSX):
            raise InputError("--format xlsx goes with --out FILE.xlsx")
        if path and (path.is_dir() or not path.parent.is_dir()):
            raise InputError(f"--out must name a file in a folder that exists, not {path}")
        return cls(found, path)

    def refuse_overwriting(self, inputs: Iterable[Path]) -> None:
        if self.path and self.path.exists() and any(map(self.path.samefile, inputs)):
            raise InputError(
                f"{self.path.name} is an input, and would be lost; choose another --out"
            )

    def send(self, results: Results) -> None:
        if self.style is Format.CSV and results.usage:
            terminal.say("; ".join(results.usage))
        if self.path is None and self.style is Format.TABLE:
            print(_readable(results.for_reading()), end="")
        elif self.path is None:
            _to_standard_output(self._text(results))
        elif self.style is Format.XLSX:
            write_results(self.path, workbook_bytes(results.sheets()))
        else:
            text = self._text(results)
            write_results(self.path, csv_bytes(text) if self.style is Format.CSV else text.encode())

    def _text(self, results: Results) -> str:
        if self.style is Format.JSON:
            return json.dumps(_for_json(results.as_json()), indent=2) + "\n"
        return (
            _csv(results.flat()) if self.style is Format.CSV else _readable(results.for_reading())
        )


def _to_standard_output(text: str) -> None:
    """Into a file or a pipe it is UTF-8, since Windows's own code pages lack most letters.

    Where the system's encoding is another, Excel would assume that one unless it is told.
    """
    if text.isascii() or sys.stdout.isatty() or not hasattr(sys.stdout, "buffer"):
        sys.stdout.write(text)
        return
    is_usual = sys.stdout.encoding.lower() in ("utf-8", "utf8") and sys.platform != "win32"
    sys.stdout.flush()
    sys.stdout.buffer.write(text.encode() if is_usual else csv_bytes(text))


def _for_json(value: object) -> object:
    """JSON has no infinity, so it is written as the text "inf". An undefined value is null."""
    if isinstance(value, dict):
        return {str(key): _for_json(own) for key, own in value.items()}
    if isinstance(value, list):
        return [_for_json(own) for own in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None if math.isnan(value) else str(value)
    return value


def _csv(table: Table) -> str:
    return csv_text(
        [spreadsheet_text(cell) if isinstance(cell, str) else cell for cell in row]
        for row in [table.header, *table.rows]
    )


def _readable(parts: list[str | Table]) -> str:
    text = "".join(
        f"\n{_columns(own)}\n" if isinstance(own, Table) else f"{plain(own)}\n" for own in parts
    )
    return text.replace("\n\n\n", "\n\n")


def _columns(table: Table) -> str:
    """No markup is read and no figure is cut short, however narrow the terminal."""
    from rich.cells import cell_len

    lines, out = [list(table.header), *table.texts()], ""
    widths = [max(map(cell_len, column)) for column in zip(*lines, strict=True)]
    for line in lines:
        pads = [" " * (width - cell_len(text)) for text, width in zip(line, widths, strict=True)]
        out += (
            "   ".join([line[0] + pads[0], *map(str.__add__, pads[1:], line[1:])]).rstrip() + "\n"
        )
    return out
