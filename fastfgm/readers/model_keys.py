"""The keys and values of a model file, however they are spelled."""

from collections.abc import Sequence
from typing import Any, TypeAlias

from .. import checks
from ..errors import InputError
from . import cells

Toml: TypeAlias = Any
"""A value as `tomllib` gives it, of whatever type the user wrote."""

TomlTable: TypeAlias = dict[str, Toml]

_LONGEST_QUOTE = 40  # characters of a wrong value that an error repeats


def keyed(table: Toml, known: Sequence[str], what: str) -> TomlTable:
    """The table, with its keys in their standard spelling."""
    if not isinstance(table, dict):
        shown = str(table)[:_LONGEST_QUOTE]
        raise InputError(f"{what} must be a table of keys and values, not {shown!r}")
    standard, found = {cells.key(name): name for name in known}, {}
    for name, value in table.items():
        own = standard.get(cells.key(name))
        if own is None:
            hint = checks.suggest(name.lower(), known)
            raise InputError(f"{what}: the key {name!r} is unknown; {hint}")
        if own in found:
            raise InputError(f"{what}: the key {name!r} is given twice")
        found[own] = value
    return found


def values(given: Toml) -> Toml:
    """Numbers, from any that were written as text, such as "50%"."""
    if isinstance(given, list):
        return [values(item) for item in given]
    return cells.number(given, None if "," in given else ".") if isinstance(given, str) else given


def take(table: TomlTable, name: str, what: str) -> Toml:
    """Remove the key, however it is spelled, and return its value."""
    for own in table:
        if cells.key(own) == cells.key(name):
            return table.pop(own)
    raise InputError(f"{what} needs the key {name!r}")


def tables(given: Toml, what: str) -> list[TomlTable]:
    """Copies, from which keys may be taken."""
    if not (given and isinstance(given, list) and all(isinstance(item, dict) for item in given)):
        raise InputError(f"{what} must be a list of tables")
    return [dict(item) for item in given]
