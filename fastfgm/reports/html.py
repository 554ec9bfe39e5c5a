"""One self-contained HTML page of inputs, results, accuracy and plots."""

import html
import re
from collections.abc import Sequence

import numpy as np
from fastfgm_kernels.arrays import IntArray

from ..methods.law import Method
from ..options import Options
from ..portfolio import Portfolio, book_of
from ..results.display import html_table
from ..results.distribution import Diagnostics, Distribution, summary_of
from ..results.summary import Summary
from ..version import __version__
from .figures import figures
from .measures import largest
from .text import plain

_MOST_ROWS = 50  # of risks, which fill about a printed page
_MOST_CORRELATED = 12  # risks, whose matrix fits across it
_NO_MINUS_ZERO = 1e-12  # added to a correlation, so that round-off does not print as -0.000
_LONG_NUMBER = re.compile(r"\d+\.\d+(e[+-]\d+)?")
_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #1c2430; background: #fff;
       max-width: 68rem; margin: 2rem auto; padding: 0 1rem; overflow-wrap: break-word }
h2 { border-bottom: 1px solid #d5dae1; margin-top: 2rem }
table { border-collapse: collapse; margin: 1rem 0; font-variant-numeric: tabular-nums;
        display: block; overflow-x: auto }
td, th { padding: .25rem .9rem; text-align: right; border-bottom: 1px solid #e8ebef }
td:first-child, th:first-child, .facts td { text-align: left }
.warning { background: #fff4d6; border-left: 4px solid #d99a00; padding: .5rem 1rem }
.plots { display: grid; gap: 1rem;
         grid-template-columns: repeat(auto-fit, minmax(min(26rem, 100%), 1fr)) }
figure { margin: 0 } figcaption { font-weight: 600 } img { width: 100% }
"""
_METHODS = {
    Method.LATTICE: "exact sum on a lattice",
    Method.LISTED: "exact sum over all outcomes",
    Method.ERLANG: "exact mixed Erlang sum",
    Method.INVERSION: "inversion of the Laplace transform",
}


def _results(total: Distribution, levels: Sequence[float]) -> str:
    rows = zip(map(str, levels), total.value_at_risk(levels), total.tvar(levels), strict=True)
    moments = html_table(["mean", "standard deviation"], [[total.mean(), total.std()]])
    return html_table(["level", "VaR", "TVaR"], rows) + moments


def _shares(summary: Summary, shown: IntArray) -> str:
    names, values = summary.names, summary.values
    rows = [[plain(names[k]), *values[k]] for k in shown]
    if others := len(names) - len(shown):
        rows.append([f"{others:,} others", *np.delete(values, shown, axis=0).sum(axis=0)])
    header = ["risk", "mean", "stand-alone TVaR", "allocated TVaR", "diversification benefit"]
    return html_table(header, [*rows, ["total", *values.sum(axis=0)]])


def _inputs(portfolio: Portfolio, source: str, shown: Sequence[object]) -> str:
    """With a row for each of those names."""
    rows = [
        ["file", plain(source)],
        ["risks", f"{portfolio.d:,}"],
        ["copula", repr(portfolio.copula)],
    ]
    places: dict[object, int] = {name: k for k, name in enumerate(portfolio.names)}
    for name in shown:
        risk = repr(book_of(portfolio).single(places[name]))
        rows.append([plain(name), _LONG_NUMBER.sub(lambda match: f"{float(match[0]):g}", risk)])
    return html_table([], rows)


def _correlations(portfolio: Portfolio) -> str:
    if not 1 < portfolio.d <= _MOST_CORRELATED:
        return ""
    labels, matrix = list(map(plain, portfolio.names)), portfolio.copula.spearman() + _NO_MINUS_ZERO
    rows = (
        [label, *(f"{rho:.3f}" for rho in row)] for label, row in zip(labels, matrix, strict=True)
    )
    return html_table(["Spearman's ρ", *labels], rows)


def _accuracy(diagnostics: Diagnostics) -> str:
    facts = {
        "method": _METHODS[Method(diagnostics["method"])],
        **{
            key: diagnostics.get(key)
            for key in ("note", "discretization", "span", "grid", "backend")
        },
        "estimated relative error of VaR and TVaR": f"{diagnostics['error_estimate']:.1g}",
    }
    return html_table([], [fact for fact in facts.items() if fact[1]])


def page(
    portfolio: Portfolio,
    total: Distribution,
    levels: Sequence[float],
    source: str,
    options: Options,
    warnings: list[str],
) -> str:
    """`warnings` is read last, so it may still be growing."""
    level = max((own for own in levels if 0 < own < 1), default=0.99)
    summary = summary_of(total, level)
    shown = largest(summary.allocated_tvar, _MOST_ROWS)
    results, diagnostics = _results(total, levels), total.diagnostics
    plots = figures(portfolio, total, level, options)  # their own queries are no part of the above
    inputs = _inputs(portfolio, source, [summary.names[k] for k in sorted(shown)])
    caveat = ""
    if diagnostics["discretization"]:
        caveat = " It leaves out the error of discretization at the given span."
    notices = "".join(
        f'<p class="warning">Warning: {html.escape(plain(text))}.</p>'
        for text in dict.fromkeys(warnings)
    )
    title = html.escape(f"Risk aggregation: {plain(source)}")
    return f"""<!doctype html>
<html lang="en"><meta charset="utf-8"><meta name="viewport" content="width=device-width">
<title>{title}</title><style>{_STYLE}</style>
<h1>{title}</h1>{notices}
<h2>Results</h2>{results}
<h2>Shares of TVaR at {level:g}</h2>{_shares(summary, shown)}
<h2>Plots</h2>{plots}
<h2>Inputs</h2><div class="facts">{inputs}</div>{_correlations(portfolio)}
<h2>Accuracy</h2><div class="facts">{_accuracy(diagnostics)}</div>
<p>The estimate covers the computation, not the model.{caveat} FGM copulas give weak dependence
only: Spearman's ρ stays within ±1/3, and there is no tail dependence.</p>
<p>Made with fastfgm {__version__}.</p></html>
"""
