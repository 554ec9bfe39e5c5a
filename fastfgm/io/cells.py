"""Numbers as people write them."""

import math
import re
from collections.abc import Iterable
from decimal import Decimal
from numbers import Real
from typing import Any

from ..errors import InputError

_BLANKS = {"", "-", "–", "—", "na", "n/a", "null", "none", "<na>", "nat"}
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


def is_blank(cell: Any) -> bool:
    if isinstance(cell, str):
        return len(text := cell.strip()) < 5 and text.lower() in _BLANKS
    return cell is None or (isinstance(cell, float) and cell != cell)


def key(cell: Any) -> str:
    """A name without regard to case, spacing, hyphens or underscores."""
    return re.sub(r"[\s_.\u200b-]+", "", text_of(cell)).casefold()


def text_of(cell: Any) -> str:
    if type(cell) is str:
        return cell.replace("\xa0", " ").strip()
    if isinstance(cell, float) and cell.is_integer():
        return str(int(cell))
    return "" if cell is None or cell != cell else str(cell).replace("\xa0", " ").strip()


def readings(cell: Any) -> dict[str, float]:
    """The cell's value under each decimal mark that it can be read with. Empty for text."""
    if not isinstance(cell, str):
        real = isinstance(cell, Real | Decimal) and not isinstance(cell, bool)
        return (
            dict.fromkeys(".,", float(cell))
            if real and abs(cell) < 10**400
            else dict.fromkeys(".,", math.inf)
            if real
            else {}
        )
    text = cell.translate(_SPACES).strip().removeprefix("'")
    if text.startswith('="') and text.endswith('"'):
        text = text[2:-1]
    if text.startswith("(") and text.endswith(")"):  # an accountant's minus
        text = f"-{text[1:-1]}"
    if text.lower() in _ENDLESS:
        return dict.fromkeys(".,", math.inf)
    match = _NUMBER.fullmatch(text) if len(text) < 400 else None
    if not match or not any(map(str.isdigit, match[3])) or (match[1] and match[2]):
        return {}
    found = {}
    for mark, pattern in _GROUPED.items():
        if pattern.fullmatch(match[3]) and not (match[4] and re.search(rf"[^\d{mark}]", match[3])):
            digits = re.sub(rf"[^\d{mark}]", "", match[3]).replace(",", ".")
            power = int(match[4][1:] if match[4] else 0) - 2 * bool(match[5])
            found[mark] = float(f"{match[1] or match[2]}{digits}e{power}")
    return found


def decimal_mark(cells: Iterable[Any], usual: str) -> str | None:
    """The mark that the clear cells agree on, "" if they differ, or else `usual` or None."""
    marks = {mark for cell in cells if len(own := readings(cell)) == 1 for mark in own}
    return marks.pop() if len(marks) == 1 else "" if marks else usual or None


def is_ambiguous(cell: Any) -> bool:
    return len(set(readings(cell).values())) > 1


def number(cell: Any, mark: str | None) -> float:
    found = readings(cell)
    if not found:
        raise InputError(f"{text_of(cell)[:60]!r} is not a number")
    if len(set(found.values())) == 1:
        return next(iter(found.values()))
    if not mark:
        low, high = sorted(found.values())
        raise InputError(
            f"{cell.strip()!r} could mean {low:g} or {high:g}; "
            "write it with no thousands separator, or with a fourth decimal"
        )
    return found[mark]
