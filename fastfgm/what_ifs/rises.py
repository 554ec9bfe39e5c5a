"""Finite changes in a measure: those that a probe leaves in doubt are found by whole runs."""

import math
from collections.abc import Callable, Hashable, Sequence

import numpy as np
from fastfgm_kernels.arrays import TINY, FloatArray

from .. import progress
from ..errors import AccuracyWarning, LimitError, warn
from ..methods import costs
from ..methods.responses import Responses
from ..numerics.tolerances import DEFAULT_RTOL
from ..results.what_ifs import Target
from .subject import Subject, Value, measured

# Of the error that a change may have, for each of the two runs that it is the difference of.
_RUN_SHARE = 1 / 4
# Of the measure, or the sum's spread. A change under this is 0, and has no digits to keep.
_NOTHING = 1e-9
_ROUGH = 0.05  # Of a change. With a larger error, it is hardly an answer.


def settled_rises(
    subject: Subject,
    target: Target,
    found: Responses | None,
    names: Sequence[Hashable],
    by_runs: Callable[[int, float | None], Value],
    what: str,
) -> FloatArray:
    """One for each name. `by_runs` gives an item from whole runs at a tolerance."""
    found = found or Responses.unknown(len(names))
    values: FloatArray = found.values[0].copy()
    errors = found.errors.copy()

    def excess(tolerance: float) -> FloatArray:
        allowed = tolerance * np.maximum(np.abs(values), TINY)
        return np.where(np.isnan(values), math.inf, errors / allowed)

    # A short book is soon solved again, so its answers get all the digits that a plain run has.
    aim, quick = DEFAULT_RTOL, subject.affordable_runs(target.law, costs.QUICK_RERUNS_SHARE)
    if not subject.is_short or subject.is_approximate or np.count_nonzero(excess(aim) > 1) > quick:
        aim = subject.tolerance
    excesses, most = excess(aim), int(subject.affordable_runs(target.law))
    if (unknown := np.count_nonzero(np.isnan(values))) > most:
        raise LimitError(
            f"{what} needs {unknown:,} whole runs here, and the work budget buys {most:,}; "
            f"{_why_runs(subject)}, or raise effort (--effort)"
        )
    pending = np.flatnonzero(excesses > 1)
    if len(pending) > most:  # The warning will stay, so the budget goes only to the worst.
        pending = np.argsort(-excesses)[: min(most, np.count_nonzero(excess(_ROUGH) > 1))]
    step = progress.stage(f"solving {len(pending):,} changed books", len(pending))
    is_nothing = np.zeros(len(values), bool)
    size = max(abs(_roughly(target)), target.law.unit, TINY) if len(pending) else math.nan
    for item in pending.tolist():
        guess = size / subject.book.d if np.isnan(values[item]) else abs(values[item])
        value, error = by_runs(item, subject.rerun_rtol(_RUN_SHARE * aim * guess / size))
        if not error >= errors[item]:
            values[item], errors[item] = value, error
            is_nothing[item] = abs(value) + error <= _NOTHING * size
        step()
    if len(missed := np.flatnonzero((excess(subject.tolerance) > 1) & ~is_nothing)):
        worst = missed[excess(subject.tolerance)[missed].argmax()]
        others = f" (and {len(missed) - 1:,} more)" * (len(missed) > 1)
        warn(
            f"{what} of {target} for {names[worst]!r} = {values[worst]:.9g} may be off by "
            f"{errors[worst]:.1g}, which misses the tolerance of {subject.tolerance:g} of its own "
            f"size{others}; {why_missed(subject, target)}",
            AccuracyWarning,
        )
    return values


def _roughly(target: Target) -> float:
    """The measure itself, as a scale for the changes."""
    return measured(target, lambda: target.law).value


def _why_runs(subject: Subject) -> str:
    if subject.sides:
        return "a side of a stop loss takes one for each change, so ask the gross sum"
    if subject.options.grid:
        return "a given span takes one for each change, so leave out the span"
    return "ask for fewer"


def why_missed(subject: Subject, target: Target) -> str:
    if subject.is_approximate:
        return "the copula's states are approximate, and a larger effort (--effort) gives more"
    if subject.book.is_discrete and target.is_var:
        return "the sum is discrete, so its VaR moves in steps; TVaR is far smoother"
    if subject.has_atoms:
        return "the sum has atoms near its VaR; a larger effort (--effort) allows more whole runs"
    return "round-off, the risks' tables or the work budget (--effort) allow no better"
