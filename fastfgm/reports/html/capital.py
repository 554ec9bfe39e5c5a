"""The page's first screen and its capital tables. The chart is plain HTML, with no library."""

import html
import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

from ...results.display import amount
from ..capital import FIGURES, CapitalReport, Line, largest_lines
from ..tables import Table, part_of
from .markup import escaped, framed, row, table

_MOST_BARS = 7  # With the two that follow them, they fit on a phone's first screen.
_MOST_WITHIN = 50  # Lines just within one segment, which fill about a printed page.
_MOST_UNFOLDED = 25  # Lines in all. A longer table starts folded.


class _Bar(NamedTuple):
    label: str
    start: float
    end: float
    style: str


def _waterfall(bars: Sequence[_Bar], texts: Sequence[str]) -> str:
    ends = [0.0, *(bar.start for bar in bars), *(bar.end for bar in bars)]
    low, width = min(ends), max(ends) - min(ends) or 1.0
    rows = []
    for (label, start, end, style), text in zip(bars, texts, strict=True):
        left, length = (min(start, end) - low) / width, abs(end - start) / width
        place = f"margin-left: {left:.2%}; width: {length:.2%}"
        bar = f'<span class="track"><span class="bar" style="{place}"></span></span>'
        name = f'<span class="name" title="{escaped(label)}">{escaped(label)}</span>'
        rows.append(f'<div class="{style}">{name}{bar}<span class="value">{text}</span></div>')
    return f'<div class="waterfall">{"".join(rows)}</div>'


def _chart(report: CapitalReport, lines: Sequence[Line], level: int) -> str:
    """The stand-alone capital of each, less the diversification, is the capital."""
    ends = list(
        itertools.accumulate((float(line.standalone[level]) for line in lines), initial=0.0)
    )
    bars = [_Bar(line.path[-1], ends[k], ends[k + 1], "alone") for k, line in enumerate(lines)]
    capital = float(report.total.share[level])
    bars += [
        _Bar("diversification", ends[-1], capital, "saved"),
        _Bar("capital", 0, capital, "sum"),
    ]
    texts = [text for (text,) in Table("", [], [[bar.end - bar.start] for bar in bars]).texts()]
    caption = "Each on its own, less diversification"
    return f"<figure><figcaption>{caption}</figcaption>{_waterfall(bars, texts)}</figure>"


def _split(report: CapitalReport, lines: Sequence[Line], level: int) -> str:
    heading, rows = next(iter(report.columns), "risk"), []
    for line in lines:
        _, alone, share, part, saved = report.figures(line, level)
        rows.append([line.path[-1], alone, saved, share, part])
    _, _, capital, whole, _ = report.figures(report.total, level)
    rows.append(
        ["total", report.undiversified(level), report.diversification(level), capital, whole]
    )
    shown = Table("", [heading, "stand-alone", "saved", "share", "%"], rows)
    return (
        f"<figure><figcaption>The capital's split</figcaption>{table(shown, 'totalled')}</figure>"
    )


def headline(report: CapitalReport, what: str, currency: str | None) -> str:
    """At the highest level. `what` says what the capital is net of, if anything."""
    level, unit = (
        report.main_level,
        f' <span class="unit">{escaped(currency)}</span>' * bool(currency),
    )
    capital, mean = float(report.total.share[level]), report.total.mean
    saved, name = report.diversification(level), report.measure.label
    ranked = sorted(report.within(()), key=lambda line: -abs(line.share[level]))
    lines = largest_lines(ranked, _MOST_BARS, level)
    basis = (
        f"{name} at {100 * report.levels[level]:.10g}% is {amount(capital + mean)}, less the mean "
        f"of {amount(mean)}{escaped(what)}. Diversification saves {amount(saved)}"
    )
    if not math.isnan(part := part_of(saved, report.undiversified(level))):
        basis += f", or {part:z.1%}"
    basis += f". The computation's estimated error is {report.error_text(level)}"
    return f"""<section id="headline">
<p class="capital">Capital <strong>{amount(capital)}</strong>{unit}</p><p class="basis">{basis}.</p>
<div class="pair">{_chart(report, lines, level)}{_split(report, lines, level)}</div></section>"""


def folding_table(report: CapitalReport, level: int, side: str) -> str:
    """Each outermost segment is a body of the table, whose other rows fold under its first."""
    lines = [*report.lines(most=_MOST_WITHIN), report.total]
    texts = Table("", [], [report.cells(line, level) for line in lines]).texts()
    state, bodies = " checked" * (len(lines) <= _MOST_UNFOLDED), list[list[str]]()
    for line, following, figures in zip(lines, [*lines[1:], report.total], texts, strict=True):
        depth, name = len(line.path), escaped(line.path[-1] if line.path else "total")
        is_subtotal = len(following.path) > depth > 0
        if depth == 1 and is_subtotal:
            name = f'<label class="switch"><input type="checkbox"{state}> {name}</label>'
        elif depth > 1:
            name = f'<span class="nested" style="--depth: {depth - 1}">{name}</span>'
        bodies += [[]] * (depth <= 1)
        styles = ["inner"] * (depth > 1) + ["subtotal"] * (is_subtotal or not depth)
        bodies[-1].append(row([name, *map(html.escape, figures)], " ".join(styles)))
    header = [" / ".join([*report.columns, "risk"]), *FIGURES]
    folds = "".join(f'<tbody class="fold">{"".join(rows)}</tbody>' for rows in bodies)
    title, sentence = f"{side}capital".capitalize(), report.sentence(level).capitalize()
    return f"<h3>{title}: {report.title(level)}</h3>{framed(header, folds)}<p>{sentence}.</p>"
