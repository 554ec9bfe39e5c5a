"""The cells of one sheet of an xlsx workbook."""

import io
import zipfile
import zlib
from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple
from xml.parsers.expat import ExpatError

from .. import checks
from ..errors import InputError, InputWarning, LimitError, warn
from .cells import Cell, Formatted, Row, has_number, key
from .delimited import HEADER_ROWS
from .merges import fill_down
from .sheet_xml import Parts, SheetFacts, read_parts, scan_sheet

if TYPE_CHECKING:
    from python_calamine import CalamineWorkbook

_MOST_UNPACKED = 1 << 30  # bytes; a small archive can unpack to any size
_MOST_CELLS = 50_000_000  # the reader fills the whole rectangle out to the last cell
_SHORT_SHEET = 100_000  # bytes of XML
_UNREADABLE = (
    *(zipfile.BadZipFile, zlib.error, EOFError, NotImplementedError, RuntimeError, OSError),
    *(ExpatError, LookupError, ValueError, OverflowError),
)


class Sheet(NamedTuple):
    name: str
    rows: Sequence[Row]
    facts: SheetFacts


def read_workbook(data: bytes, name: str, sheet: str | int | None) -> Sheet:
    """That sheet, by name or by number, or else the first visible one with a table of numbers."""
    from python_calamine import CalamineError, CalamineWorkbook

    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            if sum(member.file_size for member in archive.infolist()) > _MOST_UNPACKED:
                raise LimitError(
                    f"{name} unpacks to over {_MOST_UNPACKED >> 30} GiB; save it as CSV"
                )
            parts, book = read_parts(archive), CalamineWorkbook.from_filelike(io.BytesIO(data))
            sheets = _Sheets(name, archive, parts, book)
            return sheets.first_table() if sheet is None else sheets.read(sheets.named(sheet))
    except (InputError, LimitError):
        raise
    except (CalamineError, *_UNREADABLE):
        raise InputError(
            f"{name} is not a readable xlsx workbook; save it as xlsx, with no password"
        ) from None
    except BaseException as error:
        # A panic in the reader's Rust code is no `Exception`, and its class cannot be imported.
        if type(error).__name__ != "PanicException":
            raise
        raise InputError(
            f"{name} has a cell that cannot be read, such as a date out of range ({error}); "
            "correct it, or save the sheet as CSV"
        ) from None


class _Sheets(NamedTuple):
    file: str
    archive: zipfile.ZipFile
    parts: Parts
    book: "CalamineWorkbook"

    def named(self, wanted: str | int) -> str:
        names = self.book.sheet_names
        found = [own for own in names if own == wanted] if isinstance(wanted, str) else []
        found += [own for own in names if isinstance(wanted, str) and key(own) == key(wanted)]
        found += [own for number, own in enumerate(names, 1) if str(number) == str(wanted)]
        if not found:
            raise InputError(
                f"{self.file} has no sheet {wanted!r}; {checks.suggest(wanted, names)}"
            )
        return found[0]

    def first_table(self) -> Sheet:
        from python_calamine import SheetTypeEnum, SheetVisibleEnum

        shown = [
            own.name
            for own in self.book.sheets_metadata
            if own.visible == SheetVisibleEnum.Visible and own.typ == SheetTypeEnum.WorkSheet
        ]
        chosen, most, empty = Sheet("", [], SheetFacts()), -1, set()
        for sheet in map(self.read, shown):
            numeric_rows = sum(map(has_number, sheet.rows[:HEADER_ROWS]))
            if not sheet.rows:
                empty.add(sheet.name)
            elif numeric_rows >= most:
                chosen, most = sheet, numeric_rows
            if most > 1:  # a cover sheet may have one, such as its date
                break
        others = [own for own in shown if own != chosen.name and own not in empty]
        if others := [own for own in others if self._holds_anything(own)]:
            warn(
                f"{self.file}: only the sheet {chosen.name!r} was read; "
                f"pick {' or '.join(map(repr, others))} with --sheet",
                InputWarning,
            )
        return chosen

    def _holds_anything(self, name: str) -> bool:
        """A long sheet is taken to, so that it need not be read."""
        is_long = self.archive.getinfo(self.parts.sheets[name]).file_size > _SHORT_SHEET
        return is_long or scan_sheet(self.archive, self.parts, name).rows > 0

    def read(self, name: str) -> Sheet:
        facts = scan_sheet(self.archive, self.parts, name)
        if facts.rows * facts.columns > _MOST_CELLS:
            raise LimitError(
                f"{self.file} spans over {_MOST_CELLS:,} cells; delete its stray cells"
            )
        if not facts.rows:
            return Sheet(name, [], facts)
        rows: list[list[Cell]] = self.book.get_sheet_by_name(name).to_python(skip_empty_area=False)
        rows += [[] for _ in range(facts.rows - len(rows))]
        for (i, k), shown in facts.formats.items():
            if k < len(rows[i]) and type(rows[i][k]) in (float, int):
                rows[i][k] = Formatted(rows[i][k])
                rows[i][k].shown = shown
        for (i, k), fault in facts.faults.items():
            rows[i] += [""] * (k + 1 - len(rows[i]))
            rows[i][k] = fault
        fill_down(rows, facts.merges)
        return Sheet(name, rows, facts)
