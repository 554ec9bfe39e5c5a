"""From a file or a DataFrame to named risks and what it says of their copula."""

import tomllib
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from os import PathLike
from pathlib import Path
from typing import NamedTuple

from .. import checks
from ..copulas.base import Copula, portfolio_under
from ..errors import InputError, InputWarning, warn
from ..methods.book import Book
from ..results.segments import NO_LABELS, Labels
from ..risks.base import Risk, risk_of
from ..risks.discrete import history_column
from ..risks.event_table import EventTable
from ..risks.inputs import Inputs
from ..risks.recipes import keep_recipe
from ..risks.summed import Summed
from . import cells
from .book import read_book
from .book_building import RowTreaty
from .choices import CHOICE_NAMES, NO_CHOICES, Choices
from .copula_tables import Context
from .dependence import copula_from, uses_loadings
from .events import read_events
from .factor_columns import NO_FACTORS, FactorColumns
from .files import decode, read_bytes
from .history import read_history
from .inline import MODEL_KEYS, SOURCES, inline_book
from .kinds import TableKind, kind_as_mapped, kind_of, refuse_as_history
from .listing import read_listing
from .loans import read_loans
from .model_keys import Toml, TomlTable, keyed, values
from .outcomes import History
from .sources import Source, as_table
from .table import Table
from .usage import Usage

MODEL_VERSION = 1


class Model(NamedTuple):
    book: Book
    names: Sequence[str]
    factors: FactorColumns = NO_FACTORS
    labels: Labels = NO_LABELS
    """For each risk, or for each part of an event loss table."""
    treaties: Sequence[RowTreaty] = ()
    inputs: Inputs | None = None
    usage: Usage | None = None
    """What was used of a table, if the risks came from one."""
    history: History | None = None
    stated: Toml = None
    """The copula of a model file."""
    path: Path = Path()
    events: EventTable | None = None

    @property
    def unit(self) -> str | None:
        return self.usage.unit if self.usage else None

    @property
    def default_copula(self) -> str:
        """That of its loadings, or else independence."""
        if self.factors.loadings is None:
            return "independence"
        return "gaussian" if self.factors.is_gaussian else "factor"

    def copula(
        self, given: Copula | str | TomlTable | None = None, order: int | None = None
    ) -> Copula:
        """The one given, or else the file's own, or the default."""
        context = Context(self.names, self.path.parent, self.history, self.factors, order)
        if given is not None or self.stated is None:
            return copula_from(self.default_copula if given is None else given, context)
        try:
            copula = copula_from(self.stated, context)
            if copula.d != self.book.d:
                raise InputError(f"it covers {copula.d} risks, but there are {self.book.d}")
        except InputError as error:
            raise InputError(f"{self.path.name}, copula: {error}") from None
        return copula

    def warn_of_unused_loadings(self, given: str | TomlTable | None) -> None:
        """For a copula that has been built from the same argument."""
        chosen = self.stated if given is None else given
        if self.factors.loadings is not None and chosen is not None and not uses_loadings(chosen):
            way_out = f"for those, use --copula {self.default_copula}"
            warn(f"the book's loadings are not used; {way_out}", InputWarning)


def load_losses(source: Source, choices: Choices) -> Model:
    table = as_table(source, choices)
    refuse_as_history(table, choices.is_listing or choices.columns is not None)
    return _of_losses(table, choices)


def _of_losses(table: Table, choices: Choices) -> Model:
    if choices.labels:
        cause = "labels (--group-by) are for a book or an event loss table; a history has --by"
        raise table.error(None, None, cause)
    is_listing = choices.is_listing or kind_of(table.header) is TableKind.PERIODS
    history = (read_listing if is_listing else read_history)(table, choices)
    tail = history.thinnest_tail
    columns = [history_column(own, history.weights, tail) for own in history.losses.T]
    book = Book.of(columns, lambda own: own)
    return Model(book, history.columns, usage=table.usage, history=history)


def load_book(source: Source, choices: Choices = NO_CHOICES) -> Model:
    """A table, or a model file."""
    if isinstance(source, str | PathLike) and Path(source).suffix.lower() == ".toml":
        if replace(choices, labels=()) != NO_CHOICES:
            raise InputError(
                "a model file says itself how its table is read; put the options in it"
            )
        return _load_model(Path(source), choices.labels)
    return _load_table(source, choices)


