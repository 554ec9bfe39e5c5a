"""Plots on Matplotlib axes. Each takes an optional `ax` and returns the axes that it drew on.

They need the `plot` extra.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
from fastfgm_kernels.protocol import Array

from . import checks
from .errors import InputError
from .io.files import plain
from .methods.law import Law
from .results.bounds import Bounds
from .results.distribution import Distribution
from .results.summary import amount, by_name, summary_values

__all__ = ["allocation", "bounds", "conditional_means", "dependence", "distribution", "tail"]

_VISIBLE = 2e-3  # the least relative error that an eye can see


def _axes(ax: Any, x: str, y: str) -> Any:
    if ax is None:
        try:
            from matplotlib import pyplot
        except ImportError:
            raise ImportError("plots need Matplotlib; install fastfgm's plot extra") from None
        ax = pyplot.subplots(layout="constrained")[1]
    ax.set(xlabel=x, ylabel=y)
    ax.spines[["top", "right"]].set_visible(False)
    ax.xaxis.set_major_formatter(lambda value, _: amount(value))
    ax.xaxis.get_major_locator().set_params(nbins=6)
    return ax


def _label(name: object) -> str:
    text = plain(name)
    return (text if len(text) <= 28 else text[:27] + "…").replace("$", r"\$")


def _edges(law: Law, tail: float, count: int, at_least: float = 0.0) -> Array:
    """Equal bins over the bulk of the sum. On a lattice each holds a whole number of cells."""
    low, high = (
        law.quantile(kind, np.array([p]))[0][0] for kind, p in (("below", 1e-3), ("above", tail))
    )
    high = max(high, 1.03 * at_least - 0.03 * low)
    low = law.support[0] if low - law.support[0] < 0.2 * (high - low) else low
    span = law.describe()["span"] if law.method == "lattice" else None
    if span:
        step = span * max(np.ceil((high - low) / span / count), 1)
        return np.asarray(low - span / 2 + step * np.arange((high - low) // step + 2.5))
    return np.linspace(low, high if high > low else low + 1, count + 1)


def _sf(law: Law, x: Array) -> Array:
    return law.curve("above", x, 5e-3, 1e-9)[0]


def _mark(ax: Any, total: Distribution, level: float) -> None:
    for name, value, style in (
        ("VaR", total.value_at_risk(level), "--"),
        ("TVaR", total.tvar(level), "-"),
    ):
        if value < np.inf:
            ax.axvline(
                value, color="C3", linestyle=style, label=f"{name} {level:g} = {amount(value)}"
            )
    ax.legend(framealpha=1)


def _reach(total: Distribution, level: float) -> float:
    tvar = total.tvar(checks.number(checks.levels(level), "level", 0, 1 - 1e-9))
    return float(tvar if tvar < np.inf else total.value_at_risk(level))


def distribution(total: Distribution, level: float = 0.99, ax: Any = None) -> Any:
    """The distribution of the sum, with VaR and TVaR marked."""
    law = total._law.loosened(_VISIBLE)
    edges = _edges(law, 0.01, 120, _reach(total, level))
    above = np.append(
        1.0 if edges[0] <= law.support[0] else _sf(law, edges[:1]),
        law.curve("above", edges[1:], 1e-4, 2e-5)[0],
    )
    ax = _axes(ax, "total loss", "probability per unit of loss")
    ax.stairs(-np.diff(above).clip(max=0) / np.diff(edges), edges, fill=True, alpha=0.8)
    _mark(ax, total, level)
    return ax


def tail(total: Distribution, level: float = 0.99, ax: Any = None) -> Any:
    """The chance of exceeding each amount, on a log scale."""
    law = total._law.loosened(_VISIBLE)
    x = _edges(law, max(min(1e-4, (1 - level) / 20), 1e-8), 200, _reach(total, level))
    ax = _axes(ax, "total loss", "probability of exceeding it")
    ax.semilogy(
        x,
        np.ma.masked_less_equal(_sf(law, x), 0),
        drawstyle="steps-mid" if law.method == "lattice" else "default",
    )
    _mark(ax, total, level)
    return ax


def bounds(enclosure: Bounds, ax: Any = None) -> Any:
    """The band, from `Portfolio.bounds`, that the true cdf lies in."""
    law, top = enclosure._smaller, enclosure.value_at_risk(0.995)[1]
    x = np.linspace(max(_edges(law, 0.005, 1)[0], 0), top, 800)
    low, high = enclosure.cdf(x)
    ax = _axes(ax, "total loss", "cumulative probability")
    ax.fill_between(x, low, high, alpha=0.25, linewidth=0)
    ax.plot(x, high, label="mass moved down")
    ax.plot(x, low, label="mass moved up")
    ax.legend(title=f"span {law.describe()['span']:g}")
    return ax


def dependence(totals: Mapping[Any, Distribution], ax: Any = None) -> Any:
    """The tails of one book under several copulas, given as a dict of label -> result."""
    if not isinstance(totals, Mapping) or not totals:
        raise InputError("totals must be a dict such as {'EPD': result, 'END': result}")
    ax, lines = _axes(ax, "total loss", "probability of exceeding it"), []
    for total in totals.values():
        law = total._law.loosened(_VISIBLE)
        x = _edges(law, 1e-3, 150)
        lines += ax.semilogy(x, np.ma.masked_less_equal(_sf(law, x), 0))
    ax.legend(lines, [_label(name) for name in totals])
    return ax


def allocation(total: Distribution, level: float = 0.99, ax: Any = None, top: int = 12) -> Any:
    """The `top` largest shares of TVaR, beside those risks' stand-alone TVaR."""
    names, values = summary_values(
        total._law, total.names, checks.number(checks.levels(level), "level")
    )
    shown = np.argsort(-values[2], kind="stable")[: checks.whole(top, "top")]
    finite = np.where(values < np.inf, values, np.nan)
    ax, y = _axes(ax, f"TVaR {level:g}", ""), np.arange(len(shown))
    ax.barh(y - 0.2, finite[1, shown], 0.4, color="0.75", label="stand-alone")
    ax.barh(y + 0.2, finite[2, shown], 0.4, label="allocated")
    labels = [_label(names[k]) + " (infinite)" * int(values[2, k] == np.inf) for k in shown]
    ax.set_yticks(y, labels)
    ax.set_ylim(len(shown) - 0.4, -0.6)
    ax.legend(title=f"largest {len(shown)} of {len(names)}" if len(shown) < len(names) else None)
    return ax


