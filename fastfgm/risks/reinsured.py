"""The net and the ceded side of a random sum under a tower, and what each layer is worth."""

import math
from typing import NamedTuple

import numpy as np

from ..copulas.markov import ONE_RISK
from ..dispatch import Dispatcher
from ..families.base import Family
from ..families.compound import CompoundFamily
from ..families.layer import LayerFamily
from ..families.response import ResponseFamily, top_of_layer
from ..methods.book import Book
from ..methods.reinsurance.side import Side
from ..numerics.queries import Kind
from ..results.sides.integrals import layer_means
from ..results.standalone import alone
from ..settings import Settings
from .excess_of_loss import Cover, Tower
from .total import Total, TotalFamily
from .treaty_side import TreatySideFamily


def _in_layer(gross: CompoundFamily, deductible: float, limit: float) -> CompoundFamily:
    """The year's total of the claims' parts in the layer."""
    return type(gross)(gross.count, LayerFamily(gross.severity, deductible, limit, 1.0))


def side_of(gross: CompoundFamily, tower: Tower, is_net: bool) -> Family:
    """It is a random sum, or a function of one, wherever the terms allow."""
    terms, (count, claim) = tower.terms(is_net), (gross.count, gross.severity)
    title = f"{'net of' if is_net else 'ceded to'} {tower}"
    if not (terms.layers and count.ends().most and claim.highs[0] > terms.layers[0].deductible):
        return type(gross)(count, ResponseFamily(claim, terms.per_claim, title))
    if len(terms.layers) == 1 and not terms.per_claim.at(math.inf):
        deductible, limit, response = terms.layers[0]
        return ResponseFamily(_in_layer(gross, deductible, limit), response, title)
    if claim.traits.holds_compounds:  # The chain needs a claim's own cdf.
        claim = TotalFamily(Total(Book.of_family(claim), ONE_RISK, repr(claim)))
    return TreatySideFamily(Side(CompoundFamily(count, claim), terms), title)


class LayerFigures(NamedTuple):
    layer: str
    expected_recovery: float
    expected_reinstatement_premium: float
    chance_hit: float
    """That it pays anything in a year."""
    chance_exhausted: float
    """That it pays all that it can. It is 0 if its reinstatements are unlimited."""


def layer_figures(gross: CompoundFamily, cover: Cover) -> LayerFigures:
    total = alone(
        _in_layer(gross, cover.deductible, cover.limit), Dispatcher(Settings.resolve()), None
    )
    law = total.law

    def mean_of(name: str, start: float, width: float, weight: float) -> float:
        if not (weight and width):
            return 0.0
        if width == math.inf:
            return weight * float(total.curve(Kind.EXCESS, np.array([start]))[0])
        end = start + width if start + width < law.extent[1] else math.inf
        found = layer_means(law, np.array([start]), end, law.rtol / 2, np.zeros(1))
        total.warn_of_misses(f"the {name} of {cover.title}", None, found)
        return weight * float(found.value[0])

    start, width, _ = cover.recovery
    top = top_of_layer(start, width)
    hit, past_top = total.curve(Kind.ABOVE, np.array([start, top])).tolist()
    return LayerFigures(
        cover.title,
        mean_of("expected recovery", *cover.recovery),
        mean_of("expected reinstatement premium", *cover.premium),
        hit,
        past_top + float(total.curve(Kind.MASS, np.array([top]))[0]),
    )
