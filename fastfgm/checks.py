"""Argument checks. Each returns a clean value of its own, or raises `InputError`."""

import difflib
import math
import operator
from collections.abc import Iterable
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from fastfgm_kernels.arrays import BoolArray, FloatArray

from .errors import InputError

Values: TypeAlias = Any
"""A float for a scalar query, and otherwise an array of the query's shape."""

_SIXTH_DECIMAL = 5.1e-7  # half of it, and a little for round-off
_MOST_ROUNDING = 1e-4  # in all; the errors of many values mostly cancel, so more is a mistake
_MOST_LISTED = 24  # choices in a message


def number(value: Any, name: str, low: float = -math.inf, high: float = math.inf) -> float:
    """A finite number from `low` to `high`."""
    try:
        if isinstance(value, str | bytes | bool):
            raise TypeError
        found = float(value)
    except (TypeError, ValueError):
        raise InputError(f"{name} must be a number, not {value!r}") from None
    if not math.isfinite(found):
        raise InputError(f"{name} must be a finite number, not {found}")
    if not low <= found <= high:
        span = f"at least {low:g}" if high == math.inf else f"between {low:g} and {high:g}"
        raise InputError(f"{name} must be {span}, not {found:g}")
    return found


def positive(value: object, name: str) -> float:
    found = value if type(value) is float and value < math.inf else number(value, name)
    if found <= 0:
        raise InputError(f"{name} must be above 0, not {found:g}")
    return found


class LayerTerms(NamedTuple):
    deductible: float
    limit: float
    share: float


def layer_terms(
    deductible: float, limit: float, share: float, lowest_deductible: float = 0.0
) -> LayerTerms:
    """The limit may be infinite, and the share is above 0 and at most 1."""
    return LayerTerms(
        number(deductible, "deductible", lowest_deductible),
        math.inf if limit == math.inf else positive(limit, "limit"),
        number(positive(share, "share"), "share", 0, 1),
    )


def whole(value: Any, name: str, low: int = 1) -> int:
    try:
        if isinstance(value, bool):
            raise TypeError
        found = operator.index(value)
    except TypeError:
        if not (isinstance(value, float) and value.is_integer()):
            raise InputError(f"{name} must be a whole number, not {value!r}") from None
        found = int(value)
    if found < low:
        raise InputError(f"{name} must be at least {low}, not {found}")
    return found


def numbers(values: Any, name: str, signed: bool = True) -> FloatArray:
    """A float array with no NaN. It may be the caller's own, so it must not be written to."""
    try:
        if np.iscomplexobj(values) or values is None or isinstance(values, str):
            raise TypeError
        masked = isinstance(values, np.ma.MaskedArray)
        found = np.asarray(values.astype(float).filled(np.nan) if masked else values, float)
    except (TypeError, ValueError):
        raise InputError(f"{name} must be real numbers, in rows of equal length") from None
    if found.size and not (least := found.min()) >= (-math.inf if signed else 0):
        if np.isnan(least):
            raise InputError(f"{name} has NaN{_at(np.isnan(found))}; remove or fill missing values")
        raise InputError(
            f"{name} has a negative value{_at(found < 0)} ({found[found < 0][0]:g}); "
            "all must be 0 or more"
        )
    return found


def _at(bad: BoolArray) -> str:
    return f" at index {', '.join(map(str, np.argwhere(bad)[0]))}" if bad.ndim else ""


def amounts(values: object, name: str, ndim: int = 1, signed: bool = False) -> FloatArray:
    """As `numbers`, but not empty, and by default none below 0."""
    found = numbers(values, name, signed)
    if found.ndim != ndim or not found.size:
        raise InputError(f"{name} must be a non-empty {ndim}-D array, not of shape {found.shape}")
    return found


def rounding_slack(count: int) -> float:
    """How far from its due a sum of `count` values can be if each was typed with six decimals."""
    return min(_SIXTH_DECIMAL * max(count, 2), _MOST_ROUNDING)


def masses(values: object, name: str, ndim: int = 1) -> FloatArray:
    """A read-only copy whose last axis sums to 1. Only rounding is scaled away."""
    found = amounts(values, name, ndim)
    totals = found.sum(axis=-1, keepdims=True)
    wrong = ~(np.abs(totals - 1) <= rounding_slack(found.shape[-1]))
    if wrong.any():
        row = f" in row {np.flatnonzero(wrong)[0]}" if ndim > 1 else ""
        raise InputError(
            f"{name} must sum to 1, but the sum{row} is {totals[wrong][0]:.9g}; "
            "add the missing mass, or divide by the sum"
        )
    return frozen(np.divide(found, totals, order="C"))


def frozen(array: FloatArray) -> FloatArray:
    array.flags.writeable = False
    return array


def levels(values: object, name: str = "level") -> FloatArray:
    if type(values) is float and 0 <= values <= 1:
        return np.array(values)
    found = numbers(values, name)
    wrong = found[(found < 0) | (found > 1)]
    if wrong.size:
        hint = f"; for {wrong[0]:g}% write {wrong[0] / 100:.12g}" if 1 < wrong[0] <= 100 else ""
        raise InputError(f"{name} must be between 0 and 1, not {wrong[0]:g}{hint}")
    return found


def subset(given: object, d: int) -> tuple[int, ...]:
    """A subset of range(d), sorted."""
    if not isinstance(given, Iterable):
        raise InputError(f"a subset is a tuple of indices such as (0, 1), not {given!r}")
    members = sorted(whole(k, "an index", 0) for k in given)
    if members and members[-1] >= d:
        raise InputError(f"index {members[-1]} is out of range: {d} risks count from 0 to {d - 1}")
    if len(set(members)) < len(members):
        raise InputError(f"the subset {tuple(members)} names a risk twice")
    return tuple(members)


def suggest(word: object, known: Iterable[str]) -> str:
    """The end of a message about an unknown word."""
    choices = list(known)
    close = difflib.get_close_matches(str(word), choices, 1)
    listed = ", ".join(choices[:_MOST_LISTED]) + (", ..." if len(choices) > _MOST_LISTED else "")
    return f"did you mean {close[0]!r}?" if close else f"choose from {listed}"


def choice(value: object, name: str, known: Iterable[str]) -> str:
    choices = list(known)
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"unknown {name} {value!r}; {suggest(value, choices)}")
    return value


def shaped(values: FloatArray, like: FloatArray) -> Values:
    """Flat results in the shape of the query: a plain float for a scalar."""
    found = values.reshape(like.shape + values.shape[1:])
    return found if found.ndim else float(found)
