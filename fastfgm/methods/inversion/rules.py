"""A family of risks as weighted points and polynomial panels, each at its own scale.

Each order statistic's cdf is a polynomial in the risk's own: F² for the maximum of two copies. So
all ranks share one set of points and panels, and differ in their masses.
"""

import math
from dataclasses import dataclass, replace
from enum import Enum
from functools import lru_cache, partial
from typing import NamedTuple, TypeGuard

import numpy as np
from fastfgm_kernels.arrays import BoolArray, FloatArray, IntArray
from fastfgm_kernels.cpu.laplace import means_and_variances
from fastfgm_kernels.measures import GAUSS_NODES, GAUSS_WEIGHTS, NODES, Measures
from scipy import special

from ...families.base import Family
from ...families.mixture import MixtureFamily
from ...families.records import AtomList
from ...families.table import table_length
from ...numerics import panels
from ...numerics.order_statistics import FGM, rank_cdfs, rank_densities, rank_pmfs, rank_sfs
from ..discretization.summed_moments import last_kinks
from .scores import at_scores, has_smooth_quantile

FEW_RISKS = 100
"""A book with fewer is short: its sum may be rough, and its time goes on calls, not arithmetic."""


class Ranks(Enum):
    """Which laws a rule gives."""

    RISK = "the risk's own"
    ALL = "those of all its order statistics"
    LOWER = "those of all but the highest"


@dataclass(frozen=True)
class Resolution:
    """What a rule must get right."""

    ranks: Ranks
    tolerance: float
    """The relative error of each risk's tail probabilities."""
    floor: float
    """The least probability to which `tolerance` applies."""
    frequency: float
    """The fastest wave that the rule will meet."""
    reach: float
    """A risk is capped this far above its median. Any larger loss puts the sum past the query."""
    risks: int
    """How many risks' errors add up."""
    least: float = 0.0
    """If above 0, the risks' probabilities are noise under it, and their tails end there."""
    left_tail: bool = False
    """Whether it is the cdf that must keep its digits, and not the survival function."""
    tilted: bool = False
    """Whether the rule serves a far tail."""
    order: int = FGM

    @property
    def chosen(self) -> slice:
        """The ranks that it gives, unless it gives the risk's own law."""
        return slice(None, -1 if self.ranks is Ranks.LOWER else None)

    @property
    def negligible(self) -> float:
        return self.least or self.tolerance * self.floor


class Rule(NamedTuple):
    """Some rows of a family, each capped. All but the measures have one value a row."""

    rows: IntArray
    measures: Measures
    atoms: Measures | None
    """The points that are true atoms, or None if there is none."""
    means: FloatArray
    """(ranks, rows), of the capped risks as the measures have them."""
    variances: FloatArray
    """NaN where the cap has cut off too much of the tail to tell."""
    beyond: FloatArray
    """What the cap takes off the mean."""
    misses: FloatArray
    """The error in a probability, where the tolerance could not be met."""


_SCORE_STEP = 0.45  # the trapezoidal rule's error is then exp(-π² / step²), or 1e-21
_SCORE_ORDER = 3  # past it the step shrinks as the middle ranks narrow, for an error under 1e-14
_SCORE_RANGE = 7.6, 8.8  # Φ(-7.6) is 1e-14; the right tail goes further, for the mean's sake
_SCORE_CHECKED = 6.0  # past here lies 1e-9 of the mass, too little for its spacing to matter
_SCORE_TURN = 32.0  # radians between two points at the last frequency: 0.8 of the sum's spread
_SCORE_HALVINGS = 3  # any finer, and panels are cheaper

_FAR_PANELS, _FAR_WIDTH = 5, 4.0  # in log x: a tail is a power law from exp(20) times its cap
_OFF_ROUND = 1.13781  # keeps the first edges clear of limits and other round amounts
# The ratio of two edges, and the power of it at the first. A short book saves rounds of splitting
# by starting fine, and a long one saves panels by starting coarse.
_SHORT_BOOK_EDGES, _LONG_BOOK_EDGES = (2.0, -12), (4.0, -2)
_FARTHEST_EDGE = 1e100  # in scales, so that its square times a tail is finite
_LEAST_DECAY = 1e-9  # keeps the branch that is not taken from dividing by 0
_LIGHTEST_SHARE = 1e-6  # of what is negligible, for all of a row's dropped atoms together
_KINK_SLACK = 100.0  # leaves a tenth of rtol at each kink; their errors swing about 0, and cancel
_LONG_TABLE = 16  # atoms, whose panels would be about as many as a smooth risk has
_RUNGS = 12  # how many further edges are tried at once, in search of the tail's end


