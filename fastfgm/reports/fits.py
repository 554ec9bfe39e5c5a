"""What `fastfgm fit` gives, in each of the forms that a format needs."""

import io
from collections.abc import Sequence
from dataclasses import asdict

from ..errors import InputError
from ..fitting.comparison import FGM_FAMILY, Comparison, FamilyFit
from ..readers.usage import Usage
from . import descriptions, plots
from .output import Results
from .results import notes_table
from .tables import Percent, Table

_INCHES = 7, 4.5
_NUMBERS = FamilyFit._fields[:-1]


def of_fits(
    rows: Sequence[FamilyFit], level: float, used: Usage | None, warnings: list[str]
) -> Results:
    usage, best = used.sentences() if used else [], rows[0].family
    header = ["family", "parameters", "log likelihood", "AIC", f"joint tail at {level:g}"]
    lines: list[list[object]] = [
        [family, str(count), score, aic, Percent(tail)]
        for family, count, score, aic, tail, *_ in rows
    ]
    table = Table(
        "Results",
        header,
        [*lines, ["(observed)", "", "", "", Percent(rows[0].observed_joint_tail)]],
    )
    notes = [
        "The likelihood is that of all pairs, beside independence. The joint tail is the chance "
        "that one of a pair is above the level given that the other is.",
        f"The lowest AIC is that of {descriptions.of_copula(rows[0].copula)}. "
        f"To use it: --losses --copula fit{f':{best}' * (best != FGM_FAMILY)}",
    ]

    def as_json() -> dict[str, object]:
        fits = [row._asdict() | {"copula": repr(row.copula)} for row in rows]
        return {"level": level, "fits": fits, "input": used and asdict(used)}

    return Results(
        lambda: [*usage, table, *notes],
        as_json,
        lambda: Table("", [*_NUMBERS, "copula"], [[*row[:-1], repr(row.copula)] for row in rows]),
        lambda: [table, notes_table([*usage, *notes], warnings)],
        usage,
    )


def plot_of_fits(comparison: Comparison, image_format: str) -> bytes:
    try:
        from matplotlib.figure import Figure
    except ImportError:
        raise InputError("--plot needs Matplotlib; install fastfgm's plot extra") from None
    figure, image = Figure(_INCHES, layout="constrained"), io.BytesIO()
    plots.draw_joint_tails(comparison, figure.subplots())
    figure.savefig(image, format=image_format)
    return image.getvalue()
