"""The report's sections: capital, results, plots, inputs, and what is needed to repeat the run."""

from collections.abc import Hashable

import numpy as np

from ...errors import InputError, InputWarning, LimitError, warn
from ...methods.law import Method
from ...options import Options
from ...results.display import amount
from ...results.distribution import Diagnostics, Distribution, members_of
from .. import descriptions
from ..capital import CapitalReport
from ..measures import largest
from ..provenance import copula_tables
from ..run import Run, further_tables, levels_table, shares_table, what_if_tables
from ..tables import Table
from ..text import plain
from . import markup
from .capital import folding_table, headline
from .figures import figures
from .markup import escaped

_MOST_ROWS = 50  # of risks, which fill about a printed page
_MOST_UNFOLDED = 15  # rows of a table of inputs
_NOTABLE_GAP = 0.05  # of a history's own figure; a model this far under it is pointed out
_USUAL_LEVEL = 0.99  # for capital and the plots, if no level that was asked for can have them
_METHODS = {
    Method.LATTICE: "exact sum on a lattice",
    Method.LISTED: "exact sum over all outcomes",
    Method.ERLANG: "exact mixed Erlang sum",
    Method.INVERSION: "inversion of the Laplace transform",
}


def _results(run: Run) -> str:
    mean, std, _, levels = run.measures
    text = f"The mean is {amount(mean)}, and the standard deviation {amount(std)}."
    if run.observed:
        text += " The observed figures are those of the history's own row totals, with no model."
        pairs = zip(levels, run.observed, strict=True)
        if any((np.array(own) < (1 - _NOTABLE_GAP) * np.array(seen)).any() for own, seen in pairs):
            text += " <strong>The model lies well under them.</strong>"
    return f"{markup.table(levels_table(run))}<p>{text}</p>"


def _folded_if_long(title: str, rows: int, content: str) -> str:
    return markup.folded(title, content) if rows > _MOST_UNFOLDED else content


def _risks(run: Run, total: Distribution) -> str:
    """All of them, or those with the largest shares of TVaR at the last level."""
    names, book = run.shares.names, members_of(total).book()
    shown = sorted(largest(run.shares.values[-1], _MOST_ROWS).tolist())
    places: dict[Hashable, list[int]] = {names[k]: [] for k in shown}
    for k, name in enumerate(total.names):
        if name in places:
            places[name].append(k)
    rows = []
    for name, (first, *more) in places.items():
        copies = f"{1 + len(more):,} policies, each: " if more else ""
        rows.append([plain(name), copies + descriptions.of_risk(book.single(first))])
    header = ["risk" if len(names) == len(shown) else f"the {len(shown)} largest", "distribution"]
    content = markup.table(Table("", header, rows), "facts")
    return _folded_if_long("The risks' distributions", len(rows), content)


def _inputs(run: Run) -> str:
    portfolio, usage = run.portfolio, run.usage
    facts: dict[str, object] = {"file": run.source}
    if usage:
        facts["table"] = usage.source != run.source and usage.source
        facts |= {"sheet": usage.sheet, "rows used": usage.rows_text}
        facts |= {"columns used": usage.columns_text, "left out": usage.left_out_text}
    facts |= {"risks": f"{portfolio.d:,}", "copula": descriptions.of_copula(portfolio.copula)}
    return markup.facts(facts)


def _copula(run: Run) -> str:
    parts = []
    for shown in copula_tables(run.portfolio):
        content = markup.matrix(shown) if shown.title == "Matrix" else markup.table(shown)
        parts.append(
            _folded_if_long(f"The copula's {shown.title.lower()}", len(shown.rows), content)
        )
    return "".join(parts)


def _accuracy(diagnostics: Diagnostics) -> str:
    return markup.facts(
        {
            "method": _METHODS[Method(diagnostics["method"])],
            "note": diagnostics["note"],
            "discretization": diagnostics["discretization"],
            "span": diagnostics["span"] and amount(diagnostics["span"]),
            "computed on the": diagnostics["backend"].upper(),
            "estimated relative error of VaR and TVaR": f"{diagnostics['error_estimate']:.1g}",
        }
    )


