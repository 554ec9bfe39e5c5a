"""Numbers of claims: from whatever a user gives as one, and with a changed chance of none."""

import math

import numpy as np

from .. import checks
from ..copulas.markov import ONE_RISK
from ..dispatch import Dispatcher
from ..errors import InputError, LimitError
from ..families.base import Family
from ..families.count_table import CountTable
from ..families.counts import Binomial, Count, Listed, Poisson
from ..families.records import Interval
from ..families.scipy_base import frozen_parameters
from ..methods.book import Book
from ..methods.choose import on_lattice
from ..methods.discretization.grid import Discretization, Grid
from ..numerics.queries import Kind
from ..settings import Settings
from .base import BuiltInRisk
from .convert import RiskLike, as_family
from .recipes import with_recipe

_UNLISTED = 1e-15  # the most mass that a count's table may lump into its last atom
_THINNEST = 1e-100  # the tail to which a compound count is listed, as far as any promise goes
_MASS_RTOL = 1e-10  # of each of its probabilities
_MOST_COUNTS = 2**22  # in such a list: 32 MiB
_TOO_LONG = "the frequency's tail is too long to tabulate; cap it with a Layer"


class ZeroModified(BuiltInRisk, families=(CountTable,)):
    """The count that is 0 with `zero_probability`, and otherwise as `count` is when above 0.

    A `zero_probability` of 0 truncates the count.

    Examples:
        >>> round(fgm.ZeroModified(stats.poisson(2), zero_probability=0).mean(), 4)
        2.313
    """

    def __init__(self, count: RiskLike, zero_probability: float) -> None:
        chance = checks.number(zero_probability, "zero_probability", 0, 1)
        law = _listing(as_family(count), "count")
        amounts, masses = (np.ravel(own) for own in law.atoms().for_rows(1))
        used = (amounts > 0) & (masses > 0)
        if not used.any():
            raise InputError("count is never above 0, so it cannot be zero-modified")
        masses = np.append(chance, masses[used] * ((1 - chance) / masses[used].sum()))
        ends = Interval(
            0.0 if chance else float(amounts[used][0]), float(law.highs[0]) if chance < 1 else 0.0
        )
        description = f"ZeroModified(count={law!r}, zero_probability={chance!r})"
        super().__init__(CountTable(masses[None], np.append(0.0, amounts[used]), ends, description))
        with_recipe(self, ZeroModified, count=count, zero_probability=chance)


def as_count(frequency: RiskLike) -> Count:
    """By its generating function in closed form, if it has one."""
    if isinstance(frequency, Count):
        return frequency
    if isinstance(frequency, int | float):
        raise InputError(
            f"frequency must be a distribution, not the number {frequency}; "
            f"for a Poisson count with that mean write scipy.stats.poisson({frequency})"
        )
    match frozen_parameters(frequency):
        case "poisson", (mean,), 0.0, _:
            return Poisson(mean)
        case "bernoulli", (p,), 0.0, _:
            return Binomial(1.0, p)
        case "binom", (n, p), 0.0, _:
            return Binomial(n, p if n else 0.0)
        case "nbinom", (n, p), 0.0, _:
            return Binomial(-n, 1 - 1 / p)
    law = _listing(as_family(frequency), "frequency")
    count = Listed(law)
    return Binomial(1.0, count.mean()) if law.highs[0] <= 1 else count


def _listing(law: Family, name: str) -> Family:
    """The same count, in a form whose `atoms` hold all of it."""
    step = law.lattice_span() if law.traits.is_discrete else None
    if step is None or step != round(step) or law.is_signed:
        raise InputError(
            f"{name} must be a distribution on 0, 1, 2, ..., such as scipy.stats.poisson(3) "
            "or Discrete([0.9, 0.1])"
            + ("; the severity comes second" if name == "frequency" else "")
        )
    if law.traits.holds_compounds:
        return _tabulated(law, step or 1.0)
    is_cut = law.highs[0] == math.inf and not isinstance(law, CountTable)
    if is_cut and law.atoms().masses[0, -1] > _UNLISTED:
        raise LimitError(_TOO_LONG)
    return law


def _tabulated(count: Family, step: float) -> CountTable:
    """A count that is itself a random sum, from the lattice method."""
    if count.tail_indices[0] < math.inf:
        raise LimitError(_TOO_LONG)
    grid, dispatcher = Grid(step, Discretization.ROUNDING), Dispatcher(Settings.resolve("cpu"))
    law = on_lattice(Book.of_family(count), ONE_RISK, dispatcher, grid)
    (first,), (last,) = (
        law.quantile(side, np.array([_THINNEST])).value for side in (Kind.BELOW, Kind.ABOVE)
    )
    if last - first > _MOST_COUNTS * step:
        raise LimitError(_TOO_LONG)
    amounts = np.arange(first, last + step / 2, step)
    masses = law.curve(Kind.MASS, amounts, _MASS_RTOL).value
    ends = Interval(float(count.lows[0]), float(count.highs[0]))
    return CountTable((masses / masses.sum())[None], amounts, ends, repr(count))
