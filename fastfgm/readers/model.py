"""From a file or a DataFrame to named risks and what it says of their copula."""

import math
import tomllib
from collections.abc import Sequence
from os import PathLike
from pathlib import Path
from typing import NamedTuple

import numpy as np
from fastfgm_kernels.arrays import FloatArray

from .. import checks
from ..copulas.base import Copula
from ..errors import InputError, InputWarning, warn
from ..methods.book import Book
from ..risks.convert import as_family
from ..risks.derived import RiskMixture
from ..risks.discrete import Empirical
from . import book_rows, cells
from .book import Named, named_policies, read_book
from .book_rows import Policies
from .choices import CHOICE_NAMES, NO_CHOICES, Choices
from .dependence import Context, copula_from, uses_loadings
from .files import decode, read_bytes
from .history import History, read_history
from .listing import read_listing
from .model_keys import Toml, TomlTable, keyed, tables, take, values
from .sources import Source, as_table
from .usage import Usage

MODEL_VERSION = 1


class Model(NamedTuple):
    book: Book
    names: Sequence[str]
    loadings: FloatArray | None = None
    usage: Usage | None = None
    """What was used of a table, if the risks came from one."""
    history: History | None = None
    stated: Toml = None
    """The copula of a model file."""
    path: Path = Path()

    def copula(self, given: Copula | str | None = None, order: int | None = None) -> Copula:
        """The one given, or else the file's own, or that of its loadings, or independence."""
        context = Context(self.names, self.path.parent, self.history, self.loadings, order)
        if given is not None or self.stated is None:
            default = "independence" if self.loadings is None else "factor"
            return copula_from(default if given is None else given, context)
        try:
            copula = copula_from(self.stated, context)
            if copula.d != self.book.d:
                raise InputError(f"it covers {copula.d} risks, but there are {self.book.d}")
        except InputError as error:
            raise InputError(f"{self.path.name}, copula: {error}") from None
        return copula

    def warn_of_unused_loadings(self, given: str | None) -> None:
        """For a copula that has been built from the same argument."""
        chosen = self.stated if given is None else given
        if self.loadings is not None and chosen is not None and not uses_loadings(chosen):
            warn("the book's loadings are not used; for those, use --copula factor", InputWarning)


def load_losses(source: Source, choices: Choices) -> Model:
    table = as_table(source, choices)
    history = (read_listing if choices.is_listing else read_history)(table, choices)
    book = Book.of([Empirical(column) for column in history.losses.T], as_family)
    return Model(book, history.columns, None, table.usage, history)


def load_book(source: Source, choices: Choices = NO_CHOICES) -> Model:
    """A table, or a model file."""
    if isinstance(source, str | PathLike) and Path(source).suffix.lower() == ".toml":
        if choices != NO_CHOICES:
            raise InputError(
                "a model file says itself how its table is read; put the options in it"
            )
        return _load_model(Path(source))
    return _load_table(source, choices)


def _load_table(source: Source, choices: Choices) -> Model:
    table = as_table(source, choices)
    return Model(*read_book(table, choices), table.usage)


def _inline(given: TomlTable) -> Policies:
    name = cells.key(take(given, "distribution", "it"))
    own = ["parts"] if name == "mixture" else book_rows.parameters_of(name)
    given = {book_rows.column_named(key) or key: value for key, value in given.items()}
    row = keyed(given, [*own, *book_rows.COLUMNS[2:]], f"the {name} distribution")
    row.pop("notes", None)
    if book_rows.LOADING in row:
        raise book_rows.ColumnError(book_rows.LOADING, "a part of a mixture cannot have one")
    parts = tables(take(row, "parts", "a mixture"), "parts") if name == "mixture" else []
    for key, value in row.items():
        try:
            in_percent = [cells.unit_of(own) == cells.PERCENT for own in (value, given.get("mean"))]
            if key in book_rows.AMOUNTS and in_percent == [True, False]:
                raise InputError(book_rows.percent_fault(key))
            row[key] = values(value)
        except InputError as error:
            raise book_rows.ColumnError(key, error) from None
    if not parts:
        row["distribution"] = name
        return book_rows.with_terms(book_rows.severity_from(row), row)
    weights = [values(take(part, "weight", "each part")) for part in parts]
    risks, counts = zip(*map(_inline, parts), strict=True)
    if max(counts) > 1:
        raise book_rows.ColumnError("count", "a part of a mixture cannot have one")
    return book_rows.with_terms(RiskMixture(risks, weights), row)


def _take_loading(risk: TomlTable) -> float:
    if not any(cells.key(key) == book_rows.LOADING for key in risk):
        return math.nan
    return checks.number(values(take(risk, book_rows.LOADING, "it")), book_rows.LOADING, -1, 1)


def _inline_book(given: Toml, source: str) -> Named:
    entries: dict[str, Policies] = {}
    loadings = []
    for number, item in enumerate(tables(given, f"{source}: risks"), 1):
        named = any(cells.key(key) == "name" for key in item)
        name = cells.text_of(take(item, "name", "a risk") if named else "") or f"risk {number}"
        try:
            if name in entries:
                raise book_rows.ColumnError("name", "another risk has it too; names must differ")
            loadings.append(_take_loading(item))
            entries[name] = _inline(item)
        except InputError as error:
            key = f", key {error.column!r}" if isinstance(error, book_rows.ColumnError) else ""
            raise InputError(f"{source}, risk {number} ({name}){key}: {error}") from None
    return named_policies(entries, np.array(loadings), source)


def _load_model(path: Path) -> Model:
    try:
        parsed = tomllib.loads(decode(read_bytes(path), path.name).replace("\xa0", " "))
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise InputError(f"{path.name} is not valid TOML: {error}") from None
    spec = keyed(
        parsed, ("version", "risks", "losses", *CHOICE_NAMES, "copula", "notes"), path.name
    )
    if checks.whole(values(spec.get("version", 1)), "version") > MODEL_VERSION:
        raise InputError(f"{path.name} has format version {spec['version']}; upgrade fastfgm")
    if ("risks" in spec) == ("losses" in spec) or ("columns" in spec and "risks" in spec):
        raise InputError(f"{path.name} needs either risks, or losses with optional columns")
    named = spec.get("risks", spec.get("losses"))
    other = path.parent / named.strip().replace("\\", "/") if isinstance(named, str) else None
    try:
        choices = Choices.checked("losses" in spec, **{own: spec.get(own) for own in CHOICE_NAMES})
    except InputError as error:
        raise InputError(f"{path.name}: {error}") from None
    if other:
        model = (_load_table if "risks" in spec else load_losses)(other, choices)
    elif "losses" in spec:
        raise InputError(f"{path.name}: losses must name a file")
    elif choices != NO_CHOICES:
        raise InputError(
            f"{path.name}: risks names no table, so nothing can be said of reading one"
        )
    else:
        model = Model(*_inline_book(named, path.name))
    return model._replace(stated=spec.get("copula"), path=path)
