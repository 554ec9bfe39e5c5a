"""Labels that make a row suspect of summing up others, such as "Total" and "Average"."""

import re
from collections.abc import Sequence
from typing import NamedTuple

from . import cells

TOTAL_WORDS = frozenset(
    {"total", "totals", "subtotal", "subtotals", "grandtotal", "totale", "totaal", "gesamt"}
    | {"summe", "zwischensumme", "insgesamt", "合計", "合计", "总计", "小計", "小计"}
)
"""These make any label suspect. The others do so only as the whole of one."""

_OTHER_SUMS = frozenset({"sum", "all", "overall", "somme", "suma"})
_WHOLES = frozenset({"portfolio", "book", "company", "group", "aggregate", "combined"})
"""These often name a total, but may well name a part."""

_STATISTICS = frozenset(
    {"average", "avg", "mean", "median", "max", "maximum", "min", "minimum", "sd", "std", "stdev"}
    | {"deviation", "mittel", "mittelwert", "durchschnitt", "moyenne", "promedio", "平均"}
)
_FILLERS = {"grand", "sub", "years", "year", "lines", "claims", "standard", "dev", "for", "of", "q"}
_FILLERS |= {"events", "perils", "loans", "risks"}
_LETTERS = re.compile(r"[^\W\d_]{2,}")

SUM_WORDS = TOTAL_WORDS | _OTHER_SUMS | _WHOLES
SUMMARY_WORDS = SUM_WORDS | _STATISTICS


class Suspect(NamedTuple):
    label: str
    is_plain: bool
    """Whether the label can mean nothing else, so that a row that matches nothing is in doubt."""

    @property
    def says_total(self) -> bool:
        return not TOTAL_WORDS.isdisjoint(cells.words(self.label))


def _is_plain(words: list[str]) -> bool:
    """As "Total 2019" and "All years" are, but not "Total Energies" or "Group"."""
    is_known = all(word.isdigit() or word in SUMMARY_WORDS | _FILLERS for word in words)
    return is_known and not (SUMMARY_WORDS - _WHOLES).isdisjoint(words)


def rows_called(vocabulary: frozenset[str], labels: Sequence[str]) -> dict[int, Suspect]:
    """One look at the words of the whole column settles it for nearly all tables."""
    distinct = set(labels)
    if vocabulary.isdisjoint(_LETTERS.findall("\n".join(distinct).casefold())):
        return {}
    words_of = {label: cells.words(label) for label in distinct}
    spellings, found = set(map(tuple, words_of.values())), {}
    for label, words in words_of.items():
        if not TOTAL_WORDS.isdisjoint(words):
            # "Wind total" is a subtotal if other rows are called "Wind".
            rest = tuple(word for word in words if word not in TOTAL_WORDS | {"sub", "for", "of"})
            found[label] = Suspect(label, _is_plain(words) or rest in spellings)
        elif not vocabulary.isdisjoint(words) and (_is_plain(words) or _WHOLES.issuperset(words)):
            found[label] = Suspect(label, _is_plain(words))
    rows = {row: found[label] for row, label in enumerate(labels) if label in found}
    return rows if len(rows) < len(labels) else {}
