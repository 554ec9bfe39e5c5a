"""The derivative of a measure by every numeric input."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cache, partial

import numpy as np
from fastfgm_kernels.arrays import TINY, BoolArray, FloatArray, IntArray
from fastfgm_kernels.threads import slices

from .. import progress
from ..errors import AccuracyWarning, InputWarning, collected_warnings, warn
from ..methods import costs
from ..methods.law import Law
from ..methods.responses import Probe, Responses
from ..numerics.tolerances import SAME_AMOUNT
from ..results.queries import Queries
from ..results.what_ifs import Sensitivities, Target
from .differences import RUNS, derivative
from .kinds import Kind, kinds_of
from .listing import listed
from .rises import why_missed
from .steps import moves_amounts
from .subject import Subject, Value, measured

# A kind whose effects are all under this part of the largest of any is judged beside that much.
_NEGLIGIBLE_KIND = 0.01
# An item that the usual step leaves in doubt is tried with these multiples of it. The first suits a
# risk that is narrow beside its mean, and the second an amount that is near 0 beside its risk.
_OTHER_STEPS = 1 / 32, 64.0
_MOST_CHECKED = 100  # Items of one kind. A risk with so many larger ones is small beside the sum.
_NO_EFFECT = 1e-8  # Of the measure. Two slopes whose effects differ by less differ by round-off.
_BESIDE = 1e-3  # Of the tail. If VaR is the same so far from its level, it is on an atom.
_MEMORY_SHARE = 1 / 3  # Of the limit, for the substitutes of one reverse pass.


def _is_on_an_atom(subject: Subject, target: Target) -> bool:
    if subject.book.is_discrete:
        return True
    if not subject.sides and not subject.has_atoms:
        return False
    levels = target.level + _BESIDE * min(target.level, 1 - target.level) * np.array([-1, 0, 1])
    with collected_warnings():
        amounts = Queries(target.law).value_at_risk(levels)
    return bool((np.diff(amounts) <= SAME_AMOUNT * abs(amounts[1])).any())


class _Derivatives:
    """Those of all kinds, one after another. An error of 0 beside NaN says that there is none."""

    def __init__(self, subject: Subject, target: Target) -> None:
        self._subject, self._target = subject, target
        self._of_rows, self._of_copula = kinds_of(subject)
        self.kinds: list[Kind] = [*self._of_rows, *self._of_copula]
        self._firsts = np.cumsum([0, *(len(kind.values) for kind in self.kinds)])
        self._units = np.concatenate([np.zeros(0), *(kind.units for kind in self.kinds)])
        (self.values,), self.errors = Responses.unknown(len(self._units))

    def by_kind(self, values: FloatArray) -> list[FloatArray]:
        return np.split(values, self._firsts[1:-1]) if self.kinds else []

    def _place(self, item: int) -> tuple[Kind, int]:
        number = int(np.searchsorted(self._firsts, item, "right")) - 1
        return self.kinds[number], item - int(self._firsts[number])

    def allowed(self, values: FloatArray) -> FloatArray:
        sizes = np.nan_to_num(np.abs(values))
        largest = np.repeat(np.maximum.reduceat(sizes, self._firsts[:-1]), np.diff(self._firsts))
        least = _NEGLIGIBLE_KIND * (sizes * self._units).max() / self._units
        return np.asarray(self._subject.tolerance * np.maximum(np.maximum(largest, least), TINY))

    @property
    def is_in_doubt(self) -> BoolArray:
        return self.errors > self.allowed(self.values)

    # By a probe

    def _of_some_rows(self, probe: Probe, wanted: Sequence[IntArray], step: float) -> Responses:
        """`wanted` has some items of each kind of the rows' inputs.

        A step in a large risk may be long beside the details of the sum. So the largest are also
        moved twice as far, which shows the step's own error.
        """
        near, far = (Responses.unknown(len(self.values), probe.replicates) for _ in range(2))
        room = _MEMORY_SHARE * self._subject.options.settings.memory_limit
        kind_bytes = 2 * costs.SUBSTITUTE_BYTES * self._subject.book.d * probe.replicates
        checked = 0 if self._subject.is_approximate else _MOST_CHECKED
        for some in slices(len(self._of_rows), room / kind_bytes):
            asked = zip(self._of_rows[some], wanted[some], self._firsts[some], strict=True)
            changes = [
                (out, kind, first, *one)
                for kind, items, first in asked
                for out, chosen, size in (
                    (near, items, step),
                    (far, kind.of_largest_risks(items, checked), 2 * step),
                )
                for one in kind.changes(chosen, size)
            ]
            each = probe.row_slopes([change for *_, change in changes]) if changes else []
            for (out, kind, first, items, _), of_risks in zip(changes, each, strict=True):
                found = kind.by_item(items, of_risks)
                out.values[:, first + items], out.errors[first + items] = found
        excess = np.nan_to_num(far.values - near.values) / 3  # The error goes as the step squared.
        return Responses(near.values - excess, near.errors + np.abs(excess).max(axis=0))

    def _of_all(self, probe: Probe) -> Responses:
        wanted = [np.arange(len(kind.values)) for kind in self._of_rows]
        found = self._of_some_rows(probe, wanted, 1.0)
        runs = self._subject.affordable_runs(self._subject.own_inverted(self._target))
        for kind, first in zip(self._of_copula, self._firsts[len(wanted) :], strict=False):
            items = slice(first, first + len(kind.values))
            found.values[:, items], found.errors[items] = kind.probed(probe, runs)
        return found

    def _keep_the_better(self, found: Responses | None) -> None:
        if found is not None:
            is_better = found.errors < self.errors
            self.values[is_better] = found.values[0, is_better]
            self.errors[is_better] = found.errors[is_better]

    def probe(self) -> None:
        subject, target = self._subject, self._target
        self._keep_the_better(subject.probed(target, self._of_all, self.allowed))
        if subject.is_approximate or subject.book.is_discrete:
            return
        for step in () if subject.has_atoms else _OTHER_STEPS:
            self._probe_again(step, lambda: subject.own_inverted(target))
        # A finer tolerance pools fewer rows, and a row at the edge of a pool is the least sure.
        for finer in subject.finer_rtols():
            self._probe_again(
                1.0, partial(subject.inverted, subject.book, subject.state_law, finer)
            )

    def _probe_again(self, step: float, solved: Callable[[], Law]) -> None:
        wanted = [np.flatnonzero(own) for own in self.by_kind(1.0 * self.is_in_doubt)]
        if any(map(len, wanted[: len(self._of_rows)])):
            ask = partial(self._of_some_rows, wanted=wanted, step=step)
            self._keep_the_better(self._subject.probed(self._target, ask, law=solved()))

    # By whole runs

    def _can_be_mended(self) -> BoolArray:
        """Where whole runs would do better than a probe. Approximate states are far too rough.

        So is a discrete sum, unless it is solved exactly, and then its amounts must stay in place.
        """
        subject = self._subject
        if subject.is_approximate or not subject.book.is_discrete:
            return np.full(len(self.values), not subject.is_approximate)
        keep_amounts = [not moves_amounts(kind.name) for kind in self._of_rows]
        keep_amounts += [True] * len(self._of_copula)
        return np.repeat(np.array(keep_amounts) & self._target.is_exact, np.diff(self._firsts))

    def _worth_runs(self, solved: Callable[[], Law]) -> IntArray:
        """If the budget cannot mend all the items, it goes only to those that have no value."""
        subject, law, is_unknown = self._subject, self._target.law, self.errors == math.inf
        pending = np.flatnonzero(is_unknown | (self.is_in_doubt & self._can_be_mended()))
        unknown = np.flatnonzero(is_unknown)

        def fits(law: Law) -> bool:
            return RUNS * len(pending) <= subject.affordable_runs(law, costs.MENDING_SHARE)

        if len(pending) > len(unknown) and fits(law) and fits(solved()):
            return pending
        return unknown[: int(subject.affordable_runs(law) / RUNS)]

    def rerun(self) -> None:
        subject, target = self._subject, self._target
        rtol, allowed = subject.rerun_rtol(0.0), self.allowed(self.values)
        may_bend = bool(subject.sides) or subject.has_atoms
        own_law = cache(lambda: subject.law_of(subject.book, subject.state_law, rtol))
        own = cache(lambda: measured(target, own_law))

        def solved() -> Law:
            own()  # Only then is it known what a run costs at so fine a tolerance.
            return own_law()

        pending = self._worth_runs(solved)

        def measure_at(kind: Kind, item: int, change: float) -> Value:
            if not change:
                return own()
            model = kind.model_at(item, float(kind.values[item] + change))
            return measured(target, lambda: subject.law_of(*model, rtol))

        step = progress.stage(f"differentiating by {len(pending):,} inputs in turn", len(pending))
        for item in pending.tolist():
            at = partial(measure_at, *self._place(item))
            enough = max(allowed[item], _NO_EFFECT * abs(own().value) / self._units[item])
            value, error = derivative(at, self._units[item], enough, subject.tolerance, may_bend)
            if error < self.errors[item]:
                self.values[item], self.errors[item] = value, error
            step()

    # Warnings

    def _described(self, items: IntArray, item: int) -> str:
        kind, own = self._place(item)
        of_risk = f" of {self._subject.names[kind.risks[own]]!r}" if kind.risks[own] >= 0 else ""
        others = f" (and by {len(items) - 1:,} more inputs)" * (len(items) > 1)
        return f"{kind.parameter(own)}{of_risk}{others}"

    def warn(self) -> None:
        subject, target, is_nan = self._subject, self._target, np.isnan(self.values)
        if len(items := np.flatnonzero(is_nan & (self.errors == 0))):
            warn(
                f"{target} has no derivative by {self._described(items, items[0])}, so NaN is "
                "given: either its slopes on the two sides differ, or the input cannot be moved "
                "by itself",
                InputWarning,
            )
        if len(items := np.flatnonzero(is_nan & (self.errors > 0))):
            warn(
                f"the derivative of {target} by {self._described(items, items[0])} was not found, "
                "so NaN is given; each needs whole runs here, and a larger effort (--effort) buys "
                "more",
                AccuracyWarning,
            )
        if len(items := np.flatnonzero(~is_nan & self.is_in_doubt)):
            excesses = self.errors[items] / self.allowed(self.values)[items]
            worst = int(items[excesses.argmax()])
            warn(
                f"the derivative of {target} by {self._described(items, worst)} may be off by "
                f"{subject.tolerance * excesses.max():.1g} of the largest of its kind, which "
                f"misses the tolerance of {subject.tolerance:g}; {why_missed(subject, target)}",
                AccuracyWarning,
            )


def sensitivities(subject: Subject, target: Target) -> Sensitivities:
    """They are of the risks as they were given, since rounding would leave only steps."""
    if subject.options.grid:
        subject = replace(subject, options=subject.options._replace(grid=None))
        target = target._replace(law=subject.law_of(subject.book, subject.state_law, None))
    found = _Derivatives(subject, target)
    if not found.kinds:
        warn("this model has no numeric input to differentiate by", InputWarning)
    elif target.is_var and _is_on_an_atom(subject, target):
        warn(
            f"{target} lies on an atom of the sum, where it has no derivatives, so NaN is given; "
            'use measure="tvar" (--measure tvar)',
            InputWarning,
        )
    else:
        # A moved amount leaves its lattice, and only a short book is still summed exactly then.
        if not (subject.is_short and subject.prefers_runs(target, RUNS * len(found.values))):
            found.probe()
        found.rerun()
        found.warn()
    return listed(subject, found.kinds, found.by_kind(found.values), found.by_kind(found.errors))
