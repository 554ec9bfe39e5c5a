"""Pages and tables as HTML. All of a user's text goes through `escaped`."""

import html
from collections.abc import Iterable, Mapping
from importlib import resources

from ..tables import Table
from ..text import plain

_MATRIX_COLUMNS = 10  # So many of six digits fit across a printed page, beside the names.
_MATRIX_DIGITS = 6  # A matrix that is typed in again from these gives capital to about a millionth.


def escaped(text: object) -> str:
    return html.escape(plain(text))


def opening(title: str) -> str:
    """A page, as far as its heading. The title is HTML already."""
    style = resources.files(__package__).joinpath("style.css").read_text("utf-8")
    return f"""<!doctype html>
<html lang="en"><meta charset="utf-8"><meta name="viewport" content="width=device-width">
<title>{title}</title><style>{style}</style>
<h1>{title}</h1>"""


def notices(warnings: Iterable[str]) -> list[str]:
    return [f'<p class="warning">Warning: {escaped(own)}.</p>' for own in dict.fromkeys(warnings)]


def row(cells: Iterable[str], style: str = "", tag: str = "td") -> str:
    """Of cells that are HTML already."""
    start = f'<tr class="{style}">' if style else "<tr>"
    return f"{start}<{tag}>{f'</{tag}><{tag}>'.join(cells)}</{tag}></tr>"


def framed(header: Iterable[str], bodies: str, style: str = "") -> str:
    """A table that is too wide for a phone scrolls by itself, and the page does not."""
    head = (
        f"<thead>{row(headings, tag='th')}</thead>"
        if (headings := list(map(escaped, header)))
        else ""
    )
    return f'<div class="wide {style}"><table>{head}{bodies}</table></div>'


def table(shown: Table, style: str = "") -> str:
    rows = "".join(row(map(html.escape, texts)) for texts in shown.texts())
    return framed(shown.header, f"<tbody>{rows}</tbody>", style)


def facts(items: Mapping[str, object]) -> str:
    return table(
        Table("", [], [[name, str(text)] for name, text in items.items() if text]), "facts"
    )


def matrix(shown: Table) -> str:
    """The lower triangle of a symmetric one, some columns at a time. They go by number."""
    blocks = []
    for first in range(1, len(shown.header), _MATRIX_COLUMNS):
        columns = range(first, min(first + _MATRIX_COLUMNS, len(shown.header)))
        rows = [
            [f"{number}. {cells[0]}", *(_entry(cells[k]) if k <= number else "" for k in columns)]
            for number, cells in enumerate(shown.rows[first - 1 :], first)
        ]
        header = [shown.header[0], *map(str, columns)]
        blocks.append(table(Table("", header, rows), "matrix"))
    return "".join(blocks)


def _entry(cell: object) -> str:
    return f"{cell:z.{_MATRIX_DIGITS}f}".rstrip("0").rstrip(".")


def folded(title: str, content: str) -> str:
    """On a screen it is hidden until its title is clicked. In print it is always shown."""
    switch = f'<label class="switch"><input type="checkbox"> {escaped(title)}</label>'
    return f'<div class="fold">{switch}<div class="inner">{content}</div></div>'