def make_rules(family: Family, resolution: Resolution) -> list[Rule]:
    """Rules that between them cover each row once."""
    if family.traits.is_discrete:
        return [_atom_rule(family, resolution)]
    if resolution.ranks is Ranks.RISK and _holds_long_table(family):
        return [_mixture_rule(family, resolution)]
    rules: list[Rule] = []
    rest = np.arange(family.size)
    if has_smooth_quantile(family) and resolution.risks >= FEW_RISKS and not resolution.tilted:
        rules, rest = _score_rules(family, resolution)
    if len(rest):
        rules.append(panel_rule(family.take(rest) if rules else family, resolution))
        rules[-1] = rules[-1]._replace(rows=rest)
    return rules


def _holds_long_table(family: Family) -> TypeGuard[MixtureFamily]:
    return isinstance(family, MixtureFamily) and any(
        own.traits.is_discrete and table_length(own) > _LONG_TABLE for own in family.components
    )


def _mixture_rule(family: MixtureFamily, resolution: Resolution) -> Rule:
    """From its components' rules, since one fit to its cdf would take a panel for each atom."""
    reach = resolution.reach + float(family.rough_quantiles(0.5)[0])
    rules = [make_rules(own, replace(resolution, reach=reach))[0] for own in family.components]
    weights = np.array(family.weights)
    measures = Measures.joined([own.measures for own in rules]).mixed(weights)
    mixed = Measures.joined([atoms_of(own) for own in rules]).mixed(weights)
    atoms = atom_measures(AtomList(mixed.points[None], mixed.point_masses))
    means, variances, beyond, misses = np.hstack(
        [[own.means[0], own.variances, own.beyond, own.misses] for own in rules]
    )
    true_means = means + beyond
    with np.errstate(invalid="ignore"):  # an infinite mean leaves the variance unknown
        variances += (true_means - weights @ true_means) ** 2
    mean, variance, beyond, miss = (np.array([means, variances, beyond, misses]) @ weights)[:, None]
    measures = measures._replace(totals=np.ones((1, 1)))
    return Rule(np.zeros(1, np.int64), measures, atoms, mean[None], variance, beyond, miss)


def atoms_of(rule: Rule) -> Measures:
    """Its atoms, or empty measures for the same rows and ranks if it has none."""
    if rule.atoms is not None:
        return rule.atoms
    ranks, size = rule.measures.totals.shape
    starts = np.zeros(size + 1, np.int64)
    return Measures.of_points(starts, np.zeros(0), np.zeros((ranks, 0)), np.zeros((ranks, size)))


def _by_rank(v: FloatArray, resolution: Resolution) -> FloatArray:
    """Each rank's survival function from the risk's, or each one's cdf in the left tail."""
    if resolution.ranks is Ranks.RISK:
        return v[None]
    return (rank_cdfs if resolution.left_tail else rank_sfs)(v, resolution.order)[resolution.chosen]


def _starts(rows: IntArray, size: int) -> IntArray:
    return np.searchsorted(rows, np.arange(size + 1))


def _points(rows: IntArray, amounts: FloatArray, masses: FloatArray, size: int) -> Measures:
    """Measures of points alone, in order of row."""
    totals = np.array([np.bincount(rows, own, size) for own in masses], float)
    masses = np.ascontiguousarray(masses)
    return Measures.of_points(_starts(rows, size), amounts, masses, totals)


def atom_measures(atoms: AtomList, masses: FloatArray | None = None) -> Measures:
    """The atoms that have mass, each once. `masses` is (ranks, n, m), and replaces their own."""
    masses = atoms.masses[None] if masses is None else masses
    rows, columns = np.nonzero(masses.any(axis=0))
    amounts, masses = atoms.amounts[rows, columns], masses[:, rows, columns]
    repeated = (amounts[1:] == amounts[:-1]) & (rows[1:] == rows[:-1])
    if repeated.any():
        firsts = np.flatnonzero(np.append(True, ~repeated))
        rows, amounts, masses = rows[firsts], amounts[firsts], np.add.reduceat(masses, firsts, 1)
    return _points(rows, amounts, masses, len(atoms.amounts))


