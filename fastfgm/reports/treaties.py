"""The gross, ceded and net sides of a cover on a whole book, and the figures of its layers."""

from collections.abc import Hashable, Sequence
from typing import NamedTuple

from ..results.distribution import Distribution
from ..risks.reinsured import LayerFigures
from .capital import CapitalReport
from .measures import Level, Shares, levels_of
from .tables import Chance, Table

NamedLayer = tuple[Hashable, LayerFigures]
"""With the name of the risk that it is on."""

LAYER_HEADINGS = "expected recovery", "reinstatement premium", "chance hit", "chance exhausted"


class Side(NamedTuple):
    mean: float
    levels: list[Level]
    shares: Shares | None = None
    """Of TVaR."""
    capital: CapitalReport | None = None

    @classmethod
    def of(cls, total: Distribution, levels: Sequence[float]) -> "Side":
        return cls(total.mean(), levels_of(total, levels))

    def as_json(self) -> dict[str, object]:
        levels: list[dict[str, object]] = [dict(level._asdict()) for level in self.levels]
        for level, shares in zip(
            levels, self.shares.as_dicts() if self.shares else (), strict=False
        ):
            level["allocation"] = shares
        found: dict[str, object] = {"mean": self.mean, "levels": levels}
        return found | ({"capital": self.capital.as_json()} if self.capital else {})


class Sides(NamedTuple):
    name: str
    """Of the kind of cover, such as "stop loss"."""
    title: str
    terms: dict[str, object]
    gross: Side
    ceded: Side
    net: Side

    @property
    def key(self) -> str:
        return self.name.replace(" ", "_")

    def by_name(self) -> dict[str, Side]:
        return {"gross": self.gross, "ceded": self.ceded, "net": self.net}

    def table(self) -> Table:
        sides = self.by_name()
        rows: list[list[object]] = [["mean", *(side.mean for side in sides.values())]]
        for levels in zip(*(side.levels for side in sides.values()), strict=True):
            rows.append([f"VaR {levels[0].level}", *(level.value_at_risk for level in levels)])
            rows.append([f"TVaR {levels[0].level}", *(level.tvar for level in levels)])
        return Table(self.name.capitalize(), [f"{self.name} {self.title}", *sides], rows)

    def as_json(self) -> dict[str, object]:
        return self.terms | {name: side.as_json() for name, side in self.by_name().items()}

    def flat_columns(self, names: Sequence[str], prefix: str = "") -> list[tuple[str, list[float]]]:
        """For those sides. Each has a value for each level."""
        found = []
        for name in names:
            side, start = self.by_name()[name], prefix + name
            found.append((f"{start}_value_at_risk", [level.value_at_risk for level in side.levels]))
            found.append((f"{start}_tvar", [level.tvar for level in side.levels]))
            found.append((f"{start}_mean", [side.mean] * len(side.levels)))
        return found


def layer_cells(layer: LayerFigures) -> list[float]:
    return [*layer[1:3], Chance(layer.chance_hit), Chance(layer.chance_exhausted)]


def layers_table(layers: Sequence[NamedLayer]) -> Table:
    rows = [[f"{name}: {layer.layer}", *layer_cells(layer)] for name, layer in layers]
    return Table("Layers", ["layer", *LAYER_HEADINGS], rows)


def layers_as_json(layers: Sequence[NamedLayer]) -> list[dict[str, object]]:
    return [{"risk": name, **layer._asdict()} for name, layer in layers]
