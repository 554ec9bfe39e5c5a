"""What `fastfgm programmes` gives, in each of the forms that a format needs."""

from collections.abc import Sequence

from ..programmes import Comparison, ProgrammeFigures
from ..readers.usage import Usage
from ..results.capital import Measure
from .output import Results
from .results import input_as_json, notes_table
from .tables import Table, part_of
from .treaties import LAYER_HEADINGS, layer_cells, layers_as_json

_HEADINGS = (
    "premium",
    "recovery",
    "reinstating",
    "cost",
    "net mean",
    "capital",
    "saved",
    "cost/saved",
)
_NOTE = (
    "recovery and reinstating are expected amounts; cost is the premium and the reinstatement "
    "premium, less the recovery"
)


def _cells(figures: ProgrammeFigures) -> list[float]:
    return [*figures, part_of(figures.cost, figures.capital_saved)]


def of_programmes(
    comparison: Comparison,
    levels: Sequence[float],
    measure: Measure,
    used: Usage | None,
    warnings: list[str],
) -> Results:
    figures, usage = comparison.figures, used.sentences() if used else []
    by_level = [{str(name): rows[k] for name, rows in figures.items()} for k in range(len(levels))]
    layer_rows = [
        [f"{name}, {risk}: {layer.layer}", *layer_cells(layer)]
        for name, layers in comparison.layers.items()
        for risk, layer in layers
    ]
    layers = Table("Layers", ["layer", *LAYER_HEADINGS], layer_rows)

    def for_reading() -> list[str | Table]:
        tables = [
            Table(
                "",
                [f"{measure.label} {level}", *_HEADINGS],
                [[x, *_cells(row)] for x, row in rows.items()],
            )
            for level, rows in zip(levels, by_level, strict=True)
        ]
        return [*usage, *tables, layers, f"capital is {measure.label} less the mean; {_NOTE}"]

    def as_json() -> dict[str, object]:
        programmes = [
            {
                "programme": name,
                "levels": [
                    {"level": x, **row._asdict()} for x, row in zip(levels, rows, strict=True)
                ],
                "layers": layers_as_json(comparison.layers[name]),
            }
            for name, rows in figures.items()
        ]
        return {"measure": measure.value, "programmes": programmes, **input_as_json(used, None)}

    def flat() -> Table:
        rows = [
            [name, level, *row]
            for level, of_level in zip(levels, by_level, strict=True)
            for name, row in of_level.items()
        ]
        return Table("Programmes", ["programme", "level", *ProgrammeFigures._fields], rows)

    def sheets() -> list[Table]:
        return [
            flat(),
            layers,
            notes_table([*usage, f"capital is {measure.label} less the mean"], warnings),
        ]

    return Results(for_reading, as_json, flat, sheets, usage)
