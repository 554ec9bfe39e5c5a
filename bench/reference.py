"""A slow reference for ordinary books, by brute force on a fine lattice. It imports no fastfgm.

Each kind of risk has its order statistics split between lattice points so that their means
are kept. Their transforms come from plain FFTs, and are combined as the copula's definition says.
The same is done at twice and four times the step, and the differences say how far to trust it.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray
from scipy import fft, special

Array: TypeAlias = NDArray[Any]
Contraction: TypeAlias = Callable[[Array, Array], Array]
"""From (kinds, ranks, F) transforms of order statistics, and each risk's kind, to the sum's."""

_PERIOD = 3  # times the range that is read; the rest takes up what the damping leaves
_DAMPING = 24.0  # over a period
_GAUSS = 0.5 + np.array([-1, 0, 1]) * math.sqrt(0.15), np.array([5, 8, 5]) / 18
_DEAD = -200.0  # the log modulus, under independence, of a frequency that no structure revives


def _powers(values: Array, kinds: Array) -> Array:
    counts = np.bincount(kinds, minlength=len(values))
    out = np.ones(values.shape[1], complex)
    for own, count in zip(values, counts, strict=True):
        out *= own**count if count else 1
    return out


def de_finetti(chances: Sequence[float], weights: Sequence[float]) -> Contraction:
    """Given one of `chances`, each risk is a maximum with that chance, independently."""
    return lambda pairs, kinds: sum(
        weight * _powers((1 - q) * pairs[:, 0] + q * pairs[:, 1], kinds)
        for q, weight in zip(chances, weights, strict=True)
    )


def half_are_maxima(pairs: Array, kinds: Array) -> Array:
    """The middle coefficients of ∏ (m + z M), by Cauchy's formula, over those of (1 + z) ** d."""
    d = len(kinds)
    nodes = min(d + 1, 12 * math.isqrt(d) + 12)
    top, bottom = np.zeros(pairs.shape[2], complex), 0.0
    for z in np.exp(2j * np.pi * np.arange(nodes) / nodes):
        weight = z ** -(d // 2) + z ** -((d + 1) // 2)
        if d < 400 or abs((1 + z) / 2) ** d > math.exp(_DEAD / 2):
            top += weight * _powers((pairs[:, 0] + z * pairs[:, 1]) / 2, kinds)
            bottom += weight * ((1 + z) / 2) ** d
    return top / bottom


def _copied(by_rank: Array, alpha: float) -> Array:
    return abs(alpha) * by_rank[:: -1 if alpha < 0 else 1] + (1 - abs(alpha)) * by_rank.mean(axis=0)


def on_factor(loading: float) -> Contraction:
    def contraction(factors: Array, kinds: Array) -> Array:
        given_driver = _copied(factors.swapaxes(0, 1), loading)
        return np.mean([_powers(own, kinds) for own in given_driver], axis=0)

    return contraction


def on_tree(parents: Sequence[int], alpha: float) -> Contraction:
    """Risk k + 1 copies the rank of risk parents[k] with probability alpha, or reverses it."""

    def contraction(pairs: Array, kinds: Array) -> Array:
        held: dict[int, Array] = {}
        for k in range(len(kinds) - 1, 0, -1):
            own = pairs[kinds[k]] * held.pop(k, 1)
            message = _copied(own, alpha)
            held[parents[k - 1]] = held.get(parents[k - 1], 1) * message
        return (pairs[kinds[0]] * held.get(0, 1)).mean(axis=0)

    return contraction


def on_vectors(vectors: Array) -> Contraction:
    """Equally likely values of I."""
    return lambda pairs, kinds: (
        sum(_powers(pairs.reshape(2 * len(pairs), -1), 2 * kinds + vector) for vector in vectors)
        / len(vectors)
    )


def with_thetas(thetas: Mapping[tuple[int, ...], float]) -> Contraction:
    def contraction(pairs: Array, kinds: Array) -> Array:
        mean, half = pairs.mean(axis=1), (pairs[:, 0] - pairs[:, 1]) / 2
        return _powers(mean, kinds) + sum(
            theta * _powers(half, kinds[list(subset)]) * _powers(mean, np.delete(kinds, subset))
            for subset, theta in thetas.items()
        )

    return contraction


def given_state(states: "States") -> Contraction:
    """All risks are in the same state."""
    return lambda factors, kinds: sum(
        chance * _powers(factors[:, j], kinds) for j, chance in enumerate(states.chances)
    )


def in_blocks(first: Contraction, second: Contraction, split: int) -> Contraction:
    return lambda pairs, kinds: first(pairs, kinds[:split]) * second(pairs, kinds[split:])


def mixed(first: Contraction, second: Contraction, weight: float) -> Contraction:
    return lambda pairs, kinds: weight * first(pairs, kinds) + (1 - weight) * second(pairs, kinds)


def _split(amounts: Array, masses: Array, step: float, cells: int) -> Array:
    """Each mass goes to the two lattice points beside it. What lies past the last is left out."""
    places = np.minimum(amounts / step, cells)
    places = np.where(np.abs(places - np.rint(places)) < 1e-7, np.rint(places), places)
    below = np.floor(places).astype(int)
    upper = masses * (places - below)
    both = np.bincount(below, masses - upper, cells + 2) + np.bincount(below + 1, upper, cells + 2)
    return both[:cells]


class _Law(NamedTuple):
    """A risk as points, for each rank, with its exact mean."""

    amounts: Array
    masses: Array
    mean: float


class States(NamedTuple):
    """Values of some common factors, given which the risks are independent."""

    chances: Array
    tails: Callable[[Array], Array]
    """From a risk's survival function to that in each state, on a new first axis."""


Order: TypeAlias = int | States
"""The number of ranks, or the states that take their place."""


def _chances(order: Order) -> Array:
    return order.chances if isinstance(order, States) else np.full(order, 1 / order)


def _tails(above: Array, order: Order) -> Array:
    """Each rank's survival function."""
    if isinstance(order, States):
        return order.tails(above)
    if order == 2:
        return np.stack([above * above, above * (2 - above)])
    return np.stack([special.betainc(order - r, r + 1, above) for r in range(order)])


def _from_atoms(amounts: Array, masses: Array, mean: float, order: Order) -> _Law:
    """The amounts are sorted. Any mass that is lacking lies above them all."""
    under = np.cumsum(masses) - masses
    ranks = np.stack([masses * (2 * (1 - under) - masses), masses * (2 * under + masses)])
    if order != 2:
        ranks = -np.diff(_tails((1 - np.cumsum(masses)).clip(0, 1), order), prepend=1)
    return _Law(np.stack([amounts] * len(ranks)), ranks, mean)


@dataclass(frozen=True)
class Kind:
    """A row of a book. `severity` is a frozen SciPy distribution, or amounts."""

    severity: Any
    deductible: float = 0.0
    limit: float = math.inf
    share: float = 1.0
    claim_probability: float = 1.0
    frequency: float = 0.0
    frequency_variance: float = 0.0
    aggregate_deductible: float = 0.0
    aggregate_limit: float = math.inf
    zero_probability: float | None = None
    shift: float = 0.0
    """It is added to the row. `measures` leaves it out, so its caller must add it."""
    weights: Array | None = None
    """The chances of the amounts, if they are not equally likely."""
    count_pgf: Callable[[Array], Array] | None = None
    """For a count with the mean and variance above that is of neither usual family."""

    @property
    def is_discrete(self) -> bool:
        return isinstance(self.severity, np.ndarray)

    @property
    def claims(self) -> float:
        """The mean number."""
        return max(self.frequency, self.claim_probability)

    def _claim(self, step: float, cells: int, order: Order = 2) -> _Law:
        """One claim after its terms, or none. Each cell's mass is put at the cell's own mean."""
        chance = self.claim_probability
        if self.is_discrete:
            rising = np.argsort(self.severity)
            paid = self.share * np.clip(self.severity[rising] - self.deductible, 0, self.limit)
            weights = np.ones(len(paid)) if self.weights is None else self.weights[rising]
            masses = chance * weights / weights.sum()
            return _from_atoms(
                np.append(0, paid), np.append(1 - chance, masses), paid @ masses, order
            )
        marks = np.append(self.severity.support(), self.severity.isf([0.5, 1e-13]))
        low, high, median, far = self.share * np.clip(marks - self.deductible, 0, self.limit)
        end = min(high, 1e18 * max(median, far / 1e3))
        near = np.exp(np.arange(-40, 0, 0.01))
        edges = [[0, low, end], low + (end - low) * np.exp(np.arange(-85, 0, 0.01))]
        edges += [
            getattr(self.severity, "knots", []),
            end * (1 - near),
            np.arange(min(cells, far / step + 1)) * step,
        ]
        x = np.unique(np.clip(np.concatenate(edges), 0, end))

        def tails(y: Array) -> Array:
            above = chance * self.severity.sf(self.deductible + y / self.share)
            return _tails(above, order)

        at_edges, widths = tails(x), np.diff(x)
        averages = sum(w * tails(x[:-1] + t * widths) for t, w in zip(*_GAUSS, strict=True))
        masses = -np.diff(at_edges)
        inside = ((averages - at_edges[:, 1:]) / np.maximum(masses, 1e-300)).clip(0, 1)
        amounts = np.hstack(
            [np.zeros((len(masses), 1)), x[:-1] + inside * widths, np.full((len(masses), 1), end)]
        )
        masses = np.hstack([1 - at_edges[:, :1], masses, at_edges[:, -1:]])
        return _Law(amounts, masses, float((amounts * masses).sum(axis=1) @ _chances(order)))

    def _count(self, z: Array) -> Array:
        return 1 + self._boost() * (self._plain_count(z) - 1)

    def _boost(self) -> float:
        """By which a zero-modified count multiplies the chance of each number above 0."""
        if self.zero_probability is None:
            return 1.0
        return float((1 - self.zero_probability) / (1 - self._plain_count(np.zeros(1))[0]))

    def _plain_count(self, z: Array) -> Array:
        if self.count_pgf is not None:
            return self.count_pgf(z)
        if not self.frequency_variance:
            return np.exp(self.frequency * (z - 1))
        odds = self.frequency_variance / self.frequency - 1
        return (1 - odds * (z - 1)) ** (-self.frequency / odds)

    def law(self, step: float, cells: int, order: Order) -> _Law:
        if not self.frequency:
            return self._claim(step, cells, order)
        top = self.aggregate_deductible + self.aggregate_limit
        if top == math.inf:  # on a finer lattice of its own, if the sum's is much longer
            top, typical = cells * step, self._claim(step, 1)
            far = typical.amounts[1, typical.masses[1][::-1].cumsum()[::-1] > 1e-14].max()
            claims = self.frequency + 12 * math.sqrt(self.frequency_variance + self.frequency)
            many = 40 + 150 * bool(self.frequency_variance)
            top = min(
                top,
                2 * far + (claims + many) * 2 * typical.mean + many * min(far, 8 * typical.mean),
            )
        top, own_cells = top or step, min(cells, 2**19)  # its terms may leave no claim at all
        own_step = step * 2.0 ** min(math.ceil(math.log2(top / (own_cells * step))), 0)
        own_cells = math.ceil(top / own_step) + 1
        claim = self._claim(own_step, own_cells)
        pmf = _split(claim.amounts.ravel(), claim.masses.ravel() / 2, own_step, own_cells)
        length = fft.next_fast_len(6 * own_cells, real=True)
        damping = np.exp(-30.0 / length * np.arange(own_cells))
        pmf = fft.irfft(self._count(fft.rfft(pmf * damping, length)), length)[:own_cells] / damping
        amounts, rest = np.arange(own_cells + 1) * own_step, 1 - pmf.sum()
        if self.aggregate_limit < math.inf:
            paid = np.clip(amounts - self.aggregate_deductible, 0, self.aggregate_limit)
            return _from_atoms(
                paid, np.append(pmf, rest), float(paid @ np.append(pmf, rest)), order
            )
        if top < cells * step:  # the rest is round-off, which many rows would multiply
            pmf[0] += rest
            return _from_atoms(amounts[:-1], pmf, float(amounts[:-1] @ pmf), order)
        return _from_atoms(amounts[:-1], pmf, self._boost() * self.frequency * claim.mean, order)


@dataclass(frozen=True)
class Unit:
    """The sum of some kinds under a copula of their own, less a stop loss or as ceded to it."""

    kinds: Sequence[Kind]
    contraction: Contraction
    deductible: float = 0.0
    limit: float = 0.0
    is_ceded: bool = False
    shift = 0.0

    @property
    def is_discrete(self) -> bool:
        return all(kind.is_discrete for kind in self.kinds)

    @property
    def claims(self) -> float:
        return sum(kind.claims for kind in self.kinds)

    def law(self, step: float, cells: int, order: Order) -> _Law:
        top = max(self.deductible, 0 if self.is_ceded else cells * step) + self.limit
        # On a lattice of its own, with about as many cells, whose step keeps round amounts round.
        step *= 2.0 ** math.floor(math.log2(top / (cells * step)))
        cells = math.ceil(top / step) + 1
        total = _lattice_sum(self.kinds, np.arange(len(self.kinds)), self.contraction, step, cells)
        amounts, masses = np.arange(cells + 1) * step, np.append(total.pmf, 1 - total.pmf.sum())
        ceded = np.clip(amounts - self.deductible, 0, self.limit)
        if self.is_ceded:
            return _from_atoms(ceded, masses, ceded @ masses, order)
        return _from_atoms((amounts - ceded)[:-1], total.pmf, total.mean - ceded @ masses, order)


class Measures(NamedTuple):
    var: float
    tvar: float
    """Or the price under `capped_root`, if that is asked for."""
    share: float
    """The first risk's."""


def capped_root(level: float) -> Callable[[Array], Array]:
    """A distortion that is straight past the VaR, so that its price needs no far tail."""
    return lambda tail: np.minimum(np.sqrt(tail), tail / math.sqrt(1 - level))


class _LatticeSum(NamedTuple):
    pmf: Array
    mean: float
    first: Array
    """E[the first risk; the sum is in each cell]"""
    first_mean: float


def _lattice_sum(
    kinds: Sequence[Kind | Unit],
    rows: Array,
    contraction: Contraction,
    step: float,
    cells: int,
    order: Order = 2,
) -> _LatticeSum:
    length, amounts = fft.next_fast_len(_PERIOD * cells, real=True), np.arange(cells) * step
    damping = np.exp(-_DAMPING / length * np.arange(cells))
    pairs = np.empty((len(kinds) + 1, len(_chances(order)), length // 2 + 1), complex)
    means = np.empty(len(kinds))
    logs = np.zeros(pairs.shape[2])
    for number, kind in enumerate(kinds):
        law = kind.law(step, cells, order)
        pmfs = np.stack([_split(*own, step, cells) for own in zip(*law[:2], strict=True)]) * damping
        pairs[number], means[number] = fft.rfft(pmfs, length), law.mean
        size = (
            np.abs(pairs[number].mean(axis=0)) if order == 2 else np.abs(pairs[number]).max(axis=0)
        )
        logs += (rows == number).sum() * np.log(size + 1e-300)
        if number == rows[0]:
            pairs[-1] = fft.rfft(pmfs * amounts, length)

    def inverted(of_rows: Array) -> Array:
        spectrum, alive = np.zeros(pairs.shape[2], complex), np.flatnonzero(logs > _DEAD)
        for part in np.array_split(alive, len(alive) // 8192 + 1):
            spectrum[part] = contraction(pairs[:, :, part], of_rows)
        return np.asarray(fft.irfft(spectrum, length)[:cells] / damping)

    first = inverted(np.append(len(kinds), rows[1:]))
    return _LatticeSum(inverted(rows), means[rows].sum(), first, means[rows[0]])


def _read_off(total: _LatticeSum, step: float, level: float, is_priced: bool) -> Measures:
    pmf = total.pmf
    below = np.cumsum(pmf)
    cell = int(np.argmax(below >= level))
    if below[cell] < level or cell == len(pmf) - 1:
        return Measures(math.nan, math.nan, math.nan)  # the range ends under the quantile
    part = (below[cell] - level) / pmf[cell]  # of the cell's mass, which lies in the tail
    var = (cell + 0.5 - part) * step
    if pmf[cell] > 30 * (pmf[cell + 1] + (pmf[cell - 1] if cell else 0)) or not cell:
        var = cell * step  # an atom
    # Both measures weigh all of the tail alike. Each cell under it lacks some of that weight.
    lacking, tail_weight = np.ones(cell + 1), 1 / (1 - level)
    if is_priced:
        roots = np.sqrt(np.concatenate([[1], 1 - below[:cell], [1 - level]]))
        lacking, tail_weight = 1 - roots[-1] / (roots[:-1] + roots[1:]), 1 / roots[-1]
    lacking[-1] *= 1 - part
    tvar = total.mean - (np.arange(cell + 1) * step * pmf[: cell + 1]) @ lacking
    share = total.first_mean - total.first[: cell + 1] @ lacking
    return Measures(var, tvar * tail_weight, share * tail_weight)


def measures(
    kinds: Sequence[Kind | Unit],
    rows: Array,
    contraction: Contraction,
    level: float,
    top: float,
    unit: float,
    cells: int,
    order: Order = 2,
    is_priced: bool = False,
) -> tuple[Measures, Measures]:
    """The values, and how far off they may be, from about that many cells up to `top`.

    The step divides `unit` where it can, so that round amounts are not moved.
    """
    step = top / cells
    step = unit / 2.0 ** math.ceil(math.log2(unit / step) - 0.5) if unit else step

    def at_step(own: float) -> Array:
        total = _lattice_sum(kinds, rows, contraction, own, int(top / own) + 3, order)
        return np.array(_read_off(total, own, level, is_priced))

    fine, middle, coarse = (at_step(step * k) for k in (1, 2, 4))
    # Where the error goes as the step squared, Richardson's rule removes it. At atoms it does not.
    best, second = (4 * fine - middle) / 3, (4 * middle - coarse) / 3
    smooth = np.abs(best - second) < np.abs(fine - middle) / 4
    rough = np.maximum(np.abs(fine - middle), np.abs(middle - coarse) / 2) * 2
    rough[0] += step * (rough[0] > 1e-3 * step)
    doubt = np.where(smooth, 2 * np.abs(best - second), rough)
    if 4 * step > unit and all(kind.is_discrete for kind in kinds):
        doubt[0] += 2 * unit  # VaR is on a lattice that is too fine to be seen here
    return Measures(*np.where(smooth, best, fine)), Measures(*doubt)
