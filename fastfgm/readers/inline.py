"""Risks that a model file writes out, each as a table with a book's columns as its keys."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import TypeAlias

import numpy as np

from .. import checks
from ..errors import InputError
from ..results.segments import Groups
from ..risks.base import Risk
from ..risks.derived import RiskMixture
from ..risks.recipes import UNNAMED, Recipe
from . import book_rows, cells
from .book_building import Named, named_policies
from .book_rows import ColumnError
from .book_terms import Policies, with_terms
from .cells import Cell
from .choices import CHOICE_NAMES
from .factor_columns import FactorColumns, sector_labels
from .model_keys import Toml, TomlTable, keyed, tables, take, values
from .scales import percent_fault

SOURCES = "risks", "losses", "events"
MODEL_KEYS = *SOURCES, *CHOICE_NAMES, "copula"
"""Those that make a model, at the top of a file or within a sum."""

Summing: TypeAlias = Callable[[TomlTable], Risk]
"""From such keys to the total of their model."""


def _part(given: TomlTable, summed: Summing) -> Risk:
    """A risk within another."""
    risk, count, _ = _policies(given, summed)
    if count > 1:
        raise ColumnError("count", "a risk within another cannot have one")
    return risk


def _read_cells(row: TomlTable, summed: Summing) -> book_rows.Terms:
    terms: book_rows.Terms = {}
    for key, value in row.items():
        try:
            in_percent = [cells.unit_of(own) == cells.PERCENT for own in (value, row.get("mean"))]
            if key in book_rows.AMOUNTS and in_percent == [True, False]:
                raise InputError(percent_fault(key))
            if key == "frequency" and isinstance(value, dict):
                terms[key] = _part(dict(value), summed)
            elif key not in book_rows.SWITCHES:
                terms[key] = values(value)
            elif book_rows.switch(key, value) == 1:
                terms[key] = 1.0
        except InputError as error:
            raise ColumnError(key, error) from None
    return terms


def _policies(given: TomlTable, summed: Summing) -> Policies:
    return _of_terms(**_terms(given, summed))


def _of_terms(unnamed: Risk | None = None, **terms: Cell) -> Policies:
    """The first is a sum or a mixture, if the terms name no other. See `recipes.UNNAMED`."""
    return with_terms(unnamed or book_rows.severity_from(terms), terms)


def _risk_of_terms(lists: book_rows.Terms, **terms: Cell) -> Risk:
    return _of_terms(**lists, **terms).risk


def _recipe(terms: book_rows.Terms) -> Recipe:
    """Lists and switches are no numeric inputs."""
    fixed = {
        key: own for key, own in terms.items() if key in (*book_rows.LISTS, *book_rows.SWITCHES)
    }
    return Recipe(
        partial(_risk_of_terms, fixed), {key: terms[key] for key in terms if key not in fixed}
    )


def _terms(given: TomlTable, summed: Summing) -> book_rows.Terms:
    name = cells.key(take(given, "distribution", "it"))
    own = {"mixture": ["parts"], "sum": list(MODEL_KEYS)}.get(name) or book_rows.parameters_of(name)
    given = {book_rows.column_named(key) or key: value for key, value in given.items()}
    quantiles = [key for key in given if book_rows.level_of(key) is not None]
    row = keyed(given, [*own, *book_rows.COLUMNS[2:], *quantiles], f"the {name} distribution")
    row.pop("notes", None)
    for column in row.keys() & book_rows.OF_THE_COPULA:
        raise ColumnError(column, "a risk within another cannot have one")
    risk = None
    if name == "sum":
        risk = summed({key: row.pop(key) for key in MODEL_KEYS if key in row})
    elif name == "mixture":
        parts = tables(take(row, "parts", "a mixture"), "parts")
        weights = [values(take(part, "weight", "each part")) for part in parts]
        risk = RiskMixture([_part(part, summed) for part in parts], weights)
    terms = _read_cells(row, summed)
    return {"distribution": name, **terms} if risk is None else {UNNAMED: risk, **terms}


def _take_optional(risk: TomlTable, name: str) -> Toml:
    keys = [key for key in risk if book_rows.column_named(key) == name]
    return risk.pop(keys[0]) if keys else None


def _take_loading(risk: TomlTable) -> float:
    loading, square = (_take_optional(risk, name) for name in book_rows.OF_THE_COPULA[:2])
    if square is None:
        return math.nan if loading is None else checks.number(values(loading), "loading", -1, 1)
    if loading is not None:
        raise ColumnError(
            book_rows.ASSET_CORRELATION, "it is the square of the loading, so give only one"
        )
    return math.sqrt(checks.number(values(square), book_rows.ASSET_CORRELATION, 0, 1))


def _take_label(risk: TomlTable, heading: str) -> str:
    """A key that has a use of its own, such as the sector, is left for that."""
    has_use = book_rows.column_named(heading) not in (None, "name") or cells.key(heading) == "name"
    if not (label := cells.text_of(take(dict(risk) if has_use else risk, heading, "it"))):
        raise ColumnError(heading, "it is empty; fill it in")
    return label


def inline_book(given: Toml, source: str, summed: Summing, headings: Sequence[str]) -> Named:
    """`headings` are the keys that are labels."""
    labels = {heading: list[str]() for heading in headings}
    entries: dict[str, Policies] = {}
    recipes, loadings, sectors, is_gaussian = [], [], [], False
    for number, item in enumerate(tables(given, f"{source}: risks"), 1):
        named = any(cells.key(key) == "name" for key in item)
        name = cells.text_of(take(dict(item), "name", "it") if named else "") or f"risk {number}"
        try:
            for heading, column in labels.items():
                column.append(_take_label(item, heading))
            item = {key: value for key, value in item.items() if cells.key(key) != "name"}
            if name in entries:
                raise ColumnError("name", "another risk has it too; names must differ")
            is_gaussian |= book_rows.ASSET_CORRELATION in map(book_rows.column_named, item)
            loadings.append(_take_loading(item))
            sector = _take_optional(item, book_rows.SECTOR)
            sectors.append("" if sector is None else str(sector))
            terms = _terms(item, summed)
            entries[name] = _of_terms(**terms)
            recipes.append(_recipe(terms))
        except InputError as error:
            key = f", key {error.column!r}" if isinstance(error, ColumnError) else ""
            raise InputError(f"{source}, risk {number} ({name}){key}: {error}") from None
    factors = FactorColumns.of(np.array(loadings), sector_labels(sectors), is_gaussian)
    columns = {heading: Groups.of(sector_labels(column)) for heading, column in labels.items()}
    return named_policies(entries, recipes, factors, columns, source)
