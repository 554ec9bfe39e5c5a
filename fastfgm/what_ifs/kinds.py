"""The inputs of one name, such as all the limits, and the ways to their derivatives."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from contextlib import suppress

import numpy as np
from fastfgm_kernels.arrays import FloatArray, IntArray

from .. import progress
from ..copulas.base import state_law_of
from ..copulas.parameters import Parameters, Role, name_of, parameters_of
from ..copulas.state_law import StateLaw
from ..errors import InputError
from ..methods.book import Book
from ..methods.responses import Probe, Responses, RowChange, Stencil
from ..risks.arguments import WHOLE_NUMBERS
from ..risks.inputs import Inputs, Objects
from .steps import BOTH_WAYS, DOWNWARD, RELATIVE_STEP, UPWARD, moved, moves_amounts, units_of
from .subject import Subject

# In a parameter's unit. The states' own error, of 1e-9 or less, is divided by the first. Quasi-
# random states jump a little as the copula changes, and so need the second.
_COPULA_STEP, _APPROXIMATE_STEP = 2e-3, 4e-2
_SIZE_TAIL = 0.16  # A risk's quantile at this tail stands for its size.


class Kind(ABC):
    """Its items are in the book's order."""

    name: str
    values: FloatArray
    units: FloatArray
    """For each item, a change that would alter the model a good deal."""
    risks: IntArray
    """The first risk that each belongs to, or -1 if it is the copula's as a whole."""

    def parameter(self, item: int) -> str:
        return self.name

    def parameters(self) -> Sequence[str] | str:
        """The same for all items. It may be one name for them all."""
        return self.name

    @abstractmethod
    def model_at(self, item: int, value: float) -> tuple[Book, StateLaw]:
        """With that value for one item. It raises `InputError` if that is not valid."""


class RowKind(Kind):
    """One input of each entry that has it. An entry's risks move together."""

    def __init__(self, subject: Subject, inputs: Inputs, name: str, sizes: FloatArray) -> None:
        self._subject, self._source, self.name = subject, inputs.entries, name
        of_risks = inputs.of_risks(subject.book.d)
        firsts = np.flatnonzero(np.diff(of_risks, prepend=-1))
        has_it = np.isfinite(self._source.numbers[name][of_risks[firsts]])
        self.risks, self._entries = firsts[has_it], of_risks[firsts[has_it]]
        self._counts = np.diff(firsts, append=len(of_risks))[has_it]
        self.values = self._source.numbers[name][self._entries]
        self._sizes = sizes[self.risks]
        self.units = units_of(name, self._source.numbers, self._entries, self._sizes)
        self._kept: dict[tuple[bytes, float], list[tuple[IntArray, RowChange]]] = {}

    def of_largest_risks(self, items: IntArray, count: int) -> IntArray:
        """So many of those items, still in their order."""
        book = self._subject.book
        sizes = np.abs(np.nan_to_num(book.means))[book.rows[self.risks[items]]]
        sizes = np.maximum(sizes, self._sizes[items]) * self._counts[items]
        return np.sort(items[np.argsort(-sizes)[:count]])

    def _risks_of(self, items: IntArray) -> IntArray:
        counts = self._counts[items]
        return np.asarray(
            np.repeat(self.risks[items] - np.cumsum(counts) + counts, counts)
            + np.arange(counts.sum())
        )

    def changes(self, items: IntArray, step: float) -> list[tuple[IntArray, RowChange]]:
        """For a probe, with the items that each is of. `step` is in units of the usual one."""
        if not self._subject.is_approximate:
            return list(self._changes(items, step))
        # Each stage of approximate states asks again, and a treaty's table is dear to make.
        if (key := (items.tobytes(), step)) not in self._kept:
            self._kept[key] = list(self._changes(items, step))
        return self._kept[key]

    def _changes(self, items: IntArray, step: float) -> Iterator[tuple[IntArray, RowChange]]:
        steps = step * RELATIVE_STEP * self.units[items]
        for places, (first, second), stencil in moved(
            self._source, self.name, self._entries[items], steps
        ):
            counts = self._counts[own := items[places]]
            books = first.repeated(counts), second.repeated(counts)
            of_risks = Stencil(*(np.repeat(offsets, counts) for offsets in stencil))
            yield own, RowChange(self._risks_of(own), books, of_risks, moves_amounts(self.name))

    def by_item(self, items: IntArray, of_risks: Responses) -> Responses:
        return added_up(of_risks, self._counts[items])

    def model_at(self, item: int, value: float) -> tuple[Book, StateLaw]:
        items = np.array([item])
        book, _ = self._source.built(self._entries[items], {self.name: np.array([value])})
        if book is None:
            raise InputError(f"{self.name} cannot be {value:g}")
        changed = self._subject.book.with_risks(
            self._risks_of(items), book.repeated(self._counts[items])
        )
        return changed, self._subject.state_law


