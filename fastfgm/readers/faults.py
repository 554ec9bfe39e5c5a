"""The faults of one table, gathered so that one error can name them all."""

from collections.abc import Iterable

from ..errors import InputError, itemized
from .usage import rows_named

_MOST_SHOWN = 20  # Distinct faults, which fill a screen.


class Faults:
    def __init__(self, source: str) -> None:
        self._source = source
        self._lines: dict[tuple[str | None, str], list[object]] = {}
        """For each column and cause, the rows that have that fault."""

    def __len__(self) -> int:
        return len(self._lines)

    def add(self, lines: Iterable[object], column: str | None, cause: object) -> None:
        """With no `lines` it is a fault of the whole column, or with no `column` of the rows."""
        self._lines.setdefault((column, str(cause)), []).extend(lines)

    def with_one_more(self, lines: list[object], column: str | None, cause: object) -> InputError:
        """The error for the faults so far and for this one, which is not kept."""
        return self._error({**self._lines, (column, str(cause)): lines})

    def stop(self) -> None:
        """Raise one error for them all, if there are any."""
        if self._lines:
            raise self._error(self._lines)

    def stop_if_many(self) -> None:
        """For a reader that takes a pass over all rows to report each one."""
        if len(self._lines) > _MOST_SHOWN:
            self.stop()

    def _error(self, faults: dict[tuple[str | None, str], list[object]]) -> InputError:
        shown = list(faults.items())[:_MOST_SHOWN]
        texts = [(place_of(lines, column), cause) for (column, cause), lines in shown]
        if len(texts) == 1:
            ((place, cause),) = texts
            return InputError(f"{', '.join([self._source, *place])}: {cause}")
        items = [f"{', '.join(place)}: {cause}" if place else cause for place, cause in texts]
        count = f"over {_MOST_SHOWN}" if len(faults) > len(shown) else len(faults)
        return InputError(itemized(f"{self._source} has {count} faults", items))


def place_of(lines: list[object], column: str | None) -> list[str]:
    """The parts of a message that say where something is."""
    rows = [rows_named(list(dict.fromkeys(lines)))] if lines else []
    return rows + ([] if column is None else [f"column {column!r}"])
