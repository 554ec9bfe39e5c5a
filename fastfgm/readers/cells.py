"""Numbers as people write them."""

import math
import re
from collections.abc import Iterable, Sequence
from decimal import Decimal
from numbers import Real
from typing import Any, TypeAlias

from ..errors import InputError

Cell: TypeAlias = Any
"""Text, a number, a date or None: whatever a file or a DataFrame holds."""

Row: TypeAlias = Sequence[Cell]
"""The cells of a row, or of a column."""

_LONGEST_NUMBER = 400  # digits; a float has overflowed by 309
_LONGEST_QUOTE = 60  # characters of a wrong cell that an error repeats
_BLANKS = {"", "-", "–", "—", "na", "n/a", "null", "none", "<na>", "nat"}
_LONGEST_BLANK = max(map(len, _BLANKS))
_ENDLESS = {"inf", "infinity", "∞", "unlimited"}
_NUMBER = re.compile(
    r"([+-]?)\s?[$€£¥]?\s?([+-]?)([\d.,][\d.,' ]*?)([eE][+-]?\d{1,3})?\s?(%?)\s?[$€£¥]?", re.ASCII
)
_SPACES = str.maketrans(
    {"\xa0": " ", "\u202f": " ", "\u2009": " ", "’": "'", "−": "-", "\u200b": None}
)
_SPACES |= {0xFEE0 + c: chr(c) for c in range(0x21, 0x7F)}  # full-width forms
_GROUPED = {
    mark: re.compile(
        rf"(\d*|[1-9]\d{{0,2}}([{other}' ])(\d{{2,3}}\2)*\d{{3}})(\{mark}\d*)?", re.ASCII
    )
    for mark, other in ((".", ","), (",", "."))
}


def is_blank(cell: Cell) -> bool:
    if isinstance(cell, str):
        return len(text := cell.strip()) <= _LONGEST_BLANK and text.lower() in _BLANKS
    return cell is None or (isinstance(cell, float) and cell != cell)


def key(cell: Cell) -> str:
    """A name without regard to case, spacing, hyphens or underscores."""
    return re.sub(r"[\s_.\u200b-]+", "", text_of(cell)).casefold()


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
            return {}
        return dict.fromkeys(".,", float(cell) if abs(cell) < 10**_LONGEST_NUMBER else math.inf)
    text = _unwrapped(cell)
    if text.lower() in _ENDLESS:
        return dict.fromkeys(".,", math.inf)
    match = _NUMBER.fullmatch(text) if len(text) < _LONGEST_NUMBER else None
    if not match:
        return {}
    sign, later_sign, figures, exponent, percent = match.groups()
    if not any(map(str.isdigit, figures)) or (sign and later_sign):
        return {}
    found, power = {}, int(exponent[1:] if exponent else 0) - (2 if percent else 0)
    for mark, pattern in _GROUPED.items():
        digits = re.sub(rf"[^\d{mark}]", "", figures)
        if pattern.fullmatch(figures) and (digits == figures or not exponent):
            found[mark] = float(f"{sign or later_sign}{digits.replace(',', '.')}e{power}")
    return found


def _unwrapped(cell: str) -> str:
    """Without the quoting that keeps a spreadsheet from reading it, and with a plain minus."""
    text = cell.translate(_SPACES).strip().removeprefix("'")
    if text.startswith('="') and text.endswith('"'):
        text = text[2:-1]
    is_accountants_minus = text.startswith("(") and text.endswith(")")
    return f"-{text[1:-1]}" if is_accountants_minus else text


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
