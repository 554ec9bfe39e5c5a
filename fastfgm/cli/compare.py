"""`fastfgm compare`: one file under several copulas."""

import math
from collections.abc import Sequence
from typing import NamedTuple, Unpack

import click
from fastfgm_kernels.arrays import FloatArray

from ..copulas.base import Copula, order_of
from ..errors import InputError, InputWarning, LimitError, warn
from ..fitting import counterparts
from ..fitting.fits import Losses
from ..numerics.order_statistics import FGM
from ..options import Options
from ..portfolio import portfolio_of
from ..readers.correlations import read_matrix, read_spearman
from ..readers.dependence import takes_correlations, takes_order
from ..readers.files import paths_of_reads
from ..readers.model import Model
from ..reports import terminal
from ..reports.comparison import Alternatives, of_comparison
from ..reports.measures import Measures, comonotonic_measures, measures_of, observed_of
from .arguments import COPULAS, DEFAULT_LEVELS, OneFile, one_file_options

_USUAL_DF = 4.0  # Internal models commonly take from 3 to 6 degrees of freedom.
# Distinct risks. A t copula takes some 10 ms for each, so a longer book gets it only if asked.
_MOST_ROWS_UNDER_T = 1000


def _copulas(model: Model, texts: Sequence[str], given: OneFile) -> dict[str, Copula]:
    """By label. One of a higher order comes after its own FGM version."""
    texts = ["end", "independence", "epd", *(text.strip().lower() for text in texts)]
    if given.correlations.is_for_gaussian and not any(map(takes_correlations, texts)):
        texts.append("gaussian")
    elif model.factors.loadings is not None:
        texts.append(model.default_copula)
    named = {}
    for text in dict.fromkeys(texts):
        stated = given.correlations.table(text) if takes_correlations(text) else text
        copula = model.copula(stated, given.order if takes_order(text) else None)
        if order_of(copula) in (FGM, None):
            named[text] = copula
        else:
            named[f"{text}, order {FGM}"] = model.copula(text, FGM)
            named[f"{text}, order {order_of(copula)}"] = copula
    if model.stated is not None:
        named["model"] = model.copula()
    if spearman := given.correlations.spearman:
        named["spearman"] = read_spearman(spearman, model.names)
        if given.order not in (None, FGM):
            named[f"spearman, order {given.order}"] = read_spearman(
                spearman, model.names, given.order
            )
    return named


class _Evidence(NamedTuple):
    """The rank correlations that the other families are to have."""

    name: str
    source: Copula | FloatArray


def _evidence(model: Model, named: dict[str, Copula], given: OneFile) -> _Evidence:
    """A matrix of them, or the user's own copula, or a history's. Failing those, it is EPD's."""
    if spearman := given.correlations.spearman:
        return _Evidence(spearman.name, read_matrix(spearman, model.names))
    chosen = [name for name in named if name.split(",")[0] not in ("end", "independence", "epd")]
    history, is_named = (
        model.history,
        model.stated is not None or any(map(takes_correlations, chosen)),
    )
    if history and history.weights is None and len(history.losses) > 2 and not is_named:
        return _Evidence("the history", Losses.of(history.losses).spearmans())
    names = ["model"] if "model" in named else chosen or [name for name in named if "epd" in name]
    name = [name for name in names if name.split(",")[0] == names[0].split(",")[0]][-1]
    return _Evidence(name, named[name])


def _counterparts(
    model: Model, named: dict[str, Copula], evidence: _Evidence
) -> dict[str, Copula | None]:
    """Those of the families that are not there yet. One that would take too long is None."""
    source, others = evidence.source, dict[str, Copula | None]()
    if isinstance(source, Copula) and order_of(source) is None:
        others["fgm"] = counterparts.fgm_counterpart(source)
    for name, df in ("gaussian", math.inf), (f"t:{_USUAL_DF:g}", _USUAL_DF):
        if name in named or (
            getattr(source, "df", math.inf) == df and hasattr(source, "correlation")
        ):
            continue
        if df < math.inf and len(model.book.repeats) > _MOST_ROWS_UNDER_T:
            others[name] = None
        elif isinstance(source, Copula):
            others[name] = counterparts.elliptical_counterpart(source, df)
        else:
            others[name] = counterparts.elliptical_with(source, df)
    return others


@click.command()
@click.option(
    "--copula",
    "copulas",
    multiple=True,
    metavar="COPULA",
    help=f"Also compare this: {COPULAS}. Repeat for more.",
)
@one_file_options
@click.pass_obj
def compare(
    warnings: list[str],
    /,
    given: OneFile,
    copulas: tuple[str, ...],
    levels: tuple[float, ...],
    **options: Unpack[Options],
) -> None:
    """Show how much FILE's capital depends on its copula.

    It is put under independence, the best and worst FGM cases (END and EPD), and any copulas that
    are named. Then come the Gaussian and t copulas with the same rank correlations, and the
    comonotonic sum, whose TVaR no dependence can pass.
    """
    levels = levels or DEFAULT_LEVELS

    def under(copula: Copula) -> Measures:
        return measures_of(portfolio_of(model, copula).aggregate(**options), levels)

    with terminal.progress("copulas") as update:
        with paths_of_reads() as inputs:
            model = given.load()
            named = _copulas(model, copulas, given)
            evidence = _evidence(model, named, given)
        given.destination.refuse_overwriting(inputs)
        others = _counterparts(model, named, evidence) if model.book.d > 1 else {}
        results, alternatives = dict[str, Measures](), dict[str, Measures]()
        for done, (name, copula) in enumerate([*named.items(), *others.items()]):
            update(done, len(named) + len(others))
            if name in named:
                results[name] = under(named[name])
            elif copula is not None:
                try:
                    alternatives[name] = under(copula)
                except (InputError, LimitError) as error:  # The user did not ask for this one.
                    warn(f"{name} is left out, since {error}", InputWarning)
        independent = portfolio_of(model, named["independence"])
        worst = comonotonic_measures(independent, results["independence"], levels, options)
    left_out = [name for name, copula in others.items() if copula is None]
    observed = observed_of(model.history, levels) if model.history else None
    further = Alternatives(evidence.name, alternatives, left_out, worst)
    given.destination.send(of_comparison(results, further, model.usage, observed, warnings))
