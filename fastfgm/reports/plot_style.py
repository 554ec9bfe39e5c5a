"""What the plots share: each risk's colour, and names that can be read in any script."""

import unicodedata
from collections.abc import Hashable, Iterable
from functools import lru_cache
from weakref import WeakKeyDictionary

import numpy as np
from fastfgm_kernels.arrays import FloatArray

from ..numerics.queries import Kind
from ..results.distribution import Distribution, law_of
from ..results.summary import by_name
from .measures import largest
from .text import plain

VISIBLE = 2e-3
"""The least relative error that an eye can see."""

INK, LINE, FILL, FAINT = "#1c2430", "#566578", "#9fb0c3", "#c9ced6"
"""For all that is not a risk: marks, lines, areas, and what stands behind."""

PALETTE = [
    *("#2f6fb7", "#e8851c", "#2e9a55", "#cf3b3b", "#8a5cc2", "#8c5a44"),
    *("#d668b0", "#a6a821", "#1fb0c0", "#f0c030", "#14476b", "#7fc97a"),
]
_RANKING_TAIL = np.array([0.01])  # where there are more risks than colours
_LONGEST_LABEL = 28  # characters, beside a plot of the usual size

_colours: WeakKeyDictionary[Distribution, dict[Hashable, str]] = WeakKeyDictionary()
"""Ranking a long book takes as long as its shares, and a report asks three times."""


def less_means(shares: FloatArray, means: FloatArray) -> FloatArray:
    """Shares of capital, by which the plots pick their risks. An infinite share stays so."""
    return shares - np.where(np.isfinite(means), means, 0.0)


def risk_colours(total: Distribution) -> dict[Hashable, str]:
    """They depend on the result alone, so that all its plots agree. Small risks may have none."""
    if total not in _colours:
        _colours[total] = dict(zip(_coloured_names(total), PALETTE, strict=False))
    return _colours[total]


def _coloured_names(total: Distribution) -> list[Hashable]:
    names = list(dict.fromkeys(total.names))
    if len(names) > len(PALETTE):
        law = law_of(total).coarsest.loosened(VISIBLE)
        var = law.quantile(Kind.ABOVE, _RANKING_TAIL).value
        shares = law.tail_shares(_RANKING_TAIL, var).shares[0] / _RANKING_TAIL
        names, shares = by_name(total.names, less_means(shares, law.mean_shares()))
        names = [names[k] for k in largest(shares, len(PALETTE))]
    return names


@lru_cache(maxsize=4096)
def _font_with(letter: str) -> str | None:
    """The family of an installed font that has it: Matplotlib's usual one, if that does."""
    from matplotlib import font_manager

    usual = font_manager.findfont(font_manager.FontProperties())
    others = (
        own.fname for own in font_manager.fontManager.ttflist if "Last Resort" not in own.name
    )
    for file in (usual, *others):
        try:
            if (font := font_manager.get_font(file)).get_char_index(ord(letter)):
                return str(font.family_name)
        except (OSError, RuntimeError):  # it has been removed since the list was made
            continue
    return None


def fonts_for(labels: Iterable[str]) -> list[str]:
    """Matplotlib takes each letter from the first of these that has it."""
    found = map(_font_with, dict.fromkeys("a" + "".join(labels)))
    return list(dict.fromkeys(filter(None, found)))


def label(name: Hashable, ends_at_axis: bool = False, longest: int = _LONGEST_LABEL) -> str:
    """A browser may draw wide letters that no font here has, so room is left for them."""
    text = plain(name)
    text = text if len(text) <= longest else text[: longest - 1] + "…"
    unknown = sum(unicodedata.east_asian_width(c) in "WF" and not _font_with(c) for c in text)
    text, room = text.replace("$", r"\$"), "\xa0" * unknown
    return room + text if ends_at_axis else text + room
