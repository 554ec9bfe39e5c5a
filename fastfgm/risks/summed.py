"""A portfolio as one risk that remembers its inputs, so that each of them can be changed."""

from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from fastfgm_kernels.lazy import cached_property

from ..copulas.base import Copula, state_law_of
from ..copulas.parameters import name_of, parameters_of
from ..errors import InputError, InputWarning, warn
from ..methods.book import Book
from .arguments import WHOLE_NUMBERS
from .base import Risk, risk_of
from .inputs import Inputs, Objects
from .recipes import Recipe
from .total import Total, TotalFamily

_MOST_RISKS = 20  # Each input takes two tables of the whole sum, which is about a second.


@dataclass(frozen=True, eq=False)
class _Input:
    value: float
    changed: Callable[[float], tuple[Book, Copula]]


@dataclass(frozen=True, eq=False)
class Summed(Mapping[str, float]):
    """Its numbers go by names such as "fire.mean" and "copula.alpha". They are found on demand."""

    names: Sequence[Hashable]
    book: Book
    copula: Copula
    inputs: Inputs | None
    text: str

    def family(self) -> TotalFamily:
        return TotalFamily(Total(self.book, state_law_of(self.copula), self.text))

    def recipe(self) -> Recipe:
        return Recipe(self._with, self)

    def __reduce__(self) -> tuple[object, ...]:
        return Summed, (self.names, self.book, self.copula, self.inputs, self.text)

    def _of_risks(self) -> Iterator[tuple[str, _Input]]:
        inputs = self.inputs or Inputs(Objects.of_book(self.book))
        source, entries = inputs.entries, inputs.of_risks(self.book.d)

        def of_entry(entry: int, name: str) -> _Input:
            def changed(value: float) -> tuple[Book, Copula]:
                risks = np.flatnonzero(entries == entry)
                own, _ = source.built(entries[risks], {name: np.full(len(risks), value)})
                if own is None:
                    raise InputError(f"{name} cannot be {value:g}")
                return self.book.with_risks(risks, own), self.copula

            return _Input(float(source.numbers[name][entry]), changed)

        distinct, firsts = np.unique(entries, return_index=True)
        labels = [str(self.names[first]) for first in firsts.tolist()]
        for entry, label in zip(distinct.tolist(), labels, strict=True):
            owner = f"risks[{label}]" if labels.count(label) == 1 else f"risks[{label}, {entry}]"
            for name, column in source.numbers.items():
                if np.isfinite(column[entry]) and name not in WHOLE_NUMBERS:
                    yield f"{owner}.{name}", of_entry(entry, name)

    def _of_copula(self) -> Iterator[tuple[str, _Input]]:
        def of_place(change: Callable[[int, float], Copula], place: int, value: float) -> _Input:
            return _Input(value, lambda new: (self.book, change(place, new)))

        for group in parameters_of(self.copula):
            for place, value in enumerate(group.values.tolist()):
                risks = [] if group.risks is None else group.risks[place]
                if min(risks, default=0) >= 0:
                    of_risk = f"[{self.names[risks[0]]}]" if len(risks) == 1 else ""
                    name = f"copula.{name_of(group, place, self.names)}{of_risk}"
                    yield name, of_place(group.changed, place, value)

    @cached_property
    def _inputs(self) -> dict[str, _Input]:
        if self.book.d <= _MOST_RISKS:
            return dict([*self._of_risks(), *self._of_copula()])
        warn(
            f"the inputs within a sum of over {_MOST_RISKS} risks are left out, since each would "
            "need that sum tabulated again; ask the inner portfolio itself for those",
            InputWarning,
        )
        return {}

    def __getitem__(self, name: str) -> float:
        return self._inputs[name].value

    def __iter__(self) -> Iterator[str]:
        return iter(self._inputs)

    def __len__(self) -> int:
        return len(self._inputs)

    def _with(self, /, **numbers: float) -> Risk:
        """Only one may differ from its own, since each change starts from the sum as it is."""
        book, copula = self.book, self.copula
        changes = [(name, value) for name, value in numbers.items() if value != self[name]]
        if len(changes) > 1:
            raise InputError("the inputs within a sum are changed one at a time")
        for name, value in changes:
            book, copula = self._inputs[name].changed(value)
        return risk_of(Summed(self.names, book, copula, None, self.text).family())
