"""The covers that `fastfgm run` can put on a whole book: one on each event, and a stop loss."""

from collections.abc import Callable, Sequence
from dataclasses import asdict
from typing import Any, NamedTuple

import click

from ..errors import InputError
from ..options import Options
from ..portfolio import Portfolio
from ..programmes import under_cover
from ..readers.stop_loss import read_amount, read_stop_loss
from ..reports.capital import CapitalReport
from ..reports.measures import shares_of
from ..reports.treaties import Side, Sides
from ..results.distribution import Distribution
from ..results.sides.terms import StopLoss
from ..risks.excess_of_loss import ExcessOfLoss, Tower
from .arguments import all_of

_OF_A_LAYER = {
    "reinstatements": ("N", "Of each --per-event layer.  [default: unlimited]"),
    "reinstatement_premium": ("AMOUNT", "The price of one whole reinstatement."),
    "aggregate_deductible": ("AMOUNT", "What a layer does not pay of its year's total."),
}


def _flag(name: str) -> str:
    return "--" + name.replace("_", "-")


cover_options = all_of(
    click.option(
        "--stop-loss",
        metavar="TERMS",
        help='Also show the total ceded to a treaty such as "2m xs 3m", and net of it.',
    ),
    click.option(
        "--per-event",
        multiple=True,
        metavar="TERMS",
        help='Take an event loss table net of a layer such as "20m xs 10m" on each event; '
        "repeat it, and the next three options, for a tower.",
    ),
    *(
        click.option(_flag(name), multiple=True, metavar=metavar, help=text)
        for name, (metavar, text) in _OF_A_LAYER.items()
    ),
)


def _treaties(layers: Sequence[str], given: dict[str, Sequence[str]]) -> list[ExcessOfLoss]:
    """One number of reinstatements may serve all layers, but an amount belongs to one."""
    terms = [read_stop_loss(text, "--per-event")._asdict() for text in layers]
    for name, texts in given.items():
        if texts and not layers:
            raise InputError(f"{_flag(name)} is a term of --per-event; give that too")
        texts = list(texts) * len(layers) if name == "reinstatements" and len(texts) == 1 else texts
        if len(texts) not in (0, len(layers)):
            raise InputError(f"give {_flag(name)} once for each --per-event, in the same order")
        for of_layer, text in zip(terms, texts, strict=False):
            of_layer[name] = read_amount(text, _flag(name))
    return [ExcessOfLoss(**of_layer) for of_layer in terms]


class Covers(NamedTuple):
    per_event: list[ExcessOfLoss]
    stop_loss: StopLoss | None

    @classmethod
    def taken_from(cls, options: dict[str, Any]) -> "Covers":
        """Its own options are taken out."""
        terms = {name: options.pop(name) for name in _OF_A_LAYER}
        treaties, stop_loss = _treaties(options.pop("per_event"), terms), options.pop("stop_loss")
        return cls(treaties, None if stop_loss is None else read_stop_loss(stop_loss))


Capitals = Callable[[Distribution], CapitalReport | None]
"""Gives the capital table of a sum, if one is wanted."""


def per_event_sides(
    gross: Portfolio,
    net: Distribution,
    treaties: Sequence[ExcessOfLoss],
    levels: Sequence[float],
    capital_of: Capitals,
    options: Options,
) -> Sides:
    """The gross side has its shares, since a net with aggregate terms has only one."""
    tower, total = Tower.of(treaties), gross.aggregate(**options)
    ceded = under_cover(gross, tower, is_net=False).aggregate(**options)
    of_gross = Side.of(total, levels)._replace(
        shares=shares_of(total, levels), capital=capital_of(total)
    )
    terms: dict[str, object] = {"treaties": list(map(asdict, treaties))}
    return Sides(
        "per event", str(tower), terms, of_gross, Side.of(ceded, levels), Side.of(net, levels)
    )


def stop_loss_sides(
    total: Distribution, terms: StopLoss, levels: Sequence[float], capital_of: Capitals
) -> Sides:
    """A side's shares take far longer than the total's, so they come only with its capital."""

    def side(of: Distribution) -> Side:
        capital = capital_of(of)
        return Side.of(of, levels)._replace(
            shares=shares_of(of, levels) if capital else None, capital=capital
        )

    sides = Side.of(total, levels), side(total.ceded(*terms)), side(total.net(*terms))
    return Sides("stop loss", str(terms), dict(terms._asdict()), *sides)
