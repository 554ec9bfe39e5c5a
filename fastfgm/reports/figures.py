"""The plots of the HTML page, as images inside it."""

import base64
import html
import importlib.util
import io
from collections.abc import Callable
from typing import TYPE_CHECKING

from ..copulas.exchangeable import END
from ..copulas.markov import EPD, Independence
from ..errors import InputError, InputWarning, LimitError, collected_warnings, warn
from ..options import Options
from ..portfolio import Portfolio
from ..results.distribution import Distribution
from . import plots

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_INCHES, _DPI = (6, 3.8), 160  # two fit side by side, and are sharp on a dense screen
_MOST_BOUNDED = 100  # risks; the bounds lie a span apart for each
# A span is tried at which the band is this part of VaR, and is then scaled until it can be seen.
_TRIAL_WIDTH, _VISIBLE_WIDTH, _MOST_SCALING = 0.01, 0.03, 3


def _figure(caption: str, draw: Callable[["Axes"], object]) -> str:
    from matplotlib.figure import Figure

    figure, image = Figure(_INCHES, layout="constrained"), io.BytesIO()
    try:
        draw(figure.subplots())
    except (InputError, LimitError) as error:
        return f"<p>{caption} is not drawn: {html.escape(str(error))}.</p>"
    figure.savefig(image, format="png", dpi=_DPI, metadata={"Software": None})
    source = "data:image/png;base64," + base64.b64encode(image.getvalue()).decode()
    return (
        f'<figure><figcaption>{caption}</figcaption><img alt="{caption}" src="{source}"></figure>'
    )


def _under_others(portfolio: Portfolio, options: Options) -> dict[str, Distribution]:
    d, rough = portfolio.d, options | {"rtol": plots.VISIBLE}
    others = {"END": END(d), "independence": Independence(d), "EPD": EPD(d)}
    return {
        name: portfolio.with_copula(copula).aggregate(**rough)
        for name, copula in others.items()
        if type(copula) is not type(portfolio.copula)
    }


def _visible_span(portfolio: Portfolio, var: float) -> float:
    trial = _TRIAL_WIDTH * var / portfolio.d
    low, high = portfolio.bounds(trial).value_at_risk(0.5)
    return float(f"{trial * min(_VISIBLE_WIDTH * var / (high - low or var), _MOST_SCALING):.1g}")


def figures(portfolio: Portfolio, total: Distribution, level: float, options: Options) -> str:
    if importlib.util.find_spec("matplotlib") is None:
        message = "the report has no plots, since Matplotlib is missing; install the plot extra"
        warn(message, InputWarning)
        return "<p>Plots need Matplotlib, which comes with fastfgm's <code>plot</code> extra.</p>"

    def dependence(ax: "Axes") -> None:
        plots.dependence({"this model": total, **_under_others(portfolio, options)}, ax)

    def bounds(ax: "Axes") -> None:
        enclosure = portfolio.bounds(
            options.get("span") or _visible_span(portfolio, total.value_at_risk(level) or 1.0),
            options.get("backend", "auto"),
            threads=options.get("threads"),
            memory_limit=options.get("memory_limit"),
        )
        plots.bounds(enclosure, ax)

    drawings: dict[str, Callable[[Axes], object]] = {
        "Distribution of the total": lambda ax: plots.distribution(total, level, ax),
        "Tail": lambda ax: plots.tail(total, level, ax),
        "Allocation": lambda ax: plots.allocation(total, level, ax),
        "Who pays for a given total": lambda ax: plots.conditional_means(total, ax),
        "Effect of dependence": dependence,
    }
    if portfolio.d <= _MOST_BOUNDED:
        drawings["Bounds from discretization"] = bounds
    with collected_warnings():  # a picture needs less accuracy than these warn of
        return f'<div class="plots">{"".join(_figure(*own) for own in drawings.items())}</div>'
