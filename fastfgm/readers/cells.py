"""Numbers as people write them."""

import math
import re
import sys
import unicodedata
from collections.abc import Iterable, Sequence
from decimal import Decimal
from numbers import Real
from typing import Any, NamedTuple, TypeAlias

from ..errors import InputError
from .units import CURRENCY, MULTIPLIER, power_of

Cell: TypeAlias = Any
"""Text, a number, a date or None: whatever a file or a DataFrame holds."""

Row: TypeAlias = Sequence[Cell]
"""The cells of a row, or of a column."""

PERCENT = "%"

_LONGEST_NUMBER = 400  # digits; a float has overflowed by 309
_LONGEST_QUOTE = 60  # characters of a wrong cell that an error repeats
_BLANKS = {"", "-", "–", "—", "na", "n/a", "null", "none", "<na>", "nat"}
_LONGEST_BLANK = max(map(len, _BLANKS))
_IN_WORDS = {"nil": 0.0, **dict.fromkeys(["inf", "infinity", "∞", "unlimited"], math.inf)}
_NUMBER = re.compile(
    rf"(?P<sign>[+-]?) ?(?P<before>{CURRENCY})? ?(?P<later_sign>[+-]?)"
    r"(?P<figures>[0-9.,][0-9.,' ]*?)(?:e(?P<exponent>[+-]?[0-9]{1,3}))?"
    rf" ?(?:(?P<percent>%)|(?P<multiplier>{MULTIPLIER}))? ?(?P<after>{CURRENCY})?",
    re.IGNORECASE,
)
_SPACES = str.maketrans(
    {"\xa0": " ", "\u202f": " ", "\u2009": " ", "\t": " ", "’": "'", "−": "-", "\u200b": None}
)
_SPACES |= {0xFEE0 + c: chr(c) for c in range(0x21, 0x7F)}  # full-width forms
_GROUPED = {
    mark: re.compile(
        rf"(\d*|[1-9]\d{{0,2}}([{other}' ])(\d{{2,3}}\2)*\d{{3}})(\{mark}\d*)?", re.ASCII
    )
    for mark, other in ((".", ","), (",", "."))
}


class Shown(NamedTuple):
    """What a workbook's number format says of a number."""

    unit: str = ""
    """A currency, or PERCENT."""
    power: int | None = None
    """The power of ten of the stored number's unit, if the format settles it. It is 0 where the
    format itself rescales, as 0% does, and -2 where it only appends a sign, as 0"%" does.
    """


class Formatted(float):
    """A workbook's number of which more is known than its value."""

    shown = Shown()
    merged = ""
    """The range of the merged cell that it comes from, if that covers several rows."""


class Repeated(str):
    """The text of a merged cell, in one of the rows that it covers after its first."""


class Fault(NamedTuple):
    """A workbook's cell that stands for a number and has no sure one. It is an error to use it."""

    place: str
    cause: str

    def __str__(self) -> str:
        return f"cell {self.place}"


def is_blank(cell: Cell) -> bool:
    if isinstance(cell, str):
        return len(text := cell.strip()) <= _LONGEST_BLANK and text.lower() in _BLANKS
    return cell is None or (isinstance(cell, float) and cell != cell)


def key(cell: Cell) -> str:
    """A name without regard to case, spacing, hyphens or underscores."""
    return re.sub(r"[\s_.\u200b-]+", "", text_of(cell)).casefold()


def label_key(label: str) -> str:
    """Equal for the spellings of one group's name."""
    if label.isascii() and label.isdecimal():  # As are the 100,000 periods of a simulation.
        return label
    return " ".join(unicodedata.normalize("NFKC", label).casefold().split()).rstrip(".,;:")


