"""The plots of the HTML page, as images inside it."""

import base64
import html
import importlib.util
import io
import re
import warnings
from collections.abc import Callable, Mapping
from functools import partial
from typing import TYPE_CHECKING

from ...copulas.base import order_of
from ...copulas.exchangeable import END
from ...copulas.markov import EPD, Independence
from ...errors import InputError, InputWarning, LimitError, collected_warnings, warn
from ...numerics.order_statistics import FGM
from ...options import Options
from ...portfolio import Portfolio
from ...results.capital import Measure
from ...results.distribution import Distribution
from .. import plots
from ..plot_style import PALETTE, VISIBLE
from ..run import Run
from ..what_if_plots import tornado
from ..what_ifs import SensitivityReport, largest_effects

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_INCHES = 6, 3.8  # two fit side by side
_MOST_BARS = 12  # Their names can still be read at that size.
_TORNADO_EFFORT = 1 / 8  # Of the user's, so that no report waits long on whole runs for a picture.
_NO_METADATA = dict.fromkeys(["Creator", "Date", "Format", "Type"])


def _figure(caption: str, draw: Callable[["Axes"], object]) -> str:
    from matplotlib import rc_context
    from matplotlib.figure import Figure

    figure, image = Figure(_INCHES, layout="constrained"), io.BytesIO()
    try:
        draw(figure.subplots())
    except (InputError, LimitError) as error:
        return f"<p>{caption} is not drawn: {html.escape(str(error))}.</p>"
    # Text stays text, so that the browser draws names in any script. Fixed ids make runs agree.
    with rc_context({"svg.fonttype": "none", "svg.hashsalt": "fastfgm"}), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        figure.savefig(image, format="svg", metadata=_NO_METADATA)
    drawing = re.sub(rb"(font-family: [^;\"]*)", rb"\1, sans-serif", image.getvalue())
    source = "data:image/svg+xml;base64," + base64.b64encode(drawing).decode()
    return (
        f'<figure><figcaption>{caption}</figcaption><img alt="{caption}" src="{source}"></figure>'
    )


def _under_others(portfolio: Portfolio, options: Options) -> dict[str, Distribution]:
    d, rough = portfolio.d, options | {"rtol": VISIBLE}
    is_fgm = order_of(portfolio.copula) == FGM
    others = {
        "END": END(d),
        "independence": Independence(d),
        "EPD" if is_fgm else "EPD, order 2": EPD(d),
    }
    return {
        name: portfolio.with_copula(copula).aggregate(**rough)
        for name, copula in others.items()
        if type(copula) is not type(portfolio.copula) or not is_fgm
    }


def drawn(drawings: Mapping[str, Callable[["Axes"], object]]) -> str:
    """Each under its caption."""
    if importlib.util.find_spec("matplotlib") is None:
        message = "the report has no plots, since Matplotlib is missing; install the plot extra"
        warn(message, InputWarning)
        return "<p>Plots need Matplotlib, which comes with fastfgm's <code>plot</code> extra.</p>"
    with collected_warnings():  # a picture needs less accuracy than these warn of
        return f'<div class="plots">{"".join(_figure(*own) for own in drawings.items())}</div>'


def figures(run: Run, total: Distribution, level: float, options: Options) -> str:
    portfolio = run.portfolio

    def assumptions(ax: "Axes") -> None:
        report = run.sensitivities
        if report is None:
            rough = options | {"effort": _TORNADO_EFFORT * options["effort"]}
            report = SensitivityReport(portfolio.aggregate(**rough), [level], Measure.TVAR)
        effects = largest_effects(report.by_level[level], _MOST_BARS)
        tornado(effects, f"{report.measure.label} {level:g}", ax)

    def dependence(ax: "Axes") -> None:
        plots.dependence({"this model": total, **_under_others(portfolio, options)}, ax)

    def bounds(span: float, ax: "Axes") -> None:
        enclosure = portfolio.bounds(
            span,
            options.get("backend", "auto"),
            threads=options.get("threads"),
            memory_limit=options.get("memory_limit"),
        )
        plots.bounds(enclosure, ax)

    drawings: dict[str, Callable[[Axes], object]] = {
        "Distribution of the total": lambda ax: plots.distribution(total, level, ax),
        "Tail": lambda ax: plots.tail(total, level, ax),
        "The risks with the largest shares": lambda ax: plots.draw_allocation(
            total, level, ax, len(PALETTE), has_means=False
        ),
        "Who pays for a given total": lambda ax: plots.conditional_means(total, ax),
        "Effect of dependence": dependence,
        "The assumptions that matter most": assumptions,
    }
    if span := options.get("span"):  # without one, no discretization bears on the answer
        drawings["How far the span can move the cdf"] = partial(bounds, span)
    return drawn(drawings)
