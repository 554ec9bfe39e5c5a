"""One self-contained HTML page of results, inputs, accuracy and plots."""

import html
from collections.abc import Hashable, Mapping, Sequence

import numpy as np
from fastfgm_kernels.arrays import IntArray

from ..methods.law import Method
from ..options import Options
from ..portfolio import book_of
from ..results.display import amount
from ..results.distribution import Diagnostics, Distribution, summary_of
from ..results.summary import Summary
from ..version import __version__
from . import descriptions
from .figures import figures
from .measures import Run, largest
from .plot_style import risk_colours
from .results import capital_table, further_tables
from .tables import Table, part_of
from .text import plain

_MOST_ROWS = 50  # of risks, which fill about a printed page
_MOST_CORRELATED = 12  # risks, whose matrix fits across it
_NOTABLE_GAP = 0.05  # of a history's own figure; a model this far under it is pointed out
_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #1c2430; background: #fff;
       max-width: 68rem; margin: 2rem auto; padding: 0 1rem; overflow-wrap: break-word }
h1 { font-size: 1.6rem } h2 { border-bottom: 1px solid #d5dae1; margin-top: 1.8rem }
.wide { overflow-x: auto }
table { border-collapse: collapse; margin: .6rem 0; font-variant-numeric: tabular-nums }
td, th { padding: .25rem .9rem; text-align: right; vertical-align: top;
         border-bottom: 1px solid #e8ebef }
td:first-child, th:first-child, .facts td, .facts th { text-align: left }
.totalled tr:last-child { font-weight: 600 }
.warning { background: #fff4d6; border-left: 4px solid #d99a00; padding: .4rem 1rem;
           margin: .5rem 0 }
.swatch { display: inline-block; width: .7em; height: .7em; margin-right: .5em }
.plots { display: grid; gap: 1rem;
         grid-template-columns: repeat(auto-fill, minmax(min(26rem, 100%), 1fr)) }
figure { margin: 0 } figcaption { font-weight: 600 } img { width: 100% }
@media print {
  body { font-size: 10pt; margin: 0; print-color-adjust: exact }
  .plots { grid-template-columns: 1fr 1fr } .wide { overflow: visible }
  td, th { padding: .15rem .45rem } h2 { break-after: avoid } figure, tr, p { break-inside: avoid }
}
"""
_METHODS = {
    Method.LATTICE: "exact sum on a lattice",
    Method.LISTED: "exact sum over all outcomes",
    Method.ERLANG: "exact mixed Erlang sum",
    Method.INVERSION: "inversion of the Laplace transform",
}


def _table(table: Table, style: str = "", colours: Sequence[str | None] = ()) -> str:
    """`colours` has one for each of the first rows that has any."""
    head = "".join(f"<th>{html.escape(own)}</th>" for own in table.header)
    rows = [list(map(html.escape, row)) for row in table.texts()]
    for row, colour in zip(rows, colours, strict=False):
        if colour:
            row[0] = f'<span class="swatch" style="background: {colour}"></span>{row[0]}'
    body = "".join(f"<tr><td>{'</td><td>'.join(row)}</td></tr>" for row in rows)
    head = head and f"<thead><tr>{head}</tr></thead>"
    return f'<div class="wide {style}"><table>{head}<tbody>{body}</tbody></table></div>'


def _facts(facts: Mapping[str, object]) -> str:
    return _table(Table("", [], [[name, str(own)] for name, own in facts.items() if own]), "facts")


def _results(run: Run) -> str:
    mean, std, _, levels = run.measures
    text = f"The mean is {amount(mean)}, and the standard deviation {amount(std)}."
    if run.observed:
        text += " The observed figures are those of the history's own row totals, with no model."
        pairs = zip(levels, run.observed, strict=True)
        if any((np.array(own) < (1 - _NOTABLE_GAP) * np.array(seen)).any() for own, seen in pairs):
            text += " <strong>The model lies well under them.</strong>"
    return f"{_table(capital_table(run))}<p>{text}</p>"


def _shares(summary: Summary, shown: IntArray, colours: Mapping[Hashable, str]) -> str:
    names, values = [summary.names[k] for k in shown], summary.values[shown].tolist()
    if others := len(summary.names) - len(shown):
        names.append(f"{others:,} others")
        values.append(np.delete(summary.values, shown, axis=0).sum(axis=0).tolist())
    totals, tvar = summary.values.sum(axis=0).tolist(), summary.allocated_tvar.sum()
    rows = [
        [plain(name), mean, alone, share, part_of(share, tvar), benefit]
        for name, (mean, alone, share, benefit) in zip(
            [*names, "total"], [*values, totals], strict=True
        )
    ]
    header = (
        "risk",
        "mean",
        "stand-alone TVaR",
        "allocated TVaR",
        "share",
        "diversification benefit",
    )
    swatches = [colours.get(name) for name in names[: len(shown)]]
    return _table(Table("", header, rows), "totalled", swatches)


def _inputs(run: Run, shown: Sequence[Hashable], names: int) -> str:
    """With a row for each of the `shown`, of that many names."""
    portfolio, usage = run.portfolio, run.usage
    facts: dict[str, object] = {"file": run.source}
    if usage:
        facts["table"] = usage.source != run.source and usage.source
        facts |= {"sheet": usage.sheet, "rows used": usage.rows_text}
        facts |= {"columns used": usage.columns_text, "left out": usage.left_out_text}
    facts |= {"risks": f"{portfolio.d:,}", "copula": descriptions.of_copula(portfolio.copula)}
    places: dict[Hashable, list[int]] = {name: [] for name in shown}
    for k, name in enumerate(portfolio.names):
        if name in places:
            places[name].append(k)
    rows = []
    for name, (first, *more) in places.items():
        copies = f"{1 + len(more):,} policies, each: " if more else ""
        rows.append([plain(name), copies + descriptions.of_risk(book_of(portfolio).single(first))])
    header = ["risk" if names == len(shown) else f"the {len(shown)} largest", "distribution"]
    return _facts(facts) + _table(Table("", header, rows), "facts")


def _correlations(run: Run) -> str:
    if not 1 < run.portfolio.d <= _MOST_CORRELATED:
        return ""
    labels, matrix = list(map(plain, run.portfolio.names)), run.portfolio.copula.spearman()
    rows = [
        [label, *(f"{rho:z.3f}" for rho in row)] for label, row in zip(labels, matrix, strict=True)
    ]
    return _table(Table("", ["the copula's Spearman ρ", *labels], rows))


def _accuracy(diagnostics: Diagnostics) -> str:
    return _facts(
        {
            "method": _METHODS[Method(diagnostics["method"])],
            "note": diagnostics["note"],
            "discretization": diagnostics["discretization"],
            "span": diagnostics["span"] and amount(diagnostics["span"]),
            "computed on the": diagnostics["backend"].upper(),
            "estimated relative error of VaR and TVaR": f"{diagnostics['error_estimate']:.1g}",
        }
    )


def page(run: Run, total: Distribution, options: Options, warnings: list[str]) -> str:
    """`warnings` is read last, so it may still be growing."""
    level = max((own.level for own in run.measures.levels if 0 < own.level < 1), default=0.99)
    summary, diagnostics = summary_of(total, level), run.measures.diagnostics
    shown = largest(summary.allocated_tvar, _MOST_ROWS)
    plots = figures(run.portfolio, total, level, options)
    inputs = _inputs(run, [summary.names[k] for k in sorted(shown)], len(summary.names))
    shares, caveat = _shares(summary, shown, risk_colours(total)), ""
    if diagnostics["discretization"]:
        caveat = " It leaves out the error of discretization at the given span."
    notices = "".join(
        f'<p class="warning">Warning: {html.escape(plain(text))}.</p>'
        for text in dict.fromkeys(warnings)
    )
    title = html.escape(f"Risk aggregation: {plain(run.source)}")
    return f"""<!doctype html>
<html lang="en"><meta charset="utf-8"><meta name="viewport" content="width=device-width">
<title>{title}</title><style>{_STYLE}</style>
<h1>{title}</h1>{notices}
<h2>Results</h2>{_results(run)}{"".join(map(_table, further_tables(run, _MOST_ROWS)))}
<h2>Shares of TVaR at {level:g}</h2>{shares}
<h2>Plots</h2>{plots}
<h2>Inputs</h2>{inputs}{_correlations(run)}
<h2>Accuracy</h2>{_accuracy(diagnostics)}
<p>The estimate covers the computation, not the model.{caveat}
{descriptions.of_limits(run.portfolio.copula)}</p>
<p>Made with fastfgm {__version__}.</p></html>
"""