def _far_moments(family: Family, caps: FloatArray) -> tuple[FloatArray, FloatArray]:
    """E[(X - cap)+] and E[(X - cap)+ ** 2], by Gauss's rule in log x and then as a power law."""
    logs = (np.arange(_FAR_PANELS)[:, None] + (GAUSS_NODES + 1) / 2).ravel() * _FAR_WIDTH
    x = caps[:, None] * np.exp(np.append(logs, _FAR_PANELS * _FAR_WIDTH))
    terms, index = family.sf(x) * x, family.tail_indices
    weights = np.tile(GAUSS_WEIGHTS, _FAR_PANELS) * (_FAR_WIDTH / 2)
    first, weighted = (
        np.where(
            index > order,
            own[:, :-1] @ weights + own[:, -1] / (index - order).clip(_LEAST_DECAY),
            np.inf,
        )
        for order, own in ((1, terms), (2, terms * x))
    )
    return first, 2 * np.where(index > 2, weighted - caps * np.where(index > 2, first, 0), np.inf)


def _finished(
    family: Family,
    measures: Measures,
    atoms: Measures | None,
    caps: FloatArray,
    cut: BoolArray,
    misses: FloatArray,
    far_out: bool = False,
) -> Rule:
    """A rule with its moments. Rows that are `cut` have a tail past their cap that matters.

    Caps that are `far_out` cut off only the ends of long tails.
    """
    measures = measures._replace(totals=np.ones_like(measures.totals))
    means, variances = means_and_variances(measures)
    variance = variances.mean(axis=0) + means.var(axis=0)
    beyond = np.zeros(family.size)
    is_smooth = np.zeros(family.size, bool)
    if far_out and cut.any():
        is_smooth = cut & (family.highs == math.inf) & (last_kinks(family) <= caps)
    if len(rows := np.flatnonzero(is_smooth)):
        beyond[rows], second = _far_moments(family.take(rows), caps[rows])
        with np.errstate(invalid="ignore"):
            lever = 2 * (caps[rows] - means.mean(axis=0)[rows]) - beyond[rows]
            variance[rows] += np.where(second < math.inf, second + lever * beyond[rows], math.inf)
    variance[cut & ~is_smooth] = math.nan
    if len(rows := np.flatnonzero(cut if family.traits.has_quick_mean else cut & ~is_smooth)):
        own = family.take(rows)
        beyond[rows] = own.per_row(own.excess(caps[rows, None]))
    return Rule(np.arange(family.size), measures, atoms, means, variance, beyond, misses)


def _atom_rule(family: Family, resolution: Resolution) -> Rule:
    """A policy that pays a fixed sum is two points."""
    caps = family.rough_quantiles(0.5) + resolution.reach
    amounts, masses = family.atoms(float(caps.max())).for_rows(family.size)
    by_rank = masses[None]
    if resolution.ranks is not Ranks.RISK:
        by_rank = rank_pmfs(masses, resolution.order).swapaxes(0, 1)[resolution.chosen]
    # Most atoms of a Poisson law, say, are far too light to matter.
    by_rank = by_rank * (masses * masses.shape[1] > _LIGHTEST_SHARE * resolution.negligible)
    if resolution.order > FGM:  # and so is each atom under all but a few of many ranks
        by_rank *= by_rank * masses.shape[1] > _LIGHTEST_SHARE * resolution.negligible * (
            not resolution.tilted
        )
    capped = amounts > caps[:, None]
    cut = np.asarray((capped & (masses > 0)).any(axis=1))
    measures = atoms = atom_measures(AtomList(np.minimum(amounts, caps[:, None]), masses), by_rank)
    if cut.any():
        atoms = atom_measures(AtomList(amounts, masses), by_rank * ~capped)
    cut &= resolution.ranks is not Ranks.LOWER
    return _finished(family, measures, atoms, caps, cut, np.zeros(family.size))


@lru_cache(maxsize=16)
def _score_grid(halvings: int, ranks: Ranks, order: int) -> tuple[FloatArray, FloatArray]:
    """Evenly spaced normal scores, and each rank's masses there, which all risks share."""
    step = _SCORE_STEP * min(
        0.5**halvings, 1 if ranks is Ranks.RISK else math.sqrt(_SCORE_ORDER / order)
    )
    scores = np.arange(-_SCORE_RANGE[0], _SCORE_RANGE[1] + step / 2, step)
    masses = np.exp(-scores * scores / 2)[None]
    if ranks is not Ranks.RISK:
        masses = masses * rank_densities(special.ndtr(scores), special.ndtr(-scores), order)
    return scores, masses / masses.sum(axis=1, keepdims=True)


