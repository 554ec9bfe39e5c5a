"""Reinsurance on a whole portfolio: a cover on each event, and programmes side by side."""

import math
from collections.abc import Hashable, Iterator, Mapping
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias

import numpy as np
from fastfgm_kernels.arrays import FloatArray

from . import checks, dispatch, progress
from .copulas.base import state_law_of
from .errors import InputError
from .families.base import Family
from .families.claim import ClaimFamily
from .families.compound import CompoundFamily
from .families.counts import Binomial
from .methods.choose import SumOptions
from .methods.contraction import Contraction
from .methods.lattice.coarseness import warn_if_coarse
from .options import UNSET_RTOL, sum_options
from .portfolio import Portfolio, book_of, events_of, with_events
from .results.capital import Measure, capital_of_sum
from .results.level_limits import warn_of_levels
from .results.queries import Queries
from .results.segments import chosen_risks
from .risks.base import risk_of
from .risks.compound import SolvedCompounds
from .risks.excess_of_loss import Tower, Treaties
from .risks.reinsured import LayerFigures, layer_figures, side_of
from .settings import Settings

if TYPE_CHECKING:
    import pandas as pd

Programme: TypeAlias = Mapping[Hashable, Tower] | Tower
"""A tower for each of some risks, or one tower on each event of a whole event loss table."""

GROSS = "gross"
"""What the book with no programme is called."""


def _is_independent(portfolio: Portfolio) -> bool:
    book, host = book_of(portfolio), dispatch.cpu(Settings.resolve())
    return Contraction(state_law_of(portfolio.copula), book.rows, book.repeats, host).is_independent


def under_cover(portfolio: Portfolio, tower: Tower, is_net: bool) -> Portfolio:
    """One side of a cover on each event's total, for the portfolio of an event loss table.

    Without aggregate terms it has the same risks and parts. With them it is one risk.
    """
    if (events := events_of(portfolio)) is None:
        raise InputError(
            "a cover on each event needs an event loss table; for a book, give a row the columns "
            "deductible, limit and reinstatements"
        )
    if not (terms := tower.terms(is_net)).layers:
        return with_events(portfolio, events.under(terms.per_claim))
    if not _is_independent(portfolio):
        raise InputError(
            "aggregate terms add up the events of all risks, but the copula joins only the risks' "
            "yearly totals; leave out the copula, or the reinstatements and aggregate deductible"
        )
    name = f"all events, {'net' if is_net else 'ceded'}"
    return Portfolio({name: risk_of(side_of(events.whole(), tower, is_net))})


def _as_claims(risk: Family, name: Hashable) -> CompoundFamily:
    """A single loss is one sure claim."""
    if isinstance(risk, CompoundFamily):
        return SolvedCompounds(risk.count, risk.severity)
    if risk.is_signed or risk.traits.holds_compounds or any(risk.noise()):
        raise InputError(
            f"a treaty on each claim needs the claims themselves, of 0 or more, but {name!r} is a "
            "gain, a sum, or has terms on its total; give that risk gross, with a frequency"
        )
    if isinstance(risk, ClaimFamily):
        return SolvedCompounds(Binomial(1.0, risk.chance), risk.inner)
    return SolvedCompounds(Binomial(1.0, 1.0), risk)


class ProgrammeFigures(NamedTuple):
    premium: float
    """NaN if none was given."""
    expected_recovery: float
    expected_reinstatement_premium: float
    cost: float
    mean: float
    capital: float
    capital_saved: float


class Comparison(NamedTuple):
    """The gross book comes first."""

    figures: dict[Hashable, list[ProgrammeFigures]]
    """For each programme and level."""
    layers: dict[Hashable, list[tuple[Hashable, LayerFigures]]]
    """For each programme, its layers with the names of their risks."""


class _Comparer:
    def __init__(self, portfolio: Portfolio, programmes: Mapping[Hashable, Programme]) -> None:
        self._portfolio, self._book, names = portfolio, book_of(portfolio), portfolio.names
        self._programmes = {
            title: {names[0]: terms} if isinstance(terms, Tower) and portfolio.d == 1 else terms
            for title, terms in programmes.items()
        }
        by_risk = (terms for terms in self._programmes.values() if not isinstance(terms, Tower))
        self._places = {name: chosen_risks([name], names) for terms in by_risk for name in terms}
        for name in [name for name, places in self._places.items() if len(places) > 1][:1]:
            raise InputError(
                f"{name!r} is {len(self._places[name]):,} policies, which one treaty cannot cover "
                "together; give it as one row with a frequency"
            )
        if events_of(portfolio) is None and any(map(self._is_on_events, self._programmes)):
            raise InputError("each treaty needs the name of its risk, since the book has several")
        self._claims = {
            name: _as_claims(self._book.single(k), name) for name, (k,) in self._places.items()
        }

    def _is_on_events(self, title: Hashable) -> bool:
        return isinstance(self._programmes[title], Tower)

    def layers(self, title: Hashable) -> list[tuple[Hashable, LayerFigures]]:
        terms, events = self._programmes[title], events_of(self._portfolio)
        if not isinstance(terms, Tower):
            towers = [(name, self._claims[name], tower) for name, tower in terms.items()]
        else:
            assert events is not None
            towers = [("all events", events.whole(), terms)]
        return [
            (name, layer_figures(claims, cover))
            for name, claims, tower in towers
            for cover in tower.covers
        ]

    def _changed_risks(self, terms: Programme) -> list[Family]:
        towers = {} if isinstance(terms, Tower) else terms
        return [
            (side_of(claims, towers[name], is_net=True) if name in towers else claims).simplified()
            for name, claims in self._claims.items()
        ]

    def sums(self, options: SumOptions) -> Iterator[Queries]:
        """The gross sum, and then each programme's. The unchanged rows are prepared only once."""
        every = [dict[Hashable, Tower](), *self._programmes.values()]
        changed = np.array([places[0] for places in self._places.values()], np.int64)
        books = self._book.variants(changed, map(self._changed_risks, every))
        for terms, book in zip(every, books, strict=True):
            net = self._portfolio
            if isinstance(terms, Tower):
                book = book_of(net := under_cover(net, terms, is_net=True))
            yield Queries(options.law_of(book, state_law_of(net.copula)))