def conditional_means(total: Distribution, ax: Any = None, top: int = 8) -> Any:
    """What each of the `top` largest risks pays, on average, of a total in each narrow band."""
    law = total._law.loosened(_VISIBLE)
    edges = _edges(law, 2e-3, 30)
    edges = np.append(edges[0] - 1e-9 * (edges[1] - edges[0]), edges[1:])
    inner = (edges >= law.support[0]) & (edges < law.support[1])
    tails = np.zeros((len(edges), law.book.d))
    tails[edges < law.support[0]] = law.means()[law.book.rows]
    tails[inner] = law.allocation("above", edges[inner])[0]
    if np.isinf(tails).any():
        raise InputError("this plot needs finite means; use conditional_means(s) itself")
    chance = -np.diff(law.curve("above", edges, law.rtol / 10, 1e-12)[0])
    seen = chance > 1e-7
    names, means = by_name(total.names, -np.diff(tails, axis=0)[seen] / chance[seen, None])
    shown = np.argsort(-means[-1], kind="stable")[: checks.whole(top, "top")]
    ax = _axes(ax, "total loss", "mean share of it")
    lines = ax.plot(means.sum(axis=1), means[:, shown], marker=".")
    ax.legend(lines, [_label(names[k]) for k in shown])
    return ax
