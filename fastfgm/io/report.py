"""One self-contained HTML page of inputs, results, accuracy and plots."""

import base64
import html
import importlib.util
import io
import re
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from .. import __version__, plot
from ..copulas.exchangeable import END
from ..copulas.markov import EPD, Independence
from ..errors import InputError, InputWarning, LimitError, collected_warnings, warn
from ..portfolio import Portfolio
from ..results.distribution import Distribution
from ..results.summary import html_table, summary_values
from .files import plain

_MOST_ROWS = 50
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
    "lattice": "exact sum on a lattice",
    "listed": "exact sum over all outcomes",
    "erlang": "exact mixed Erlang sum",
    "inversion": "inversion of the Laplace transform",
}


def _figure(caption: str, draw: Callable[[Any], Any]) -> str:
    from matplotlib.figure import Figure

    figure, image = Figure((6, 3.8), layout="constrained"), io.BytesIO()
    try:
        draw(figure.subplots())
    except (InputError, LimitError) as error:
        return f"<p>{caption} is not drawn: {html.escape(str(error))}.</p>"
    figure.savefig(image, format="png", dpi=160, metadata={"Software": None})
    source = "data:image/png;base64," + base64.b64encode(image.getvalue()).decode()
    return (
        f'<figure><figcaption>{caption}</figcaption><img alt="{caption}" src="{source}"></figure>'
    )


def _plots(
    portfolio: Portfolio, total: Distribution, level: float, options: Mapping[str, Any]
) -> str:
    if importlib.util.find_spec("matplotlib") is None:
        warn(
            "the report has no plots, since Matplotlib is missing; install the plot extra",
            InputWarning,
        )
        return "<p>Plots need Matplotlib, which comes with fastfgm's <code>plot</code> extra.</p>"
    d, rough = portfolio.d, {**options, "rtol": 2e-3}

    def compare(ax: Any) -> None:
        others = {"END": END(d), "independence": Independence(d), "EPD": EPD(d)}
        totals = {
            name: portfolio.with_copula(c).aggregate(**rough)
            for name, c in others.items()
            if type(c) is not type(portfolio.copula)
        }
        plot.dependence({"this model": total, **totals}, ax)

    def enclose(ax: Any) -> None:
        span = options.get("span")
        if not span:  # one at which the band can be seen; each claim widens it by a span
            var = total.value_at_risk(level) or 1.0
            trial = var / 100 / d
            low, high = portfolio.bounds(trial).value_at_risk(0.5)
            span = float(f"{trial * min(0.03 * var / (high - low or var), 3):.1g}")
        limits = {
            key: options[key] for key in ("backend", "threads", "memory_limit") if key in options
        }
        plot.bounds(portfolio.bounds(span, **limits), ax)

    figures: dict[str, Callable[[Any], Any]] = {
        "Distribution of the total": lambda ax: plot.distribution(total, level, ax),
        "Tail": lambda ax: plot.tail(total, level, ax),
        "Allocation": lambda ax: plot.allocation(total, level, ax),
        "Who pays for a given total": lambda ax: plot.conditional_means(total, ax),
        "Effect of dependence": compare,
    }
    if d <= 100:  # the bounds lie d spans apart
        figures["Bounds from discretization"] = enclose
    with collected_warnings():  # a picture needs less accuracy than these warn of
        return (
            '<div class="plots">' + "".join(_figure(*item) for item in figures.items()) + "</div>"
        )


def report(
    portfolio: Portfolio,
    total: Distribution,
    levels: Sequence[float],
    source: str,
    options: Mapping[str, Any],
    warnings: list[str],
) -> str:
    """`warnings` is read last, so it may still be growing."""
    level = max((own for own in levels if 0 < own < 1), default=0.99)
    names, values = summary_values(total._law, total.names, level)
    shown = np.argsort(-values[2], kind="stable")[:_MOST_ROWS].tolist()
    rows: list[Sequence[Any]] = [[plain(names[k]), *values[:, k]] for k in shown]
    if len(names) > len(shown):
        rows.append(
            [f"{len(names) - len(shown):,} others", *np.delete(values, shown, axis=1).sum(axis=1)]
        )
    shares = html_table(
        ["risk", "mean", "stand-alone TVaR", "allocated TVaR", "diversification benefit"],
        [*rows, ["total", *values.sum(axis=1)]],
    )
    measures = zip(map(str, levels), total.value_at_risk(levels), total.tvar(levels), strict=True)
    results = html_table(["level", "VaR", "TVaR"], measures)
    results += html_table(["mean", "standard deviation"], [[total.mean(), total.std()]])
    diagnostics = total.diagnostics
    plots = _plots(portfolio, total, level, options)
    accuracy = [["method", _METHODS[diagnostics["method"]]]]
    accuracy += [
        [key, diagnostics[key]]
        for key in ("note", "discretization", "span", "grid", "backend")
        if diagnostics[key]
    ]
    accuracy += [
        ["estimated relative error of VaR and TVaR", f"{diagnostics['error_estimate']:.1g}"]
    ]
    caveat = " It leaves out the error of discretization at the given span." * bool(
        diagnostics["discretization"]
    )
    inputs = [
        ["file", plain(source)],
        ["risks", f"{portfolio.d:,}"],
        ["copula", repr(portfolio.copula)],
    ]
    places = {name: k for k, name in enumerate(portfolio.names)}
    risks = {names[k]: total._law.book.risk(places[names[k]]) for k in shown}
    inputs += [
        [plain(names[k]), _LONG_NUMBER.sub(lambda m: f"{float(m[0]):g}", repr(risks[names[k]]))]
        for k in sorted(shown)
    ]
    correlations = ""
    if 1 < portfolio.d <= 12:
        labels, matrix = [plain(name) for name in portfolio.names], portfolio.copula.spearman()
        cells = (
            [label, *(f"{rho + 1e-12:.3f}" for rho in row)]
            for label, row in zip(labels, matrix, strict=True)
        )
        correlations = html_table(["Spearman's ρ", *labels], cells)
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
<h2>Shares of TVaR at {level:g}</h2>{shares}
<h2>Plots</h2>{plots}
<h2>Inputs</h2><div class="facts">{html_table([], inputs)}</div>{correlations}
<h2>Accuracy</h2><div class="facts">{html_table([], accuracy)}</div>
<p>The estimate covers the computation, not the model.{caveat} FGM copulas give weak dependence
only: Spearman's ρ stays within ±1/3, and there is no tail dependence.</p>
<p>Made with fastfgm {__version__}.</p></html>
"""