def _load_table(source: Source, choices: Choices) -> Model:
    """A book, unless its headings leave no doubt that it is another kind of table."""
    table = as_table(source, choices)
    kind = kind_as_mapped(table, choices.map)
    if kind in (None, TableKind.BOOK):
        return Model(*read_book(table, choices), table.usage)
    if kind is TableKind.LOANS:
        return Model(*read_loans(table, choices), table.usage)
    if kind is TableKind.PERIODS and not choices.map:
        return _of_losses(table, choices)
    if kind is TableKind.EVENTS and table.find("EventId"):
        return _of_events(table, choices)
    raise table.error(None, None, kind.value)


def load_events(source: Source, choices: Choices) -> Model:
    table = as_table(source, choices)
    # A vendor's table may name the distribution of each event's loss, as a book does.
    if (kind := kind_as_mapped(table, choices.map)) and kind not in (
        TableKind.EVENTS,
        TableKind.BOOK,
    ):
        raise table.error(None, None, kind.value)
    return _of_events(table, choices)


def _of_events(table: Table, choices: Choices) -> Model:
    events, labels = read_events(table, choices)
    return Model(events.book(), events.risk_names, labels=labels, usage=table.usage, events=events)


def _load_model(path: Path, labels: Sequence[str], within: tuple[Path, ...] = ()) -> Model:
    """`labels` are besides its own. `within` holds the files whose sums have led to this one."""
    if path.resolve() in within:
        raise InputError(f"{path.name} is a sum within itself")
    try:
        parsed = tomllib.loads(decode(read_bytes(path), path.name).replace("\xa0", " "))
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise InputError(f"{path.name} is not valid TOML: {error}") from None
    spec = keyed(parsed, ("version", *MODEL_KEYS, "notes"), path.name)
    if checks.whole(values(spec.get("version", 1)), "version") > MODEL_VERSION:
        raise InputError(f"{path.name} has format version {spec['version']}; upgrade fastfgm")
    return _model_of(spec, path, (*within, path.resolve()), labels)


def _model_of(
    spec: TomlTable, path: Path, within: tuple[Path, ...], labels: Sequence[str] = ()
) -> Model:
    sources = [key for key in SOURCES if key in spec]
    if len(sources) != 1 or ("columns" in spec and "losses" not in spec):
        raise InputError(
            f"{path.name} needs either risks, or losses with optional columns, or events"
        )
    named = spec[source := sources[0]]
    other = path.parent / named.strip().replace("\\", "/") if isinstance(named, str) else None
    try:
        choices = Choices.checked("losses" in spec, **{own: spec.get(own) for own in CHOICE_NAMES})
    except InputError as error:
        raise InputError(f"{path.name}: {error}") from None
    by_key = {cells.key(heading): heading for heading in (*labels, *choices.labels)}
    choices = replace(choices, labels=tuple(by_key.values()))
    is_model = other is not None and source == "risks" and other.suffix.lower() == ".toml"
    if other and not is_model:
        model = {"risks": _load_table, "losses": load_losses, "events": load_events}[source](
            other, choices
        )
    elif source != "risks":
        raise InputError(f"{path.name}: {source} must name a file")
    elif replace(choices, labels=()) != NO_CHOICES:
        raise InputError(
            f"{path.name}: risks names no table, so nothing can be said of reading one"
        )
    elif other:
        model = _load_model(other, choices.labels, within)
        if "copula" not in spec:
            return model
    else:
        summed = partial(_summed, path=path, within=within)
        model = Model(*inline_book(named, path.name, summed, choices.labels))
    return model._replace(stated=spec.get("copula"), path=path)


def _summed(spec: TomlTable, path: Path, within: tuple[Path, ...]) -> Risk:
    model = _model_of(spec, path, within)
    copula = model.copula()
    model.warn_of_unused_loadings(None)
    summed = Summed(model.names, model.book, copula, model.inputs, portfolio_under(copula))
    risk = risk_of(summed.family())
    keep_recipe(risk, summed.recipe())
    return risk
