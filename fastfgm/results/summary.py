"""Tables of results, by risk name."""

import html
from collections.abc import Hashable, Iterable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from fastfgm_kernels.protocol import Array

from ..copulas.markov import Independence
from ..errors import InputError
from ..methods.book import Book
from ..methods.choose import solve
from ..methods.inversion.standalone import standalone_tvars
from ..methods.lattice.law import LatticeLaw
from ..methods.law import Law

if TYPE_CHECKING:
    import pandas as pd

_FEW_SUMS = 100  # compound risks that are worth solving one by one, each with its error checked


def by_name(names: Sequence[Hashable], values: Array) -> tuple[list[Hashable], Array]:
    """Values on the last axis, added up over the risks of each name."""
    if len(set(names)) == len(names):
        return list(names), values
    place = {name: i for i, name in enumerate(dict.fromkeys(names))}
    owner = np.fromiter(map(place.__getitem__, names), np.int64, len(names))
    return list(place), np.apply_along_axis(lambda row: np.bincount(owner, row), -1, values)


def _standalone(law: Law, level: float) -> Array:
    """Each distinct risk's own TVaR, on the same lattice as the sum if that has one."""
    if isinstance(law, LatticeLaw):
        sheet = law.sum.base(law.checked_quantile(np.array([level]), False)[0] / law.span).whole
        out = np.empty(len(law.book.repeats))
        for panel in sheet.stack.panels:
            above = np.cumsum(panel.masses[:, :0:-1], axis=1)[:, ::-1] + panel.beyond[:, None]
            below_var = above > (1 - level) * (1 + 1e-12)
            start, means = sheet.stack.start[panel.rows], law.source.means[panel.rows]
            excess = means - start - (above * below_var).sum(axis=1)
            out[panel.rows] = start + below_var.sum(axis=1) + excess.clip(0) / (1 - level)
        return out * law.span
    levels = np.array([level])

    out, means = np.empty(len(law.book.repeats)), law.means()
    for rows, family in law.book.kinds:
        if not family.holds_random_sums:
            var = family.isf(1 - level)
            out[rows] = var + family.excess(var) / (1 - level)
        elif family.size > _FEW_SUMS:
            out[rows] = standalone_tvars(family, means[rows], level, law.dispatcher.host)
        else:
            for row, risk in zip(rows, family.risks(), strict=True):
                alone = solve(Book.of([risk]), Independence(1), law.dispatcher.settings, law.rtol)
                out[row] = alone.tvar(levels, alone.checked_quantile(levels, False))[0]
    return out


SUMMARY_COLUMNS = ("mean", "standalone_tvar", "allocated_tvar", "diversification_benefit")


def summary_values(
    law: Law, names: Sequence[Hashable], level: float
) -> tuple[list[Hashable], Array]:
    if not 0 < level < 1:
        raise InputError(f"level must be strictly between 0 and 1, not {level:g}")
    levels, rows = np.array([level]), law.book.rows
    at = law.checked_quantile(levels, False)
    shares, alone = law.shares(levels, at, law.tvar(levels, at))[0], _standalone(law, level)[rows]
    with np.errstate(invalid="ignore"):
        return by_name(names, np.stack([law.means()[rows], alone, shares, alone - shares]))


def summary(law: Law, names: Sequence[Hashable], level: float) -> "pd.DataFrame":
    import pandas as pd

    labels, values = summary_values(law, names, level)
    index = pd.Index(labels, name="risk", tupleize_cols=False)
    return pd.DataFrame(values.T, index, list(SUMMARY_COLUMNS))


def amount(value: float) -> str:
    """Six digits, with no exponent for ordinary sums of money."""
    return f"{value:,.0f}" if 1e5 <= abs(value) < 1e15 else f"{value:,.6g}"


def html_table(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> str:
    def line(tag: str, cells: Sequence[Any]) -> str:
        texts = (html.escape(amount(c) if isinstance(c, float) else str(c)) for c in cells)
        return "<tr>" + "".join(f"<{tag}>{text}</{tag}>" for text in texts) + "</tr>"

    return (
        "<table>"
        + line("th", header) * bool(header)
        + "".join(line("td", row) for row in rows)
        + "</table>"
    )


def notebook_html(law: Law, title: str) -> str:
    levels = np.array([0.9, 0.99, 0.995])
    at = law.checked_quantile(levels, False)
    table = html_table(["level", "VaR", "TVaR"], zip(levels, at, law.tvar(levels, at), strict=True))
    mean, std = law.book.total(law.means()), law.variance() ** 0.5
    facts = f"Mean {amount(mean)}, standard deviation {amount(std)}, "
    facts += f"estimated relative error {law.worst:.1g}."
    return f"<p><strong>{html.escape(title)}</strong><br>{facts}</p>{table}"
