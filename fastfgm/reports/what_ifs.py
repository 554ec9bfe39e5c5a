"""A run's derivatives and incrementals, in each of the forms that a format needs."""

from collections.abc import Hashable, Iterable, Sequence
from typing import NamedTuple, cast

import numpy as np
from fastfgm_kernels.arrays import FloatArray

from ..results.capital import Measure
from ..results.display import amount
from ..results.distribution import Distribution, incremental_of, members_of, sensitivities_of
from ..results.segments import Groups, label_columns, nested
from ..results.what_ifs import Sensitivities
from .measures import largest
from .plot_style import VISIBLE
from .tables import Table

STEP = 0.1
"""Of an input's unit. Derivatives are ranked by the effect of a step of this size."""


class Effects(NamedTuple):
    """Those of a step in some inputs, to first order, the largest first."""

    labels: list[str]
    changes: FloatArray


def _label(found: Sensitivities, item: int) -> str:
    risk, parameter = found.risks[item], found.parameters[item]
    return str(parameter) if risk is None else f"{risk}: {parameter}"


def _effects(found: Sensitivities) -> FloatArray:
    return STEP * found.units * found.derivatives


def largest_effects(found: Sensitivities, most: int) -> Effects:
    """A column with more rows than are shown is also ranked as one input, with all rows moved."""
    effects = _effects(found)
    items = largest(np.abs(effects), most)
    items = items[~np.isnan(effects[items])]
    labels = [f"{_label(found, k)} ± {STEP * found.units[k]:,.3g}" for k in items.tolist()]
    columns = Groups.of(found.parameters.tolist())
    totals, counts = columns.totals(effects), columns.totals(np.ones(len(effects)))
    whole = np.flatnonzero((counts > most) & ~np.isnan(totals))
    labels += [f"{columns.labels[k]} of all {counts[k]:,.0f} rows" for k in whole.tolist()]
    changes = np.append(effects[items], totals[whole])
    shown = largest(np.abs(changes), most)
    shown = shown[np.abs(changes[shown]) >= VISIBLE * np.abs(changes).max(initial=0)]
    return Effects([labels[k] for k in shown], changes[shown])


class SensitivityReport:
    def __init__(self, total: Distribution, levels: Sequence[float], measure: Measure) -> None:
        self.measure = measure
        self.by_level = {level: sensitivities_of(total, level, measure) for level in levels}

    def _columns(self, found: Sensitivities) -> dict[str, list[object]]:
        columns = {"risk": found.risks, "parameter": found.parameters, "value": found.values}
        columns |= {"derivative": found.derivatives}
        columns |= {"error": found.errors} if found.is_approximate else {}
        return {name: column.tolist() for name, column in columns.items()}

    def for_reading(self, most: int) -> list[Table]:
        """Each figure has its own six digits, since the inputs are in different units."""
        tables = []
        for level, found in self.by_level.items():
            effects, count = _effects(found), len(found.values)
            items = largest(np.abs(effects), most).tolist()
            columns = {"value": found.values, "derivative": found.derivatives}
            columns |= {"error": found.errors} if found.is_approximate else {}
            columns |= {"step": STEP * found.units}
            rows = [
                [_label(found, k), *(_text(own[k]) for own in columns.values()), float(effects[k])]
                for k in items
            ]
            title = f"sensitivity of {self.measure.label} {level}{_top(len(items), count)}"
            tables.append(Table("Sensitivities", [title, *columns, "effect"], rows))
        return tables

    def sheet(self) -> Table:
        rows: list[Sequence[object]] = []
        for level, found in self.by_level.items():
            risks, *others = (columns := self._columns(found)).values()
            names = ("" if risk is None else risk for risk in risks)
            rows += [[level, *row] for row in zip(names, *others, strict=True)]
        return Table("Sensitivities", [f"level of {self.measure.label}", *columns], rows)

    def as_json(self) -> dict[str, object]:
        levels = []
        for level, found in self.by_level.items():
            rows = zip(*(columns := self._columns(found)).values(), strict=True)
            inputs = [dict(zip(columns, row, strict=True)) for row in rows]
            levels.append({"level": level, "inputs": inputs})
        return {"measure": self.measure.value, "levels": levels}

    def flat_columns(self) -> list[tuple[str, list[float]]]:
        each = list(self.by_level.values())
        labels = [_label(each[0], k) for k in range(len(each[0].values))]
        fields = {"derivative": [found.derivatives for found in each]}
        if each[0].is_approximate:
            fields["derivative_error"] = [found.errors for found in each]
        return [
            (f"{field}:{label}", values)
            for field, by_level in fields.items()
            for label, values in zip(labels, np.transpose(by_level).tolist(), strict=True)
        ]


def _text(value: float) -> str:
    return "n/a" if np.isnan(value) else amount(value)


def _top(shown: int, count: int) -> str:
    return f" (top {shown} of {count:,})" if shown < count else ""


class _Dropped(NamedTuple):
    names: Sequence[Hashable]
    changes: FloatArray
    """(levels, names)"""


class IncrementalReport:
    """Risks of one name are dropped together, and so are those of each segment."""

    def __init__(
        self, total: Distribution, levels: Sequence[float], measure: Measure, by: Sequence[str]
    ) -> None:
        self._levels, self._measure = levels, measure

        def dropped(groups: Groups | None) -> FloatArray:
            segments = None if groups is None else groups.members()
            return np.array([incremental_of(total, x, measure, segments) for x in levels])

        names = Groups.of(total.names)
        are_distinct = len(names.labels) == len(total.names)
        self._parts = {"risk": _Dropped(names.labels, dropped(None if are_distinct else names))}
        if by and (labels := members_of(total).labels):
            segments = nested(list(label_columns(labels, by).values()))
            paths = [" / ".join(map(str, cast(Iterable[object], own))) for own in segments.labels]
            self._parts["segment"] = _Dropped(paths, dropped(segments))

    def tables(self, most: float) -> list[Table]:
        """All in their order, or the largest at the last level."""
        tables = []
        for part, (names, changes) in self._parts.items():
            count = len(names)
            shown = largest(changes[-1], int(most)) if count > most else np.arange(count)
            title = f"incremental {self._measure.label} by {part}{_top(len(shown), count)}"
            rows = [[names[k], *changes[:, k].tolist()] for k in shown.tolist()]
            tables.append(Table(f"Incremental by {part}", [title, *map(str, self._levels)], rows))
        return tables

    def as_json(self) -> dict[str, object]:
        levels: list[dict[str, object]] = [{"level": level} for level in self._levels]
        for part, (names, changes) in self._parts.items():
            for of_level, own in zip(levels, changes.tolist(), strict=True):
                of_level[f"{part}s"] = dict(zip(names, own, strict=True))
        return {"measure": self._measure.value, "levels": levels}

    def flat_columns(self) -> list[tuple[str, list[float]]]:
        return [
            (f"incremental{'' if part == 'risk' else '_of_segment'}:{name}", values)
            for part, (names, changes) in self._parts.items()
            for name, values in zip(names, changes.T.tolist(), strict=True)
        ]
