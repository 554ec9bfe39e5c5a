"""What a workbook's XML says that its reader does not pass on.

The reader gives an error or an uncalculated formula as a blank or a 0, drops currencies and percent
signs, says nothing of formulas or of hidden rows, and fills the whole rectangle out to a sheet's
last cell before its size can be known.
"""

import posixpath
import re
import zipfile
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple, TypeAlias
from xml.parsers import expat

from .cells import PERCENT, Fault, Shown
from .units import currency_in, power_of_unit

Place: TypeAlias = tuple[int, int]
"""A row and a column, counted from 0."""

_Attributes: TypeAlias = dict[str, str]

_BUILT_IN_PERCENTS = "9", "10"  # the number formats 0% and 0.00%
_REFERENCE = re.compile(r"\$?([A-Za-z]{1,3})\$?(\d+)")
_SUM = re.compile(
    r"\+?(?:SUM\(|SUBTOTAL\((?:9|109),)([$A-Z\d:,]+)\)|\+?([$A-Z\d]+(?:\+[$A-Z\d]+)+)"
)
_LITERAL = re.compile(r'"([^"]*)"|\\(.)')
_LAST_COLUMN = 16_384  # A sheet has no more.
_ERROR = "holds an error such as #N/A"
_UNCALCULATED = "holds a formula that was never calculated; open the file, recalculate and save it"


def _local(name: str) -> str:
    """Without the namespace's prefix, which each writer picks for itself."""
    return name.rpartition(":")[2]


def _parse(
    archive: zipfile.ZipFile,
    member: str,
    start: Callable[[str, _Attributes], None],
    text: Callable[[str], None] | None = None,
) -> None:
    def refuse(*_: object) -> None:
        raise ValueError("a workbook has no document type, whose entities could fill the memory")

    parser = expat.ParserCreate()
    parser.StartDoctypeDeclHandler, parser.StartElementHandler = refuse, start
    parser.CharacterDataHandler, parser.buffer_text = text, True
    with archive.open(member) as file:
        parser.ParseFile(file)


def _elements(archive: zipfile.ZipFile, member: str) -> list[tuple[str, _Attributes]]:
    """Those of a short part, in order."""
    found: list[tuple[str, _Attributes]] = []

    def start(name: str, attributes: _Attributes) -> None:
        found.append((_local(name), {_local(key): own for key, own in attributes.items()}))

    _parse(archive, member, start)
    return found


def _shown(number_format: str) -> Shown:
    """By the format's first section, which is that of positive numbers.

    A locale's tag is written [$-407], and a currency's is [$€-407]. Text in quotes or after a
    backslash is only appended. A bare % shows a hundred times the number, and each comma after the
    last digit shows a thousandth of it.
    """
    section = re.sub(r"\[\$([^\]-]*)[^\]]*\]", r" \1 ", number_format).partition(";")[0]
    currency, codes = currency_in(section.replace("\\", "")), _LITERAL.sub("", section)
    if PERCENT in codes:
        return Shown(PERCENT, 0)
    commas = re.search(r"[0#?](,+)(?![0#?,])", codes)
    appended = "".join(quoted + escaped for quoted, escaped in _LITERAL.findall(section))
    power = power_of_unit(appended) or None
    if commas:
        power = power - 3 * len(commas[1]) if power else 0
    return Shown(PERCENT if PERCENT in appended else currency, power)


class Parts(NamedTuple):
    """Where a workbook's sheets are, and what they share."""

    sheets: dict[str, str]
    """The archive's member for each sheet's name."""
    formats: dict[str, Shown]
    """For each style that says anything of a number."""
    is_stale: bool
    """Whether its writer asks for it to be calculated on opening."""


def read_parts(archive: zipfile.ZipFile) -> Parts:
    targets = {
        own["Id"]: posixpath.normpath(posixpath.join("/xl", own["Target"]))[1:]
        for name, own in _elements(archive, "xl/_rels/workbook.xml.rels")
        if name == "Relationship"
    }
    book = _elements(archive, "xl/workbook.xml")
    sheets = {own["name"]: targets[own["id"]] for name, own in book if name == "sheet"}
    is_stale = any(own.get("fullCalcOnLoad") in ("1", "true") for _, own in book)
    of_formats = dict.fromkeys(_BUILT_IN_PERCENTS, Shown(PERCENT, 0))
    styles, in_cell_styles = [], False
    has_styles = "xl/styles.xml" in archive.namelist()
    for name, own in _elements(archive, "xl/styles.xml") if has_styles else ():
        if name == "numFmt":
            of_formats.setdefault(own["numFmtId"], _shown(own["formatCode"]))
        elif name in ("cellXfs", "cellStyleXfs"):
            in_cell_styles = name == "cellXfs"
        elif name == "xf" and in_cell_styles:
            styles.append(of_formats.get(own.get("numFmtId", ""), Shown()))
    return Parts(sheets, {str(i): own for i, own in enumerate(styles) if own != Shown()}, is_stale)


def _column_number(letters: str) -> int:
    """A is 0, and AA is 26."""
    return sum((ord(c) - ord("A") + 1) * 26**i for i, c in enumerate(reversed(letters.upper()))) - 1


