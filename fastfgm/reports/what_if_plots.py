"""The tornado chart of a run's assumptions, and the waterfall of an analysis of change."""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from ..errors import InputError
from ..results.display import amount
from .changes import Line
from .plot_style import FILL, INK, LINE, PALETTE, fonts_for, label
from .plots import styled_axes
from .what_ifs import Effects

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_RISE, _FALL = PALETTE[1], PALETTE[0]  # Orange and blue, which the colour-blind can tell apart.
_LONGEST_LABEL = 40  # In characters. It has a risk's name, an input's, and a step.
_ROOM = 0.2  # Of the axis, for the figures at the ends of the bars.


def _name_bars(ax: "Axes", names: Sequence[str]) -> None:
    labels = [label(name, True, _LONGEST_LABEL) for name in names]
    ax.set_yticks(range(len(names)), labels, fontfamily=fonts_for(labels), fontsize="small")
    ax.set_ylim(len(names) - 0.4, -0.6)


def tornado(effects: Effects, measure: str, ax: "Axes") -> None:
    if not effects.labels:
        raise InputError(f"{measure} has no derivative by any input")
    ax = styled_axes(ax, f"change in {measure}, to first order", "", most_gaps=4)
    y = range(len(effects.labels))
    ax.barh(y, effects.changes, color=LINE, label="input up")
    ax.barh(y, -effects.changes, color=FILL, label="input down")
    ax.axvline(0, color=INK, linewidth=0.8)
    ax.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=2, frameon=False)
    _name_bars(ax, effects.labels)


def waterfall(lines: Sequence[Line], measure: str, ax: "Axes") -> None:
    """Of capital, or of the measure itself where the mean is infinite."""
    has_capital = all(math.isfinite(line.capital) for line in lines)
    sizes = np.array([line.capital if has_capital else line.value for line in lines])
    starts = np.concatenate([[0], np.cumsum(sizes[:-2]), [0]])
    ends, y = starts + sizes, np.arange(len(lines))
    ax = styled_axes(ax, measure + " less the mean" * has_capital, "")
    colours = [LINE, *(_RISE if size > 0 else _FALL for size in sizes[1:-1]), LINE]
    ax.barh(y, sizes, left=starts, color=colours, height=0.7)
    ax.vlines(ends[:-1], y[:-1] - 0.35, y[1:] + 0.35, color=INK, linewidth=0.6)
    for k, right in enumerate(np.maximum(starts, ends)):
        sign = "+" if 0 < k < len(lines) - 1 and sizes[k] > 0 else ""
        ax.text(right, k, f"\xa0{sign}{amount(sizes[k])}", va="center", fontsize="small")
    low, high = min(ends.min(), 0), max(ends.max(), 0)
    ax.set_xlim(low, high + _ROOM * ((high - low) or 1))
    _name_bars(ax, [line.step for line in lines])
