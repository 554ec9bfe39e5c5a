"""Amounts as they are shown, and a result in a notebook."""

import html
import math
from collections.abc import Iterable, Sequence

import numpy as np

from .queries import Queries

# From the first, no decimal is needed. Past the second, none is exact.
_SIX_DIGITS, _ALL_DIGITS = 1e5, 1e15
_NOTEBOOK_LEVELS = np.array([0.9, 0.99, 0.995])


def amount(value: float) -> str:
    """Six digits, with no exponent for ordinary sums of money."""
    return f"{value:,.0f}" if _SIX_DIGITS <= abs(value) < _ALL_DIGITS else f"{value:,.6g}"


def layer_text(deductible: float, limit: float, share: float) -> str:
    """As the market writes it, such as "50% of 200 xs 300"."""
    terms = f"{amount(limit) if limit < math.inf else 'unlimited'} xs {amount(deductible)}"
    return f"{100 * share:g}% of {terms}" if share < 1 else terms


def _html_table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    def line(tag: str, cells: Sequence[object]) -> str:
        texts = (html.escape(amount(c) if isinstance(c, float) else str(c)) for c in cells)
        return "<tr>" + "".join(f"<{tag}>{text}</{tag}>" for text in texts) + "</tr>"

    return f"<table>{line('th', header)}{''.join(line('td', row) for row in rows)}</table>"


def notebook_html(queries: Queries, title: str) -> str:
    levels = _NOTEBOOK_LEVELS
    rows = zip(levels, queries.value_at_risk(levels), queries.tvar(levels), strict=True)
    table = _html_table(["level", "VaR", "TVaR"], rows)
    facts = (
        f"Mean {amount(queries.mean())}, standard deviation {amount(queries.variance() ** 0.5)}, "
        f"estimated relative error {queries.worst:.1g}."
    )
    return f"<p><strong>{html.escape(title)}</strong><br>{facts}</p>{table}"
