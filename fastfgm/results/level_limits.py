"""Levels that a model's evidence does not reach.

A history of n years says nothing of losses that are rarer than 1 in n. Nor does a copula of the
order n, of how such losses come together.
"""

from collections.abc import Iterable, Sequence

from ..copulas.state_law import StateLaw
from ..errors import FitWarning, InputWarning, warn
from ..methods.book import Book

_ROUND_OFF = 1e-9  # So that 100 years can show the level 0.99, though 1 - 0.99 is not 0.01.


def beyond_history(book: Book, levels: Iterable[float]) -> str | None:
    """What to say of the levels that the book's history cannot show. The level 1 asks for none."""
    if not (tail := book.thinnest_tail):
        return None
    beyond = [f"{own:.10g}" for own in levels if 0 < 1 - own < tail * (1 - _ROUND_OFF)]
    if not beyond:
        return None
    which = f"the level {beyond[0]}" if len(beyond) == 1 else f"levels such as {beyond[0]}"
    return (
        f"the history cannot show {which}: its worst outcome has a chance of 1 in {1 / tail:,.6g}, "
        f"so results above the level {1 - tail:.6g} hold no loss worse than was seen, and are "
        "likely to be too low; use a longer history, or fit distributions to it"
    )


def warn_if_beyond_history(book: Book, levels: Iterable[float]) -> None:
    if message := beyond_history(book, levels):
        warn(message, InputWarning)


def _warn_if_beyond_order(law: StateLaw, levels: Iterable[float]) -> None:
    if (order := law.matched_order) is None:
        return
    for level in [level for level in levels if 0 < 1 - level < (1 - _ROUND_OFF) / order][:1]:
        warn(
            f"a copula that is matched at order {order} makes the risks independent within their "
            f"worst 1 in {order}, so at the level {level:.10g} it gives less capital than the "
            "Gaussian copula with the same rank correlations. For that, use --copula gaussian "
            "(GaussianCopula.from_spearman)",
            FitWarning,
        )


def warn_of_levels(book: Book, law: StateLaw, levels: Sequence[float]) -> None:
    warn_if_beyond_history(book, levels)
    _warn_if_beyond_order(law, levels)