def _places_in(references: str) -> list[Place]:
    found = _REFERENCE.findall(references)
    return [(int(row) - 1, _column_number(letters)) for letters, row in found]


def _sums_its_column(formula: str, place: Place) -> bool:
    """Whether it only adds up other cells of its own column, as a total does."""
    found = _SUM.fullmatch(formula.replace(" ", "").upper())
    parts = _places_in(found[1] or found[2]) if found else []
    return len(parts) > 1 and all(column == place[1] for _, column in parts)


class Merge(NamedTuple):
    """A merged cell. Its value is stored in its first place alone."""

    reference: str
    rows: range
    columns: range


def _reference(place: Place) -> str:
    letters, number = "", place[1] + 1
    while number:
        number, last = divmod(number - 1, 26)
        letters = chr(ord("A") + last) + letters
    return f"{letters}{place[0] + 1}"


@dataclass
class SheetFacts:
    rows: int = 0
    columns: int = 0
    """Out to the last cell that holds anything."""
    faults: dict[Place, Fault] = field(default_factory=dict)
    formats: dict[Place, Shown] = field(default_factory=dict)
    merges: list[Merge] = field(default_factory=list)
    sums: set[Place] = field(default_factory=set)
    """The cells whose formulas add up others of their own column."""
    hidden_rows: set[int] = field(default_factory=set)
    hidden_columns: set[int] = field(default_factory=set)


def _is_hidden(attributes: _Attributes) -> bool:
    """A row that a filter hides is marked in the same way."""
    return attributes.get("hidden") in ("1", "true")


class _Scan:
    """One pass over a sheet. A row or a cell with no reference follows the one before it."""

    def __init__(self, parts: Parts) -> None:
        self.facts, self._formats = SheetFacts(), parts.formats
        self.formulas: dict[Place, str | None] = {}
        """The result of each, or None if it has none."""
        self._row = self._column = -1
        self._cell: _Attributes = {}
        self._in_result = self._in_formula = False
        self._columns: dict[str, int] = {}

    def start(self, name: str, attributes: _Attributes) -> None:
        name = _local(name) if ":" in name else name
        self._in_result = self._in_formula = False
        if name == "c":
            self._enter_cell(attributes)
        elif name in ("v", "is"):
            self._enter_value()
        elif name == "row":
            self._row, self._column = int(attributes.get("r", self._row + 2)) - 1, -1
            if _is_hidden(attributes):
                self.facts.hidden_rows.add(self._row)
        elif name == "f" and self._cell:
            self._count_cell()
            self.formulas[self._row, self._column], self._in_formula = None, True
        elif name == "col" and _is_hidden(attributes):
            last = min(int(attributes["max"]), _LAST_COLUMN)
            self.facts.hidden_columns.update(range(max(int(attributes["min"]) - 1, 0), last))
        elif name == "mergeCell" and len(ends := _places_in(attributes["ref"])) == 2:
            rows, columns = (range(min(own), max(own) + 1) for own in zip(*ends, strict=True))
            self.facts.merges.append(Merge(attributes["ref"], rows, columns))
        elif name == "extLst":  # its formulas belong to no cell
            self._cell = {}

    def _enter_cell(self, attributes: _Attributes) -> None:
        self._cell, self._column = attributes or {"t": "n"}, self._column + 1
        if reference := _REFERENCE.fullmatch(attributes.get("r", "")):
            if (letters := reference[1]) not in self._columns:
                self._columns[letters] = _column_number(letters)
            self._row, self._column = int(reference[2]) - 1, self._columns[letters]
        if attributes.get("t") == "e":
            self._count_cell()
            place = self._row, self._column
            self.facts.faults[place] = Fault(_reference(place), _ERROR)

    def _enter_value(self) -> None:
        self._count_cell()
        if shown := self._formats.get(self._cell.get("s", "")):
            self.facts.formats[self._row, self._column] = shown
        self._in_result = (self._row, self._column) in self.formulas
        if self._in_result and self._cell.get("t") in ("str", "inlineStr"):  # it may give ""
            self.formulas[self._row, self._column] = ""

    def _count_cell(self) -> None:
        if self._row >= self.facts.rows:
            self.facts.rows = self._row + 1
        if self._column >= self.facts.columns:
            self.facts.columns = self._column + 1

    def text(self, text: str) -> None:
        if self._in_result and text.strip():
            self.formulas[self._row, self._column] = text.strip()
        elif self._in_formula and _sums_its_column(text, (self._row, self._column)):
            self.facts.sums.add((self._row, self._column))


def scan_sheet(archive: zipfile.ZipFile, parts: Parts, name: str) -> SheetFacts:
    scan = _Scan(parts)
    _parse(archive, parts.sheets[name], scan.start, scan.text)
    # XlsxWriter calculates nothing, and stores 0 as the result of every formula.
    all_are_unset = parts.is_stale and set(scan.formulas.values()) <= {"0", None}
    for place, result in scan.formulas.items():
        if result is None or all_are_unset:
            scan.facts.faults[place] = Fault(_reference(place), _UNCALCULATED)
    return scan.facts