def _with_capital(run: Run, total: Distribution, levels: list[float]) -> Run:
    """The report starts with capital whether or not it was asked for, if the sum has any."""
    try:
        return run._replace(capital=run.capital or CapitalReport(total, levels, "tvar", ()))
    except (InputError, LimitError) as error:
        warn(f"the report has no capital, since {error}", InputWarning)
        return run


def _first_screen(run: Run) -> str:
    """It has the capital that is kept after all covers."""
    report, covers = run.capital, [sides for sides in (run.per_event, run.stop_loss) if sides]
    if run.stop_loss and run.stop_loss.net.capital:
        report = run.stop_loss.net.capital
    elif run.stop_loss:
        covers.pop()
    net_of = " and ".join(f"the {sides.name} cover of {sides.title}" for sides in covers)
    currency = run.provenance.heading.currency
    return headline(report, net_of and f", both net of {net_of}", currency) if report else ""


def _capital(run: Run) -> str:
    tables = [
        folding_table(report, level, side)
        for side, report in run.capitals().items()
        for level in range(len(report.levels))
    ]
    note = (
        "<p>A share is what a segment adds to the whole book's capital, by Euler's rule. Its "
        "stand-alone capital is that of its own risks together. Both are less the mean.</p>"
    )
    return f"<h2>Capital by segment</h2>{note}{''.join(tables)}" if tables else ""


def _what_ifs(run: Run) -> str:
    tables = (
        _folded_if_long(shown.title, len(shown.rows), markup.table(shown))
        for shown in what_if_tables(run, _MOST_ROWS)
    )
    return f"<h2>What-ifs</h2>{content}" if (content := "".join(tables)) else ""


def page(run: Run, total: Distribution, options: Options, warnings: list[str]) -> str:
    """`warnings` is read last, so it may still be growing."""
    levels = [level for level, *_ in run.measures.levels if 0 < level < 1] or [_USUAL_LEVEL]
    run, diagnostics = _with_capital(run, total, levels), run.measures.diagnostics
    first_screen, capital = _first_screen(run), _capital(run)
    plots = figures(run, total, max(levels), options)
    shares = shares_table(run.shares, run.measures.levels, _MOST_ROWS)
    of_risks = _folded_if_long(
        "Each risk's share, with its mean", len(shares.rows), markup.table(shares)
    )
    title, currency, date = run.provenance.heading
    title = escaped(title or f"Risk aggregation: {run.source}")
    dateline = [escaped(text) for text in (date, currency and f"Amounts in {currency}") if text]
    caveat = ""
    if diagnostics["discretization"]:
        caveat = " It leaves out the error of discretization at the given span."
    notices = markup.notices(warnings)
    if notices:  # They may be long, so the first screen only points to them.
        count = f"{len(notices)} warning{'s' * (len(notices) > 1)}"
        dateline.append(f'<a class="warning" href="#warnings">{count}</a>')
    return f"""{markup.opening(title)}<p class="dateline">{" · ".join(dateline)}</p>
{first_screen}<div id="warnings">{"".join(notices)}</div>
<h2>Results</h2>{_results(run)}{"".join(map(markup.table, further_tables(run, _MOST_ROWS)))}
{capital}<h2>Shares of TVaR</h2>{of_risks}{_what_ifs(run)}
<h2>Plots</h2>{plots}
<h2>Inputs</h2>{_inputs(run)}{_risks(run, total)}{_copula(run)}
<h2>Accuracy</h2>{_accuracy(diagnostics)}
<p>The estimate covers the computation, not the model.{caveat}
{descriptions.of_limits(run.portfolio.copula)}</p>
<h2>To repeat this run</h2>{markup.facts(run.provenance.facts())}
{markup.table(run.provenance.files_table(), "facts")}</html>
"""
