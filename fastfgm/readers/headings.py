"""The columns of a vendor's table, by their headings. Such tables hold many that are not needed."""

from collections.abc import Collection, Mapping, Sequence
from typing import NamedTuple

from .. import checks
from . import cells
from .kinds import heading_key
from .table import Table
from .usage import listed


class Vocabulary(NamedTuple):
    kind: str
    """Of table, as a message names it."""
    spellings: Mapping[str, Sequence[str]]
    """For each meaning, the keys of the headings that have it."""
    by_preference: Collection[str] = ()
    """Meanings that several columns may have, of which the earliest spelling is taken."""
    unused: Collection[str] = ()
    """The keys of standard headings that are known to have no bearing on the losses."""

    def meaning_of(self, key: str) -> str | None:
        found = (name for name, own in self.spellings.items() if key in (cells.key(name), *own))
        return next(found, None)


def _meanings(table: Table, vocabulary: Vocabulary, mapped: Mapping[str, str]) -> list[str | None]:
    """A column that the user maps to a meaning takes it from any other."""
    keys = list(map(heading_key, table.header))
    names, asked = list(map(vocabulary.meaning_of, keys)), {}
    for heading, meaning in mapped.items():
        for k in table.named(heading):
            asked[k] = vocabulary.meaning_of(cells.key(meaning))
            if asked[k] is None:
                hint = checks.suggest(meaning.lower(), vocabulary.spellings)
                table.report(
                    None, heading, f"{meaning!r} is no column of {vocabulary.kind}; {hint}"
                )
    names = [asked.get(k, None if own in asked.values() else own) for k, own in enumerate(names)]
    for name in set(vocabulary.by_preference) - set(asked.values()):
        rivals = [k for k, own in enumerate(names) if own == name]
        best = min((keys[k] for k in rivals), key=vocabulary.spellings[name].index, default="")
        names = [None if k in rivals and keys[k] != best else own for k, own in enumerate(names)]
    return names


def places_of(table: Table, vocabulary: Vocabulary, mapped: Mapping[str, str]) -> dict[str, int]:
    """The column that has each meaning."""
    names, places = _meanings(table, vocabulary, mapped), dict[str, int]()
    for k, name in enumerate(names):
        if name and places.setdefault(name, k) != k:
            other = table.header[places[name]]
            cause = f"{name} appears twice, here and as {other!r}; leave one out with --ignore"
            table.report(None, table.header[k], cause)
    return places


def note_unused(table: Table, vocabulary: Vocabulary, used: Collection[int]) -> None:
    """The other columns are left out, with a notice of those that may matter."""
    others = [heading for k, heading in enumerate(table.header) if k not in used]
    is_known = {
        own: heading_key(own) in vocabulary.unused or own in table.filtered for own in others
    }
    if known := [repr(own) for own in others if is_known[own]]:
        table.usage.leave_out(listed(known), "as not needed")
    if unknown := [repr(own) for own in others if not is_known[own]]:
        table.usage.leave_out(listed(unknown), f"as no column of {vocabulary.kind}", "--map")
