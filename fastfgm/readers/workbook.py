"""The cells of an xlsx workbook."""

import io
import re
import zipfile
import zlib
from collections.abc import Sequence

from ..errors import InputError, InputWarning, LimitError, warn
from .cells import Row, has_number
from .delimited import HEADER_ROWS

_MOST_UNPACKED = 1 << 30  # bytes; a small archive can unpack to any size
_MOST_CELLS = 50_000_000  # the reader fills the whole rectangle out to the last cell
_UNREADABLE = zipfile.BadZipFile, zlib.error, LookupError, ValueError, StopIteration, EOFError
# The reader returns these as blanks, and a blank limit or deductible would be a quiet mistake.
_FAULTS = {
    "holds an error such as #N/A": rb'<c r="([A-Z]+\d+)"[^>]*\bt="e"',
    "holds a formula that was never calculated; open the file and save it": (
        rb'<c r="([A-Z]+\d+)"(?![^>]*t="str")[^>]*>'
        rb"<f(?:[^>]*/>|[^>]*>[^<]*</f>)(?:<v ?/>|<v></v>)?</c>"
    ),
}


def _column_number(letters: bytes) -> int:
    """A is 1, and AA is 27."""
    return sum((letter - ord("A") + 1) * 26**i for i, letter in enumerate(reversed(letters)))


def _spanned_cells(xml: bytes) -> int:
    """A bound on the rectangle out to a sheet's last filled cell."""
    far_columns = set(re.findall(rb'<c r="([A-Z]{2,3})\d+"[^>/]*>', xml))
    last_row = re.compile(rb'<row r="(\d+)"').match(xml, xml.rfind(b"<row ", 0, xml.rfind(b"</c>")))
    return int(last_row[1]) * max(map(_column_number, {b"Z", *far_columns})) if last_row else 0


def _sheet_sources(data: bytes, name: str) -> list[bytes]:
    """Each sheet's XML, in the order of the tabs, once its size has been checked."""
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        if sum(member.file_size for member in archive.infolist()) > _MOST_UNPACKED:
            raise LimitError(f"{name} unpacks to over {_MOST_UNPACKED >> 30} GiB; save it as CSV")
        links = re.findall(
            r"<Relationship [^>]*>", archive.read("xl/_rels/workbook.xml.rels").decode()
        )
        sheets = []
        for tab in re.findall(
            r'<(?:\w+:)?sheet [^>]*:id="([^"]+)"', archive.read("xl/workbook.xml").decode()
        ):
            (target,) = re.findall(
                r'Target="/?(?:xl/)?([^"]+)"', next(x for x in links if f'Id="{tab}"' in x)
            )
            sheets.append(archive.read(f"xl/{target}"))
    for xml in sheets:
        if _spanned_cells(xml) > _MOST_CELLS:
            raise LimitError(
                f"{name} spans over {_MOST_CELLS:,} cells; delete stray cells far from the table"
            )
    return sheets


def read_workbook(data: bytes, name: str) -> Sequence[Row]:
    """The rows of the first visible sheet that holds a table of numbers."""
    from python_calamine import CalamineError, CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

    try:
        sources = _sheet_sources(data, name)
        book = CalamineWorkbook.from_filelike(io.BytesIO(data))
        shown = [
            number
            for number, own in enumerate(book.sheets_metadata)
            if own.visible == SheetVisibleEnum.Visible
            and own.typ == SheetTypeEnum.WorkSheet
            and b"c>" in sources[number]
        ]
        if not shown:
            return []
        for chosen in (*shown, shown[0]):
            rows = book.get_sheet_by_index(chosen).to_python(skip_empty_area=False)
            if sum(map(has_number, rows[:HEADER_ROWS])) > (chosen != shown[-1]):
                break
    except LimitError:
        raise
    except (CalamineError, *_UNREADABLE):
        raise InputError(
            f"{name} is not a readable xlsx workbook; save it as xlsx, with no password"
        ) from None
    for fault, pattern in _FAULTS.items():
        if cell := re.search(pattern, sources[chosen]):
            raise InputError(f"{name}, cell {cell[1].decode()}: it {fault}")
    if len(shown) > 1:
        warn(
            f"{name} has {len(shown)} sheets; only {book.sheet_names[chosen]!r} was read",
            InputWarning,
        )
    return rows