def added_up(responses: Responses, counts: IntArray) -> Responses:
    """Over runs of those lengths."""
    if len(counts) == len(responses.errors):
        return responses
    return Responses(
        *(np.add.reduceat(own, np.cumsum(counts) - counts, axis=-1) for own in responses)
    )


class CopulaKind(Kind):
    def __init__(self, subject: Subject, group: Parameters) -> None:
        self._subject, self._group, self.name = subject, group, group.name
        self._places = np.arange(len(group.values))
        self.risks = np.full(len(group.values), -1)
        if isinstance(group.risks, np.ndarray):
            ranked = np.sort(group.risks, axis=1)
            self._places = np.lexsort(ranked.T[::-1])
            self._places = self._places[ranked[self._places, 0] >= 0]
            self.risks = (
                ranked[self._places, 0] if ranked.shape[1] == 1 else self.risks[self._places]
            )
        elif group.risks is not None:
            self._places = np.flatnonzero([min(own) >= 0 for own in group.risks])
            self.risks = self.risks[self._places]
        self.values, self.units = group.values[self._places], group.units[self._places]

    def parameter(self, item: int) -> str:
        return name_of(self._group, int(self._places[item]), self._subject.names)

    def parameters(self) -> Sequence[str] | str:
        is_by_risk = bool((self.risks >= 0).any())
        return self.name if is_by_risk else list(map(self.parameter, range(len(self.values))))

    def model_at(self, item: int, value: float) -> tuple[Book, StateLaw]:
        return self._subject.book, state_law_of(self._group.changed(int(self._places[item]), value))

    def _in_one_pass(self, probe: Probe) -> Responses | None:
        group = self._group
        if group.role is Role.OTHER:
            return None
        assert isinstance(group.risks, np.ndarray)
        risks, is_loading = group.risks[self._places], group.role is Role.LOADING
        if (found := probe.loading_slopes() if is_loading else probe.correlation_slopes()) is None:
            return None
        items = risks[:, 0] if is_loading else risks[:, 0] * self._subject.book.d + risks[:, 1]
        return found.take(items).times((group.rates + np.zeros(len(group.values)))[self._places])

    def _on_own_series(self, probe: Probe, item: int) -> Responses:
        step = self.units[item] * (
            _APPROXIMATE_STEP if self._subject.is_approximate else _COPULA_STEP
        )
        for ways in BOTH_WAYS, UPWARD, DOWNWARD:
            with suppress(InputError):
                first, second = (
                    self.model_at(item, self.values[item] + way * step)[1] for way in ways
                )
                return probe.copula_slope((first, second), Stencil(*np.outer(ways, [step])))
        return Responses.unknown(1)

    def probed(self, probe: Probe, affordable_runs: float) -> Responses:
        """What one pass does not give takes two transforms an item, if the budget buys them all."""
        count = len(self.values)
        values, errors = self._in_one_pass(probe) or Responses.unknown(count, probe.replicates)
        left = np.flatnonzero(errors == math.inf)
        if len(left) <= affordable_runs:
            step = progress.stage(f"differentiating by {self.name}", len(left))
            for item in left.tolist():
                with progress.hidden():
                    values[:, item : item + 1], (errors[item],) = self._on_own_series(probe, item)
                step()
        return Responses(values, errors)


def kinds_of(subject: Subject) -> tuple[list[RowKind], list[CopulaKind]]:
    book, inputs = subject.book, subject.inputs or Inputs(Objects.of_book(subject.book))
    sizes = np.abs(book.rough_quantiles(_SIZE_TAIL)) / np.maximum(book.claims, 1)
    sizes = np.where(sizes > 0, sizes, 1.0)[book.rows]
    names = (name for name in inputs.entries.numbers if name not in WHOLE_NUMBERS)
    of_rows = (RowKind(subject, inputs, name, sizes) for name in names)
    of_copula = (CopulaKind(subject, group) for group in parameters_of(subject.copula))
    return (
        [kind for kind in of_rows if len(kind.values)],
        [kind for kind in of_copula if len(kind.values)],
    )
