"""The analysis of change: a walk from one portfolio to another, in steps that add up.

Each step is a whole model, and its change is the difference from the one before. So the changes
add up to the whole by construction, and the joint effect of two steps goes to the later one.
"""

import math
import re
from collections import Counter
from collections.abc import Hashable, Iterator, Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np
from fastfgm_kernels.arrays import BoolArray, FloatArray, IntArray

from . import progress
from .copulas.base import Copula
from .copulas.margins import Margin
from .copulas.newcomers import Extension, has_alike_places, stated_places
from .errors import InputError, InputWarning, warn
from .methods.book import Book
from .options import Options
from .portfolio import Portfolio, book_of, inputs_of, portfolio_of
from .readers.model import Model
from .results.capital import Measure

OLD, DROPPED, OTHER_TERMS = "old", "rows dropped", "other terms"
ADDED, DEPENDENCE = "rows added", "dependence"
_NUMBERED = re.compile(r"(row )?\d+")  # The names of risks that were given none.
_ROUND_OFF = 1e-10  # Two books of the same risks may add them up in different orders.


class Step(NamedTuple):
    """The model as it stands after one change."""

    name: str
    risks: int | None
    """How many were changed, where that is known."""
    mean: float
    values: FloatArray
    """The measure at each level."""
    errors: FloatArray


class _Stage(NamedTuple):
    name: str
    risks: int | None
    book: Book | None
    """None if no risk is left."""
    copula: Copula | None


def _matched(old: Sequence[Hashable], new: Sequence[Hashable]) -> tuple[IntArray, IntArray]:
    """The places in both of the risks that they share. Those of one name are paired in order."""

    def keys(names: Sequence[Hashable]) -> Iterator[tuple[str, int]]:
        seen: Counter[str] = Counter()
        for name in map(str, names):
            seen[name] += 1
            yield name, seen[name]

    in_new = {key: place for place, key in enumerate(keys(new))}
    places = np.array([in_new.get(key, -1) for key in keys(old)])
    if len(old) != len(new) and all(_NUMBERED.fullmatch(str(name)) for name in new):
        warn("the rows have no names, so they are matched by their places", InputWarning)
    return np.flatnonzero(places >= 0), places[places >= 0]


class _Walk:
    def __init__(self, old: Portfolio, new: Portfolio) -> None:
        self._old, self._new = old, new
        self._in_old, self._in_new = _matched(old.names, new.names)
        self._added = np.delete(np.arange(new.d), self._in_new)
        self._copula = old.copula if len(self._in_old) else None
        """That of the shared risks, before the dependence is changed."""
        if 0 < (count := len(self._in_old)) < old.d:  # A chain closes up, as a shorter file's does.
            is_alike = has_alike_places(old.copula)
            self._copula = Margin(old.copula, np.arange(count) if is_alike else self._in_old)

    def stages(self) -> Iterator[_Stage]:
        old, new, count = self._old, self._new, len(self._in_old)
        yield _Stage(OLD, old.d, book_of(old), old.copula)
        kept = book_of(old).subset(self._in_old) if count else None
        if count < old.d:
            yield _Stage(DROPPED, old.d - count, kept, self._copula)
        if kept is not None:
            yield from self._of_columns(kept)
            yield _Stage(OTHER_TERMS, None, book_of(new).subset(self._in_new), self._copula)
        if not len(self._added):
            yield _Stage(DEPENDENCE, None, book_of(new), new.copula)
        elif joined := self._joined():
            yield from (joined, _Stage(DEPENDENCE, None, book_of(new), new.copula))
        else:  # The old copula has no places for them, so the new one must come first.
            if count:
                shared = np.sort(self._in_new)
                yield _Stage(
                    DEPENDENCE, None, book_of(new).subset(shared), Margin(new.copula, shared)
                )
            yield _Stage(ADDED, len(self._added), book_of(new), new.copula)

    def _of_columns(self, kept: Book) -> Iterator[_Stage]:
        """A risk that is not valid at some point on the way is left to the other terms."""
        old, new = inputs_of(self._old), inputs_of(self._new)
        if old is None or new is None or type(old.entries) is not type(new.entries):
            return
        entries, none = old.of_risks(self._old.d)[self._in_old], np.full(kept.d, math.nan)
        new_entries = new.of_risks(self._new.d)[self._in_new]
        before, after = old.entries.numbers, new.entries.numbers
        columns: dict[str, FloatArray] = {}
        changed: dict[str, BoolArray] = {}
        for name in {**before, **after}:
            first = before[name][entries] if name in before else none
            last = after[name][new_entries] if name in after else none
            if (differs := (first != last) & ~(np.isnan(first) & np.isnan(last))).any():
                columns[name], changed[name] = last, differs
        if not changed:
            return
        names, risks = list(changed), np.flatnonzero(np.any(list(changed.values()), axis=0))

        def built(count: int) -> tuple[Book | None, BoolArray]:
            return old.entries.built(entries[risks], {x: columns[x][risks] for x in names[:count]})

        for count in range(1, len(names) + 1):
            risks = risks[built(count)[1]] if len(risks) else risks
        for count, name in enumerate(names, 1):
            if (moved := int(changed[name][risks].sum())) and (book := built(count)[0]):
                yield _Stage(name, moved, kept.with_risks(risks, book), self._copula)

    def _joined(self) -> _Stage | None:
        """All the new risks under the old dependence, if that gives the added ones places."""
        added, book = self._added, book_of(self._new)
        with suppress(InputError):
            if self._copula is not None:
                extension = Extension(self._copula)
                places = extension.places(added.tolist(), *stated_places(self._new.copula, added))
                if not has_alike_places(self._copula):
                    book = book.subset(np.append(self._in_new, added))
                return _Stage(ADDED, len(added), book, extension.copula(places))
        return None


def _solved(stage: _Stage, levels: FloatArray, measure: Measure, options: Options) -> Step:
    name, risks, book, copula = stage
    if book is None:
        return Step(name, risks, 0.0, np.zeros(len(levels)), np.zeros(len(levels)))
    total = portfolio_of(Model(book, [name] * book.d), copula).aggregate(**options)
    values = total.value_at_risk(levels) if measure is Measure.VAR else total.tvar(levels)
    if np.isinf(values).any():
        raise InputError(
            f"{measure.label} is infinite at the step {name!r}, so no changes can add up to it; "
            "use --measure var, at a level under 1"
        )
    errors = total.diagnostics["error_estimate"] * np.abs(values)
    return Step(name, risks, total.mean(), values, errors)


def _is_no_change(before: Step, after: Step) -> bool:
    return np.allclose([before.mean, *before.values], [after.mean, *after.values], _ROUND_OFF, 0)


def steps_between(
    old: Portfolio, new: Portfolio, levels: FloatArray, measure: Measure, options: Options
) -> list[Step]:
    """The first is the old model, and the last the new one."""
    stages = list(_Walk(old, new).stages())
    done, steps = progress.stage(f"solving {len(stages)} models", len(stages)), list[Step]()
    for stage in stages:
        with progress.hidden():
            step = _solved(stage, levels, measure, options)
        if stage.name != OTHER_TERMS or not _is_no_change(steps[-1], step):
            steps.append(step)
        done()
    return steps