def compare(
    portfolio: Portfolio,
    programmes: Mapping[Hashable, Programme],
    premiums: Mapping[Hashable, float],
    levels: FloatArray,
    measure: Measure,
    options: SumOptions,
) -> Comparison:
    if GROSS in programmes:
        raise InputError(f"{GROSS!r} is the name of the book with no programme; choose another")
    comparer, found = _Comparer(portfolio, programmes), Comparison({}, {})
    warn_of_levels(book_of(portfolio), state_law_of(portfolio.copula), levels.tolist())
    if options.grid:
        warn_if_coarse(book_of(portfolio), options.grid)
    step = progress.stage("comparing programmes", len(programmes) + 1)
    with progress.hidden():
        for title, total in zip([GROSS, *programmes], comparer.sums(options), strict=True):
            capitals = capital_of_sum(total, measure, levels).tolist()
            found.layers[title] = layers = comparer.layers(title) if title != GROSS else []
            recovery = math.fsum(layer.expected_recovery for _, layer in layers)
            reinstating = math.fsum(layer.expected_reinstatement_premium for _, layer in layers)
            premium = premiums.get(title, math.nan) if layers else 0.0
            amounts = premium, recovery, reinstating, premium + reinstating - recovery, total.mean()
            gross = [row.capital for row in found.figures.get(GROSS, [])] or capitals
            found.figures[title] = [
                ProgrammeFigures(*amounts, capital, of_gross - capital)
                for capital, of_gross in zip(capitals, gross, strict=True)
            ]
            step()
    return found


def compare_programmes(
    portfolio: Portfolio,
    programmes: Mapping[Any, Mapping[Any, Treaties] | Treaties],
    level: float = 0.99,
    measure: str = "tvar",
    *,
    premiums: Mapping[Any, float] | None = None,
    span: float | None = None,
    rtol: float = UNSET_RTOL,
    threads: int | None = None,
    effort: float = 1.0,
) -> "pd.DataFrame":
    """A DataFrame with a row for the gross portfolio, and one for each programme.

    A programme is a dict of a risk's name -> an `ExcessOfLoss`, or a list of them. A treaty with no
    name is on the only risk, or on each event of an event loss table. `premiums` holds the price
    that is paid for each programme at the start.

    The columns are `premium`, `expected_recovery`, `expected_reinstatement_premium`, `cost`, and
    then the net's `mean`, `capital` and `capital_saved`. The cost is the two premiums less the
    recovery, and is NaN if no premium is given. Capital is as in `Distribution.capital`, and the
    other arguments are those of `Portfolio.aggregate`.

    Examples:
        >>> motor = fgm.Compound(stats.poisson(3), fgm.Empirical([2, 2, 10, 25, 40]))
        >>> book = fgm.Portfolio({"motor": motor, "fire": fgm.Gamma(2.5, 4)})
        >>> offers = {n: {"motor": fgm.ExcessOfLoss(10, 30, reinstatements=n)} for n in (0, 2)}
        >>> table = fgm.compare_programmes(book, offers, premiums={0: 20, 2: 30})
        >>> table[["cost", "capital", "capital_saved"]].round(1).rename_axis(None)
               cost  capital  capital_saved
        gross   0.0    132.0            0.0
        0       1.7    120.2           11.7
        2       3.4     69.4           62.6
    """
    import pandas as pd

    if not isinstance(portfolio, Portfolio):
        raise InputError(f"compare_programmes takes a Portfolio, not {type(portfolio).__name__}")
    if not isinstance(programmes, Mapping) or not isinstance(premiums or {}, Mapping):
        raise InputError("programmes and premiums must be dicts, by the programmes' names")
    for title in [title for title in premiums or {} if title not in programmes][:1]:
        raise InputError(f"premiums names {title!r}, which is no programme")
    prices = {title: checks.number(x, "a premium", 0) for title, x in (premiums or {}).items()}
    towers: dict[Hashable, Programme] = {
        title: {name: Tower.of(treaties) for name, treaties in terms.items()}
        if isinstance(terms, Mapping)
        else Tower.of(terms)
        for title, terms in programmes.items()
    }
    options = sum_options(span=span, rtol=rtol, threads=threads, effort=effort)
    levels = checks.levels([checks.number(level, "level")])
    figures = compare(portfolio, towers, prices, levels, Measure.checked(measure), options).figures
    index = pd.Index(list(figures), name="programme", tupleize_cols=False)
    return pd.DataFrame([by_level[0] for by_level in figures.values()], index)
