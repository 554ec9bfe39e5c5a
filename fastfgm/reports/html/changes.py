"""The page of an analysis of change."""

from functools import partial

from ...version import __version__
from ..changes import Changes
from ..results import usage_of_each
from ..what_if_plots import waterfall
from . import markup
from .figures import drawn
from .markup import escaped


def page_of_changes(changes: Changes, warnings: list[str]) -> str:
    sections = []
    for number, level in enumerate(changes.levels):
        measure = f"{changes.measure.label} {level:g}"
        plot = drawn({"From old to new": partial(waterfall, changes.lines(number), measure)})
        sections.append(f"<h2>{measure}</h2>{plot}{markup.table(changes.table(number))}")
    notes = [*changes.notes(), *usage_of_each(changes.usage), f"fastfgm {__version__}"]
    return f"""{markup.opening("Analysis of change")}
<p class="dateline">{escaped(changes.title)}</p>{"".join(markup.notices(warnings))}
{"".join(sections)}
<h2>Notes</h2><ul>{"".join(f"<li>{escaped(own)}</li>" for own in notes)}</ul></html>
"""
