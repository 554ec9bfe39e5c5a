"""From a file or a DataFrame to named risks and what it says of their copula."""

import tomllib
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

from .. import checks
from ..copulas.base import Copula
from ..errors import InputError
from ..methods.book import Book
from ..risks.base import Risk
from ..risks.convert import as_risk
from ..risks.discrete import Empirical
from ..risks.mixture import RiskMixture
from . import cells, rows
from .books import Named, expand, read_book
from .dependence import copula_from, keyed, tables, take, values
from .files import decode, read_bytes
from .history import History, read_history
from .table import as_table

MODEL_VERSION = 1


class Model(NamedTuple):
    book: Named
    history: History | None = None
    stated: Any = None
    """The copula of a model file."""
    path: Path = Path()

    def copula(self, given: Copula | str | None = None) -> Copula:
        """The one given, or else the file's own, or else independence."""
        if given is not None or self.stated is None:
            return copula_from(
                "independence" if given is None else given, self.book.names, history=self.history
            )
        try:
            copula = copula_from(self.stated, self.book.names, self.path.parent, self.history)
            if copula.d != len(self.book.names):
                raise InputError(
                    f"it covers {copula.d} risks, but there are {len(self.book.names)}"
                )
        except InputError as error:
            raise InputError(f"{self.path.name}, copula: {error}") from None
        return copula


def load_losses(source: Any, columns: Sequence[str] | None = None) -> Model:
    history = read_history(as_table(source), columns)
    risks = Book.of([Empirical(column) for column in history.losses.T], as_risk)
    return Model(Named(risks, history.columns), history)


def load_book(source: Any) -> Model:
    if not isinstance(source, str) and not hasattr(source, "__fspath__"):
        return Model(read_book(as_table(source)))
    path = Path(source)
    return _load_model(path) if path.suffix.lower() == ".toml" else Model(read_book(as_table(path)))


def _inline(given: dict[str, Any]) -> tuple[Risk, int]:
    name = cells.key(take(given, "distribution", "it"))
    own = ["parts"] if name == "mixture" else rows.parameters_of(name)
    given = {rows.column_named(key) or key: value for key, value in given.items()}
    row = keyed(given, [*own, *rows.COLUMNS[2:]], f"the {name} distribution")
    row.pop("notes", None)
    parts = tables(take(row, "parts", "a mixture"), "parts") if name == "mixture" else []
    for key, value in row.items():
        try:
            row[key] = values(value)
        except InputError as error:
            raise rows.ColumnError(key, error) from None
    if not parts:
        row["distribution"] = name
        return rows.with_terms(rows.severity_from(row), row)
    weights = [values(take(part, "weight", "each part")) for part in parts]
    risks, counts = zip(*map(_inline, parts), strict=True)
    if max(counts) > 1:
        raise rows.ColumnError("count", "a part of a mixture cannot have one")
    return rows.with_terms(RiskMixture(risks, weights), row)


def _inline_book(given: Any, source: str) -> Named:
    entries: dict[str, tuple[str, Risk, int]] = {}
    for number, item in enumerate(tables(given, f"{source}: risks"), 1):
        named = any(cells.key(key) == "name" for key in item)
        name = cells.text_of(take(item, "name", "a risk") if named else "") or f"risk {number}"
        try:
            if name in entries:
                raise rows.ColumnError("name", "another risk has it too; names must differ")
            entries[name] = (name, *_inline(item))
        except InputError as error:
            key = f", key {error.column!r}" if isinstance(error, rows.ColumnError) else ""
            raise InputError(f"{source}, risk {number} ({name}){key}: {error}") from None
    return expand(entries.values(), source)


def _load_model(path: Path) -> Model:
    try:
        parsed = tomllib.loads(decode(read_bytes(path), path.name).replace("\xa0", " "))
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise InputError(f"{path.name} is not valid TOML: {error}") from None
    spec = keyed(parsed, ("version", "risks", "losses", "columns", "copula", "notes"), path.name)
    if checks.whole(values(spec.get("version", 1)), "version") > MODEL_VERSION:
        raise InputError(f"{path.name} has format version {spec['version']}; upgrade fastfgm")
    if ("risks" in spec) == ("losses" in spec) or ("columns" in spec and "risks" in spec):
        raise InputError(f"{path.name} needs either risks, or losses with optional columns")
    named = spec.get("risks", spec.get("losses"))
    other = path.parent / named.strip().replace("\\", "/") if isinstance(named, str) else None
    if "risks" in spec:
        model = Model(read_book(as_table(other)) if other else _inline_book(named, path.name))
    elif other and isinstance(spec.get("columns", []), list):
        model = load_losses(other, spec.get("columns"))
    else:
        raise InputError(f"{path.name}: losses must name a file, and columns must be a list")
    return model._replace(stated=spec.get("copula"), path=path)
