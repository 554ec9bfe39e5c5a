"""The terms of a treaty as the market writes them, such as "2m xs 3m"."""

import math
import re

from .. import checks
from ..errors import InputError
from ..results.sides.terms import StopLoss
from . import cells

_TERMS = re.compile(
    r"(?:(?P<share>.+?%)\s*(?:of|po)\s+)?(?P<limit>.+?)"
    r"\s*(?:xs|x/s|(?:in )?excess of)\s*(?P<over>.+)",
    re.IGNORECASE,
)


def read_stop_loss(text: str, option: str = "--stop-loss") -> StopLoss:
    """`option` is what a message calls it."""
    if not (found := _TERMS.fullmatch(text.strip())):
        raise InputError(
            f'{option} takes a limit and where it starts, as in "2m xs 3m", "unlimited xs 3m" '
            f'or "50% of 2m xs 3m", not {text!r}'
        )
    try:
        if "%" in found["limit"] + found["over"]:
            raise InputError("its limit and its start are amounts, not percentages")
        limit = math.inf
        if cells.key(found["limit"]) not in ("unlimited", "inf"):
            limit = checks.positive(_amount(found["limit"]), "its limit")
        share = checks.positive(_amount(found["share"] or "1"), "its share")
        deductible = checks.number(_amount(found["over"]), "its start")
        return StopLoss(deductible, limit, checks.number(share, "its share", 0, 1))
    except InputError as error:
        raise InputError(f"{option} {text!r}: {error}") from None


def read_amount(text: str, option: str) -> float:
    try:
        if "%" in text:
            raise InputError("it is an amount, not a percentage")
        return math.inf if cells.key(text) in ("unlimited", "inf") else _amount(text)
    except InputError as error:
        raise InputError(f"{option} {text!r}: {error}") from None


def _amount(text: str) -> float:
    """2,500 could be either of two numbers, and is refused."""
    return cells.number(text, None if "," in text else ".")