def words(cell: Cell) -> list[str]:
    """The runs of letters or of digits, in lower case. "PolicyID2" has three."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])|(?<=[A-Z])(?=[A-Z][a-z]{2})", " ", text_of(cell))
    return re.findall(r"[^\W\d_]+|\d+|[%#]", spaced.casefold())


def text_of(cell: Cell) -> str:
    if type(cell) is str:
        return cell.replace("\xa0", " ").strip()
    if isinstance(cell, float) and cell.is_integer():
        return str(int(cell))
    return "" if cell is None or cell != cell else str(cell).replace("\xa0", " ").strip()


def readings(cell: Cell) -> dict[str, float]:
    """The cell's value under each decimal mark that it can be read with. Empty for text."""
    if not isinstance(cell, str):
        if isinstance(cell, bool) or not isinstance(cell, Real | Decimal):
            return dict.fromkeys(".,", math.nan) if isinstance(cell, Fault) else {}
        is_too_long = isinstance(cell, int) and abs(cell) > sys.float_info.max
        return dict.fromkeys(".,", math.inf if is_too_long else float(cell))
    text = _unwrapped(cell)
    if (in_words := _IN_WORDS.get(text.lower())) is not None:
        return dict.fromkeys(".,", in_words)
    parts = _NUMBER.fullmatch(text) if len(text) < _LONGEST_NUMBER else None
    if not parts or not any(map(str.isdigit, figures := parts["figures"])):
        return {}
    if len(sign := parts["sign"] + parts["later_sign"]) > 1 or (parts["before"] and parts["after"]):
        return {}
    power = int(parts["exponent"] or 0) - (2 if parts["percent"] else 0)
    power += power_of(parts["multiplier"]) if parts["multiplier"] else 0
    found = {}
    for mark, pattern in _GROUPED.items():
        digits = re.sub(rf"[^\d{mark}]", "", figures)
        if pattern.fullmatch(figures) and (digits == figures or not parts["exponent"]):
            found[mark] = float(f"{sign}{digits.replace(',', '.')}e{power}")
    return found


def unit_of(cell: Cell) -> str:
    """A number's currency as it is written, or PERCENT, or else empty text."""
    if not isinstance(cell, str):
        return cell.shown.unit if isinstance(cell, Formatted) else ""
    parts = _NUMBER.fullmatch(_unwrapped(cell)) if len(cell) < _LONGEST_NUMBER else None
    return (parts["percent"] or parts["before"] or parts["after"] or "") if parts else ""


def own_power(cell: Cell) -> int | None:
    """As `Shown.power`, for any number. Text such as "5%" or "2m" is read whole, and so has 0."""
    if not isinstance(cell, str):
        return cell.shown.power if isinstance(cell, Formatted) else None
    parts = _NUMBER.fullmatch(_unwrapped(cell)) if len(cell) < _LONGEST_NUMBER else None
    return 0 if parts and (parts["percent"] or parts["multiplier"]) else None


def _unwrapped(cell: str) -> str:
    """Without the quoting that keeps a spreadsheet from reading it, and with a plain minus."""
    text = cell.translate(_SPACES).strip().removeprefix("'")
    if text.startswith('="') and text.endswith('"'):
        text = text[2:-1]
    if accountants_minus := re.fullmatch(r"([^()\d]{0,4})\(([^()]+)\)([^()\d]{0,4})", text):
        return "-" + "".join(accountants_minus.groups())
    return text


def filled(row: Row) -> int:
    """How many of its cells are not empty."""
    return sum(c is not None and (not isinstance(c, str) or bool(c.strip())) for c in row)


def has_number(row: Row) -> bool:
    return any(map(readings, row))


def decimal_mark(cells: Iterable[Cell], usual: str) -> str | None:
    """The mark that the clear cells agree on, "" if they differ, or else `usual` or None."""
    marks = {mark for cell in cells if len(own := readings(cell)) == 1 for mark in own}
    return marks.pop() if len(marks) == 1 else "" if marks else usual or None


def is_ambiguous(cell: Cell) -> bool:
    return len(set(readings(cell).values())) > 1


def number(cell: Cell, mark: str | None) -> float:
    if isinstance(cell, Fault):
        raise InputError(f"cell {cell.place}: it {cell.cause}")
    found = readings(cell)
    if not found:
        raise InputError(f"{text_of(cell)[:_LONGEST_QUOTE]!r} is not a number")
    if len(set(found.values())) == 1:
        return next(iter(found.values()))
    if not mark:
        low, high = sorted(found.values())
        raise InputError(
            f"{cell.strip()!r} could mean {low:g} or {high:g}; "
            "write it with no thousands separator, or with a fourth decimal"
        )
    return found[mark]