def _score_rules(family: Family, resolution: Resolution) -> tuple[list[Rule], IntArray]:
    """The trapezoidal rule in the normal score, for rows that are small beside the sum's spread.

    It needs no cdf and no cap. Also returns the rows that it does not suit.
    """
    checked = _SCORE_CHECKED + _SCORE_STEP * np.array([-0.5, 0.5])
    turns = np.diff(at_scores(family, checked))[:, 0] * resolution.frequency
    halvings = np.ceil(np.log2(np.fmax(turns / _SCORE_TURN, 1)))
    halvings[~np.isfinite(turns) | (family.tail_indices <= 2)] = math.inf
    rules = []
    for level in range(_SCORE_HALVINGS + 1):
        rows = np.flatnonzero(halvings == level)
        if not len(rows):
            continue
        own = family if len(rows) == family.size else family.take(rows)
        scores, masses = _score_grid(level, resolution.ranks, resolution.order)
        starts, amounts = np.arange(len(rows) + 1) * len(scores), at_scores(own, scores)
        totals, tiled = np.ones((len(masses), len(rows))), np.tile(masses, len(rows))
        measures = Measures.of_points(starts, amounts.ravel(), tiled, totals)
        means, unknown = masses @ amounts.T, np.full(len(rows), math.nan)
        beyond = own.means() - means.mean(axis=0)
        rules.append(Rule(rows, measures, None, means, unknown, beyond, np.zeros(len(rows))))
    return rules, np.flatnonzero(halvings > _SCORE_HALVINGS)


def _edges(
    family: Family, resolution: Resolution, scales: FloatArray, caps: FloatArray
) -> tuple[FloatArray, BoolArray]:
    """(n, m) edges at growing distances, held at the last that matters, and the rows that are cut.

    The last is the cap, the end of the support, or where even the variance has no more to gain.
    """
    low, high = family.lows, family.highs
    ratio, first = _SHORT_BOOK_EDGES if resolution.risks < FEW_RISKS else _LONG_BOOK_EDGES
    ends = np.minimum(caps, high)[:, None]
    edges = [np.minimum(low[:, None] + scales[:, None] * ratio ** np.arange(first, 0), ends)]
    rows, cut = np.arange(family.size), np.zeros(family.size, bool)
    while len(rows):
        rungs = ratio ** (_RUNGS * (len(edges) - 1) + np.arange(_RUNGS))
        x = np.minimum(low[rows, None] + scales[rows, None] * rungs, ends[rows])
        tails = family.take(rows).sf(x)
        if (
            resolution.ranks is Ranks.LOWER
        ):  # two of the copies must be there, but for one in `order`
            tails = tails * np.minimum(tails * (resolution.order - 1), 1)
        weights = 1 + np.minimum((x - low[rows, None]) / scales[rows, None], _FARTHEST_EDGE) ** 2
        spent = tails * weights <= resolution.negligible
        ends[rows, 0] = np.where(spent, x, ends[rows]).min(axis=1)
        edges.append(np.repeat(ends, _RUNGS, axis=1))
        edges[-1][rows] = np.minimum(x, ends[rows])
        cut[rows] = ~spent.any(axis=1)
        rows = rows[x[:, -1] < ends[rows, 0]]
    cut = (cut | (family.tail_indices <= 2)) & (ends[:, 0] < high)
    return np.hstack([low[:, None], *edges]), cut


def _first_panels(edges: FloatArray, atoms: AtomList) -> panels.Panels:
    """Panels between the edges, further split at each atom."""
    at_atom = np.zeros(edges.shape, bool)
    if atoms.amounts.shape[1]:
        inside = (atoms.masses > 0) & (atoms.amounts <= edges[:, -1:])
        edges = np.hstack([np.where(inside, atoms.amounts, edges[:, :1]), edges])
        order = np.argsort(edges, axis=1, kind="stable")  # an atom comes before an equal edge
        edges = np.take_along_axis(edges, order, axis=1)
        at_atom = np.take_along_axis(np.hstack([inside, at_atom]), order, axis=1)
    used = edges[:, 1:] > edges[:, :-1]
    used[:, 0] |= ~used.any(axis=1)  # a row with one value still gets a panel, of no width
    rows, left = np.nonzero(used)
    return panels.Panels(rows, edges[rows, left], edges[rows, left + 1], at_atom[rows, left + 1])


