"""The table of scenarios that `fastfgm batch` runs. Files are read here, so workers need none."""

import hashlib
from functools import lru_cache
from pathlib import Path
from typing import NamedTuple

from .. import checks
from ..copulas.markov import Independence
from ..errors import InputError, LimitError, collected_warnings
from ..options import Options, asked_rtol
from ..portfolio import Portfolio, portfolio_of
from ..readers import cells
from ..readers.files import digests_of_reads
from ..readers.model import Model, load_book
from ..readers.sources import read_table
from ..reports.text import spreadsheet_text
from ..version import __version__
from .results_file import FORMAT_VERSION
from .work import Scenario

_REQUIRED, _OPTIONAL = ("name", "book"), ("copula", "order", "span", "notes")
_SYNONYMS = {"bookfile": "book", "file": "book"}
_OPEN_BOOKS = 4  # kept once read, so that scenarios may take turns among a few
_DIGEST_DIGITS = 24  # hexadecimal: 96 bits


class Prepared(NamedTuple):
    scenario: Scenario
    inputs: str
    """A digest of all that its results depend on. Empty if it could not be built."""
    notices: list[str]
    """The warnings from reading its files."""


class _Opened(NamedTuple):
    model: Model
    portfolio: Portfolio
    digests: list[str]
    notices: list[str]


class ScenarioFile:
    def __init__(self, path: Path, levels: tuple[float, ...], options: Options) -> None:
        self._folder, self._levels, self._options = path.parent, levels, options
        self._table = read_table(path, text_rows=True)
        self._columns = self._named_columns()
        self._table.labels = {
            k for k, name in enumerate(self._columns) if name not in ("span", "order")
        }
        self.names = self._checked_names()
        """As the results file writes them."""
        self._opened = lru_cache(_OPEN_BOOKS)(self._open)

    def _named_columns(self) -> dict[str, cells.Row]:
        table, columns = self._table, {}
        for header, column in zip(table.header, table.columns, strict=True):
            name = _SYNONYMS.get(cells.key(header), cells.key(header))
            if name in columns:
                raise table.error(None, header, "it appears twice")
            if name not in _REQUIRED + _OPTIONAL:
                hint = checks.suggest(name, _REQUIRED + _OPTIONAL)
                raise table.error(None, header, f"unknown column; {hint}")
            columns[name] = column
        for name in _REQUIRED:
            if name not in columns:
                raise table.error(None, name, "a table of scenarios needs this column")
        return columns

    def _checked_names(self) -> list[str]:
        names, seen = [spreadsheet_text(cells.text_of(c)) for c in self._columns["name"]], set()
        for row, name in enumerate(names):
            if not name or name in seen:
                raise self._table.error(row, "name", "each scenario needs a name of its own")
            seen.add(name)
        return names

    def _cell(self, column: str, row: int) -> cells.Cell:
        """None if it is blank, or the column is missing."""
        cell = self._columns[column][row] if column in self._columns else None
        return None if cells.is_blank(cell) else cell

    def _open(self, book: str) -> _Opened:
        with digests_of_reads() as digests, collected_warnings() as notices:
            model = load_book(self._folder / book.replace("\\", "/"))
        return _Opened(model, portfolio_of(model, Independence(model.book.d)), digests, notices)

    def prepare(self, row: int) -> Prepared:
        """A row that is at fault gives a scenario that holds its error."""
        try:
            return self._build(row)
        except (InputError, LimitError) as error:
            return Prepared(Scenario(row, self._table.error(row, None, error), {}), "", [])

    def _build(self, row: int) -> Prepared:
        book, copula, span = (self._cell(column, row) for column in ("book", "copula", "span"))
        if book is None:
            raise InputError("the book file is not named")
        copula = None if copula is None else cells.text_of(copula)
        span = None if span is None else self._table.parse(span)
        order = self._cell("order", row)
        order = None if order is None else checks.whole(self._table.parse(order), "order")
        opened, options = self._opened(cells.text_of(book)), self._options
        with digests_of_reads() as digests, collected_warnings() as notices:
            portfolio = opened.portfolio.with_copula(opened.model.copula(copula, order))
            opened.model.warn_of_unused_loadings(copula)
        inputs = repr(
            (__version__, opened.digests, digests, copula, span, self._levels, options["rtol"])
        )
        if options["effort"] != 1:
            inputs += f" at effort {options['effort']}"
        if (
            asked_rtol(options["rtol"]) is not None
        ):  # It may equal the default, and yet be stricter.
            inputs += " as asked"
        if order is not None:
            inputs += f" at order {order}"
        digest = hashlib.sha256(inputs.encode()).hexdigest()[:_DIGEST_DIGITS]
        scenario = Scenario(row, portfolio, options | {"span": span})
        return Prepared(scenario, f"{FORMAT_VERSION}-{digest}", opened.notices + notices)
