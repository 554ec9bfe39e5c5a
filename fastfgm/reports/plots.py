"""The plots of `fastfgm.plot`. A picture needs few digits, so they ask the law directly."""

import itertools
from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from fastfgm_kernels.arrays import FloatArray
from numpy.typing import ArrayLike

from .. import checks
from ..errors import InputError, collected_warnings
from ..fitting.comparison import Comparison
from ..methods.law import Law
from ..numerics.queries import Kind
from ..results.bounds import Bounds, smaller_law_of
from ..results.display import amount
from ..results.distribution import Distribution, law_of, summary_of
from ..results.summary import by_name
from .measures import largest
from .plot_style import (
    FAINT,
    FILL,
    INK,
    LINE,
    PALETTE,
    VISIBLE,
    fonts_for,
    label,
    less_means,
    risk_colours,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.lines import Line2D

_LINE_RTOL, _LINE_SLACK = 5e-3, 1e-9  # for a tail on a log scale, which ends well above that
_BAR_RTOL, _BAR_SLACK = 1e-4, 2e-5  # a bar is a difference, of about a hundredth of the mass
_BAND_SLACK, _THINNEST_BAND = 1e-12, 1e-7  # so a band's probability has five digits at least
_THINNEST_TAIL = 1e-8  # that a tail plot reaches down to
_HIGHEST_LEVEL = 1 - 1e-9  # that can be marked

_LEFT_TAIL = 1e-3  # where an axis starts
_NEAR_START = 0.2  # of an axis; it starts at the lowest sum if that is this near
_MARGIN = 0.03  # of an axis, past the last mark
# A joint tail is drawn until so few rows are in it.
_FEWEST_IN_TAIL, _THICKEST_LAST_TAIL = 10, 0.25
_TAIL_POINTS = 25
_LEVEL_TICKS = 0.5, 0.75, 0.9, 0.95, 0.99, 0.999, 0.9999
# The labels of a report's axis have room for so many letters, with gaps between them.
_AXIS_LETTERS = 42
_DASHES = "-", "--", ":", "-.", (0, (6, 1, 1, 1, 1, 1))  # for copulas, since colours are for risks


def styled_axes(ax: "Axes | None", x: str, y: str, most_gaps: int = 6) -> "Axes":
    """The amounts have at most so many gaps between their ticks, and fewer if they are long."""
    try:
        from matplotlib.ticker import MaxNLocator
    except ImportError:
        raise ImportError("plots need Matplotlib; install fastfgm's plot extra") from None
    if ax is None:
        from matplotlib import pyplot

        ax = pyplot.subplots(layout="constrained")[1]
    ax.set(xlabel=x, ylabel=y)
    ax.spines[["top", "right"]].set_visible(False)
    ax.xaxis.set_major_formatter(lambda value, _: amount(value))
    if isinstance(locator := ax.xaxis.get_major_locator(), MaxNLocator):

        def space_ticks(ax: "Axes") -> None:
            letters = len(amount(float(f"{max(ax.get_xlim(), key=abs):.1g}")))
            locator.set_params(nbins=min(max(_AXIS_LETTERS // letters, 2), most_gaps))

        locator.set_params(nbins=most_gaps)
        ax.callbacks.connect("xlim_changed", space_ticks)
    return ax


def _name_lines(
    ax: "Axes", lines: "list[Line2D]", names: Iterable[Hashable], are_risks: bool
) -> None:
    """Risks' lines leave no corner free, so their legend stands beside the plot."""
    labels = list(map(label, names))
    beside: dict[str, Any] = {"loc": "upper left", "bbox_to_anchor": (1, 1)} if are_risks else {}
    ax.legend(lines, labels, prop={"family": fonts_for(labels)}, **beside)


def _edges(law: Law, tail: float, bins: int, at_least: float = 0.0) -> FloatArray:
    """Equal bins over the sum, up to that tail. On a lattice each holds a whole number of cells."""
    low = law.quantile(Kind.BELOW, np.array([_LEFT_TAIL])).value[0]
    high = law.quantile(Kind.ABOVE, np.array([tail])).value[0]
    high = max(high, at_least + _MARGIN * (at_least - low))
    low = law.support[0] if low - law.support[0] < _NEAR_START * (high - low) else low
    if law.span:
        step = law.span * max(np.ceil((high - low) / law.span / bins), 1)
        return np.asarray(low - law.span / 2 + step * np.arange((high - low) // step + 3))
    return np.linspace(low, high if high > low else low + 1, bins + 1)


def _sf(law: Law, x: FloatArray) -> FloatArray:
    return law.curve(Kind.ABOVE, x, _LINE_RTOL, _LINE_SLACK).value


def _mark(ax: "Axes", total: Distribution, level: float) -> None:
    marks = ("VaR", total.value_at_risk(level), "--"), ("TVaR", total.tvar(level), "-")
    for name, value, style in marks:
        if value < np.inf:
            text = f"{name} {level:g} = {amount(value)}"
            ax.axvline(value, color=INK, linestyle=style, linewidth=1.2, label=text)
    ax.legend(framealpha=1)


def _last_mark(total: Distribution, level: float) -> float:
    tvar = total.tvar(checks.number(checks.levels(level), "level", 0, _HIGHEST_LEVEL))
    return float(tvar if tvar < np.inf else total.value_at_risk(level))


def distribution(total: Distribution, level: float = 0.99, ax: "Axes | None" = None) -> "Axes":
    """The distribution of the sum, with VaR and TVaR marked.

    Examples:
        >>> total = fgm.Portfolio([fgm.Gamma(2.5, 4)] * 2).aggregate()
        >>> axes = fgm.plot.distribution(total, level=0.995)
    """
    law = law_of(total).coarsest.loosened(VISIBLE)
    edges = _edges(law, tail=0.01, bins=120, at_least=_last_mark(total, level))
    first = 1.0 if edges[0] <= law.support[0] else _sf(law, edges[:1])
    above = np.append(first, law.curve(Kind.ABOVE, edges[1:], _BAR_RTOL, _BAR_SLACK).value)
    ax = styled_axes(ax, "total loss", "probability per unit of loss")
    ax.stairs(-np.diff(above).clip(max=0) / np.diff(edges), edges, fill=True, color=FILL)
    _mark(ax, total, level)
    return ax


def tail(total: Distribution, level: float = 0.99, ax: "Axes | None" = None) -> "Axes":
    """The chance of exceeding each amount, on a log scale.

    Examples:
        >>> axes = fgm.plot.tail(fgm.Portfolio([fgm.Gamma(2.5, 4)] * 2).aggregate())
    """
    law = law_of(total).coarsest.loosened(VISIBLE)
    thinnest = max(min(1e-4, (1 - level) / 20), _THINNEST_TAIL)  # four decades, and past the level
    x = _edges(law, thinnest, bins=200, at_least=_last_mark(total, level))
    ax = styled_axes(ax, "total loss", "probability of exceeding it")
    style = "steps-mid" if law.span else "default"
    ax.semilogy(x, np.ma.masked_less_equal(_sf(law, x), 0), drawstyle=style, color=LINE)
    _mark(ax, total, level)
    return ax


def bounds(enclosure: Bounds, ax: "Axes | None" = None) -> "Axes":
    """The band, from `Portfolio.bounds`, that the true cdf lies in.

    Examples:
        >>> axes = fgm.plot.bounds(fgm.Portfolio([fgm.Gamma(2.5, 4)] * 2).bounds(span=1))
    """
    with collected_warnings():  # This level only sets the range of the axis.
        law, (_, top) = smaller_law_of(enclosure), enclosure.value_at_risk(0.995)
    x = np.linspace(max(_edges(law, tail=0.005, bins=1)[0], law.support[0]), top, num=800)
    low, high = enclosure.cdf(x)
    ax = styled_axes(ax, "total loss", "cumulative probability")
    ax.fill_between(x, low, high, color=FAINT, linewidth=0)
    ax.plot(x, high, color=LINE, label="mass moved down")
    ax.plot(x, low, color=LINE, linestyle="--", label="mass moved up")
    ax.legend(title=f"span {law.span:g}")
    return ax


def dependence(totals: Mapping[Any, Distribution], ax: "Axes | None" = None) -> "Axes":
    """The tails of one book under several copulas, given as a dict of label -> result.

    Examples:
        >>> book = fgm.Portfolio([fgm.Gamma(2.5, 4)] * 2)
        >>> totals = {"none": book.aggregate(), "EPD": book.with_copula(fgm.EPD(2)).aggregate()}
        >>> axes = fgm.plot.dependence(totals)
    """
    if not isinstance(totals, Mapping) or not totals:
        raise InputError("totals must be a dict such as {'EPD': result, 'END': result}")
    ax, lines = styled_axes(ax, "total loss", "probability of exceeding it"), []
    for total, dashes in zip(totals.values(), itertools.cycle(_DASHES)):
        law = law_of(total).coarsest.loosened(VISIBLE)
        x = _edges(law, tail=1e-3, bins=150)
        lines += ax.semilogy(
            x, np.ma.masked_less_equal(_sf(law, x), 0), color=LINE, linestyle=dashes
        )
    _name_lines(ax, lines, totals, are_risks=False)
    return ax


def joint_tails(
    losses: ArrayLike, families: Sequence[str] | None = None, ax: "Axes | None" = None
) -> "Axes":
    """How often large losses come together in a history, and under each fitted family.

    The arguments are those of `compare_fits`.

    Examples:
        >>> axes = fgm.plot.joint_tails(fgm.GumbelCopula(3, 2).sample(1000, rng=1))
    """
    return draw_joint_tails(Comparison(losses, families), ax)


def draw_joint_tails(comparison: Comparison, ax: "Axes | None") -> "Axes":
    thinnest = min(_FEWEST_IN_TAIL / comparison.rows, _THICKEST_LAST_TAIL)
    tails = np.geomspace(0.5, max(thinnest, 1 / comparison.rows), _TAIL_POINTS)
    _, observed, by_family = comparison.joint_tails(1 - tails)
    ax = styled_axes(ax, "level", "chance that a second risk is above it too")
    for (name, chances), colour, dashes in zip(
        by_family.items(), PALETTE, itertools.cycle(_DASHES)
    ):
        ax.plot(1 - tails, chances, color=colour, linestyle=dashes, label=name)
    ax.plot(1 - tails, observed, "o", color=INK, markersize=4, label="observed")
    ax.set(xscale="logit", ylim=(0, None))
    ax.set_xticks([level for level in _LEVEL_TICKS if level <= 1 - tails[-1]])
    ax.xaxis.set_major_formatter(lambda level, _: f"{level:g}")
    ax.minorticks_off()
    ax.legend(loc="upper left", bbox_to_anchor=(1, 1))
    return ax


def allocation(
    total: Distribution, level: float = 0.99, ax: "Axes | None" = None, top: int = 12
) -> "Axes":
    """The share of TVaR and the stand-alone TVaR of the `top` largest risks by share of capital.

    Examples:
        >>> book = fgm.Portfolio.from_file("examples/book.csv")
        >>> axes = fgm.plot.allocation(book.aggregate(), level=0.995)
    """
    return draw_allocation(total, level, ax, checks.whole(top, "top"), has_means=True)


def draw_allocation(
    total: Distribution, level: float, ax: "Axes | None", top: int, has_means: bool
) -> "Axes":
    summary = summary_of(total, level)
    names, shares = summary.names, summary.allocated_tvar
    shown, bars = (
        largest(less_means(shares, summary.mean), top),
        np.stack([summary.standalone_tvar, shares]),
    )
    bars = bars if has_means else less_means(bars, summary.mean)
    alone, allocated = np.where(bars < np.inf, bars, np.nan)[:, shown]
    title = f"TVaR {level:g}" + ("" if has_means else " less the mean")
    ax, y = styled_axes(ax, title, ""), np.arange(len(shown))
    colours = risk_colours(total)
    ax.barh(y - 0.2, alone, height=0.4, color=FAINT, label="stand-alone")
    own = [colours.get(names[k], LINE) for k in shown]
    ax.barh(y + 0.2, allocated, height=0.4, color=own, label="share, in its colour")
    labels = [label(names[k], True) + " (infinite)" * bool(shares[k] == np.inf) for k in shown]
    ax.set_yticks(y, labels, fontfamily=fonts_for(labels))
    ax.set_ylim(len(shown) - 0.4, -0.6)
    count = f"largest {len(shown)} of {len(names)}" if len(shown) < len(names) else None
    ax.legend(title=count, loc="lower center", bbox_to_anchor=(0.5, 1), ncols=2, frameon=False)
    return ax


def conditional_means(total: Distribution, ax: "Axes | None" = None, top: int = 8) -> "Axes":
    """What each risk pays, on average, of a total in each narrow band.

    It shows the `top` risks that are furthest above their means in the highest band.

    Examples:
        >>> book = fgm.Portfolio.from_file("examples/book.csv")
        >>> axes = fgm.plot.conditional_means(book.aggregate())
    """
    law = law_of(total).coarsest.loosened(VISIBLE)
    edges, (low, high) = _edges(law, tail=2e-3, bins=30), law.support
    edges[0] -= _LINE_SLACK * (edges[1] - edges[0])  # so that an atom there is in the first band
    inner, tails = (edges >= low) & (edges < high), np.zeros((len(edges), law.d))
    tails[edges < low] = law.mean_shares()
    tails[inner] = law.allocation(Kind.ABOVE, edges[inner]).shares
    if np.isinf(tails).any():
        raise InputError("this plot needs finite means; use conditional_means(s) itself")
    chances = -np.diff(law.curve(Kind.ABOVE, edges, law.rtol / 10, _BAND_SLACK).value)
    seen = chances > _THINNEST_BAND
    names, means = by_name(total.names, -np.diff(tails, axis=0)[seen] / chances[seen, None])
    shown = largest(
        less_means(means[-1], by_name(total.names, law.mean_shares())[1]), checks.whole(top, "top")
    )
    ax = styled_axes(ax, "total loss", "mean share of it")
    lines, colours = ax.plot(means.sum(axis=1), means[:, shown], marker="."), risk_colours(total)
    for line, k in zip(lines, shown, strict=True):
        line.set_color(colours.get(names[k], LINE))
    _name_lines(ax, lines, [names[k] for k in shown], are_risks=True)
    return ax