def _fitted_measures(
    family: Family, resolution: Resolution, fit: panels.Fit
) -> tuple[Measures, Measures | None]:
    """The panels with points for what the cdf gains between them, and the true atoms alone."""
    (rows, left, right, at_atom), values, low = fit.panels, fit.values, family.lows
    # Each rank's cdf, but for a constant: it runs from `start` to `start + 1`.
    rising, start = _by_rank(values, resolution), 0.0
    if not resolution.left_tail:
        rising, start = np.negative(rising, out=rising), -1.0
    starts = _starts(rows, family.size)
    following = np.roll(rising[:, :, 0], -1, axis=1)
    following[:, starts[1:] - 1] = start + 1
    at_end = np.zeros(len(rows), bool)
    at_end[starts[1:] - 1] = True
    jumps = np.flatnonzero(at_atom | at_end)
    point_rows = np.concatenate([np.arange(family.size), rows[jumps]])
    amounts = np.concatenate([low, right[jumps]])
    masses = np.hstack(
        [rising[:, starts[:-1], 0] - start, (following - rising[:, :, -1])[:, jumps]]
    )
    is_atom = np.concatenate([np.ones(family.size, bool), at_atom[jumps]])
    order = np.argsort(point_rows, kind="stable")
    order = order[(masses[:, order] > 0).any(axis=0)]
    measures = _points(point_rows[order], amounts[order], masses[:, order], family.size)
    atoms = None
    if family.traits.has_atoms:
        order = order[is_atom[order]]
        atoms = _points(point_rows[order], amounts[order], masses[:, order], family.size)

    held = (values[:, 0] != values[:, -1]) & (right > left)
    measures = measures._replace(
        panel_starts=_starts(rows[held], family.size),
        panel_middles=(left + right)[held] / 2,
        panel_radii=(right - left)[held] / 2,
        panel_masses=panels.node_masses(rising[:, held].reshape(-1, NODES + 2)).reshape(
            len(rising), -1, NODES
        ),
    )
    return measures, atoms


def panel_rule(family: Family, resolution: Resolution, caps: FloatArray | None = None) -> Rule:
    """Panels fitted to the cdf or the survival function, for a family that is not discrete.

    Given `caps`, it is the rule of the capped risks themselves, and `beyond` is 0.
    """
    low, high = family.lows, family.highs
    median, limited = family.rough_quantiles(0.5), caps is not None
    caps = median + resolution.reach if caps is None else caps
    scales = np.where(median > low, median - low, np.minimum(np.minimum(caps, high) - low, 1))
    edges, cut = _edges(family, resolution, _OFF_ROUND * np.where(scales > 0, scales, 1), caps)

    def side(rows: IntArray, x: FloatArray) -> FloatArray:
        own = family.take(rows)
        return own.cdf(x) if resolution.left_tail else own.sf(x)

    relative = resolution.tolerance * (_KINK_SLACK if family.traits.has_many_kinks else 1)
    shift = relative / math.sqrt(resolution.risks)
    # Among many ranks a low one falls far faster than the risk, yet a far tail may depend on it.
    is_for_each = resolution.tilted and resolution.order > FGM and not resolution.least
    tolerance = panels.Tolerance(
        relative, resolution.floor, resolution.frequency, shift, is_for_each
    )
    first = _first_panels(edges, family.atoms(float(edges[:, -1].max())).for_rows(family.size))
    fit = panels.fit(side, first, low, tolerance, partial(_by_rank, resolution=resolution))
    measures, atoms = _fitted_measures(family, resolution, fit)
    has_closed_moments = family.traits.has_quick_mean and not family.traits.has_atoms
    far_out = not (resolution.tilted or resolution.least or has_closed_moments)
    cut &= not limited and resolution.ranks is not Ranks.LOWER
    return _finished(family, measures, atoms, edges[:, -1], cut, fit.misses, far_out)


def limited_means(family: Family, resolution: Resolution, limits: FloatArray) -> FloatArray:
    """E[min(X, limit)] for each row."""
    if not family.traits.is_discrete:
        return np.asarray(panel_rule(family, resolution, limits).means[0])
    amounts, masses = family.atoms(float(limits.max())).for_rows(family.size)
    return np.asarray((np.minimum(amounts, limits[:, None]) * masses).sum(axis=1))
