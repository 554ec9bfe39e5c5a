"""The risks that a book is to quote for, from a table or a model file."""

from pathlib import Path

from ..results.what_ifs import Candidates
from .choices import Choices
from .model import Model, load_book
from .sources import as_table
from .usage import check_same_unit


def load_candidates(path: Path, of_book: Choices) -> Model:
    """What the user says of the book's headings holds for those that this table has too."""
    if path.suffix.lower() == ".toml":
        return load_book(path)
    has = as_table(path).find
    choices = Choices(
        ignore=list(filter(has, of_book.ignore)),
        labels=list(filter(has, of_book.labels)),
        set={heading: own for heading, own in of_book.set.items() if not has(heading)},
        unit={heading: own for heading, own in of_book.unit.items() if has(heading)},
        map={heading: own for heading, own in of_book.map.items() if has(heading)},
    )
    return load_book(path, choices)


def check_unit(of_book: str | None, of_candidates: str | None) -> None:
    check_same_unit(of_book, of_candidates, ("the book", "the candidates"))


def candidates_in(model: Model, unit: str | None) -> Candidates:
    """`unit` is that of the book that they are for."""
    check_unit(unit, model.unit)
    return Candidates(model.names, model.book, model.factors.loadings, model.factors.sectors)
