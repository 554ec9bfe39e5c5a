"""How the share of a Poisson stream of events is split among the parts that its events hit.

By Mecke's formula, a part's share of E[X; S is in a set] is the sum over the events of

    rate × E[the part's loss; S' + the event's loss is in that set],

where S' is an independent copy of the year. Under a copula, the chance of that set depends on the
stream's total X through the hidden state too, and the reverse pass gives it.

Only the proportions are needed, since the stream's own share is known. They come from unbiased
lattices that are halved until Richardson's extrapolation settles, or from the events' own lattice.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.fft
from fastfgm_kernels.arrays import TINY, FloatArray, IntArray

from ..families.base import Family
from ..numerics.damped import CELL_BYTES, DampedTransform
from ..numerics.divisors import common_span
from ..numerics.queries import Estimate
from . import costs
from .contraction import Contraction
from .discretization.cells import unbiased_tails

_COMPARED = 4  # Lattices, which give three extrapolations and two changes between those.
_FIRST_STEPS = 2048  # Up to the amount, on the finest of the first. They settle a smooth table.
_MOST_CELLS = 2**18  # They tell apart the totals of fixed losses to about the default tolerance.
# The lattice reaches so far past the amount, since its own quantile differs a little.
_MARGIN = 1.25
_NEAR = 4.0  # The ratio of two amounts on one lattice. The less has 64 cells on the coarsest.
_MOST_SETS = 64  # On one lattice. More would take from the cells that the budget buys.


class Stream(NamedTuple):
    """Events at a Poisson rate."""

    rate: float
    loss: Family


class Split(NamedTuple):
    parts: Sequence[Stream]
    """Each has its risk's events, at their rates times the part's fraction of their losses."""
    risk_of_part: IntArray
    risks: Sequence[Stream]
    whole: Stream
    """The events of all risks."""

    def proportions(self, weights: FloatArray) -> FloatArray:
        """Each part's weight over that of all the parts of its risk."""
        weights = weights.clip(0)
        totals = np.bincount(self.risk_of_part, weights).clip(TINY)
        return np.asarray(weights / totals[self.risk_of_part])

    def of_means(self) -> FloatArray:
        return self.proportions(np.array([rate * loss.means()[0] for rate, loss in self.parts]))


class Outcomes(NamedTuple):
    """A set of years: those with the total `amount`, or the top `tail`, which starts there."""

    amount: float
    tail: float | None = None

    def steps(self, tails: FloatArray, span: float) -> tuple[IntArray, FloatArray]:
        """Cells and weights, such that the set's indicator is Σ weights × (the sum > cells)."""
        if self.tail is None:
            return round(self.amount / span) + np.array([-1, 0]), np.array([1.0, -1.0])
        cell = min(int(np.count_nonzero(tails > self.tail)), len(tails) - 1)
        with_cell = tails[cell - 1] if cell else 1.0
        part = np.clip((self.tail - tails[cell]) / max(with_cell - tails[cell], TINY), 0, 1)
        return np.array([cell - 1, cell]), np.array([part, 1 - part])


def _chances_given(
    tails: FloatArray, masses: FloatArray | float, steps: tuple[IntArray, FloatArray]
) -> FloatArray:
    """For each cell y: the set's mass under a measure with those tails that is moved up by y."""
    padded = np.concatenate([np.broadcast_to(masses, (*tails.shape[:-1], 1)), tails], axis=-1)
    moves = np.arange(tails.shape[-1])
    return np.asarray(
        sum(w * padded[..., (j + 1 - moves).clip(0)] for j, w in zip(*steps, strict=True))
    )


def _masses(tails: FloatArray) -> FloatArray:
    return -np.diff(tails, prepend=1.0)


def _year(stream: Stream, span: float, lattice: DampedTransform) -> FloatArray:
    """The tails of its total."""
    less_one = lattice.less_one(unbiased_tails(stream.loss, span, lattice.cells))
    return np.minimum.accumulate(lattice.tails(np.exp(stream.rate * less_one)).clip(0, 1))


def _given_an_event(
    split: Split, contraction: Contraction, sets: Sequence[Outcomes], span: float, cells: int
) -> tuple[FloatArray, FloatArray]:
    """(risks, sets, cells): each set's chance, given one more event with that loss in that risk.

    It is less the chance given an event beyond the lattice, which is also returned for each set.
    """
    lattice, if_larger = DampedTransform(cells), np.array([x.tail is not None for x in sets], float)
    if contraction.is_independent:
        tails = _year(split.whole, span, lattice)
        chances = np.array([_chances_given(tails, 1.0, x.steps(tails, span)) for x in sets])
        shape = len(split.risks), *chances.shape
        return np.broadcast_to(chances - if_larger[:, None], shape), if_larger
    conditioning, form, host = contraction.conditioning, contraction.by_position, contraction.host
    tails = np.array([_year(risk, span, lattice) for risk in split.risks])
    by_state = conditioning.sfs(tails).swapaxes(0, 1)
    # The last column is the transform at z = 1, which gives each state's own chance.
    factors = np.pad(lattice.transform(by_state), ((0, 0), (0, 0), (0, 1)), constant_values=1)
    of_sum = lattice.tails(form.value(host, factors)[:-1])
    others, out = form.cotangents(host, factors), np.empty((len(tails), len(sets), cells))
    masses, steps = others[:, :, -1:].real, [outcomes.steps(of_sum, span) for outcomes in sets]
    for k, pmf in enumerate(_masses(tails)):
        of_others, own = lattice.tails(others[k, :, :-1], masses[k]), _masses(by_state[k])
        joint = np.array([(own * _chances_given(of_others, masses[k], x)).sum(0) for x in steps])
        given_total = (joint / pmf.clip(TINY)).clip(0, 1) - if_larger[:, None]
        spectra = scipy.fft.rfft(given_total, 2 * cells) * scipy.fft.rfft(pmf, 2 * cells).conj()
        out[k] = scipy.fft.irfft(spectra)[:, :cells]
    return out, if_larger


def _on_lattices(
    split: Split,
    contraction: Contraction,
    sets: Sequence[Outcomes],
    finest: tuple[float, int],
    count: int,
) -> list[FloatArray]:
    """The (sets, parts) proportions on so many lattices, up to one of that span and those cells.

    Each has half the cells of the next, so a part's loss is discretized only on the last.
    """
    (span, cells), ratios = finest, [2**k for k in reversed(range(count))]
    given = [_given_an_event(split, contraction, sets, span * r, cells // r) for r in ratios]

    def weights_of(k: int) -> list[FloatArray]:
        (rate, loss), weights = split.parts[k], []
        tails, mean = unbiased_tails(loss, span, cells), loss.means()[0]
        for ratio, (chances, if_larger) in zip(ratios, given, strict=True):
            masses = _masses(tails.reshape(-1, ratio).mean(axis=1))
            on_lattice = span * np.arange(0, cells, ratio) * masses
            # What lies past the lattice is the mean less what lies on it.
            weights.append(rate * (chances[split.risk_of_part[k]] @ on_lattice + if_larger * mean))
        return weights

    by_part = np.array(contraction.host.map(weights_of, range(len(split.parts))))
    return list(np.apply_along_axis(split.proportions, -1, np.moveaxis(by_part, 0, -1)))


def _most_cells(split: Split, contraction: Contraction, sets: int, memory_limit: float) -> float:
    states = 0 if contraction.is_independent else contraction.conditioning.states
    transforms = 1 + states * len(split.risks)
    of_sets = sets * (len(split.risks) if states else 1)
    seconds = costs.CHAIN_TRANSFORM * (2 * transforms + len(split.parts) + of_sets)
    seconds += 4 * costs.MULTIPLICATION * 1e-9 * contraction.by_position.work * bool(states)
    size = CELL_BYTES * (costs.CHAIN_ARRAYS * transforms + of_sets)
    return min(_MOST_CELLS, costs.EVENT_PARTS / seconds, memory_limit / size)


def _together(
    split: Split,
    contraction: Contraction,
    sets: Sequence[Outcomes],
    allowed: FloatArray,
    memory_limit: float,
) -> Estimate:
    """For sets that can share their lattices. The first has the largest amount."""
    (amount, tail), whole = sets[0], split.whole.loss
    if amount <= 0:  # All years that have any loss are in the set.
        return Estimate(split.of_means() + 0 * allowed, 0 * allowed)
    most = _most_cells(split, contraction, len(sets), memory_limit)
    if whole.traits.is_discrete and (span := whole.lattice_span()):
        span = common_span(np.array([span, amount])) if tail is None else span
        if span and amount / span <= most:
            cells = math.ceil(_MARGIN * amount / span) + 2
            return Estimate(
                _on_lattices(split, contraction, sets, (span, cells), 1)[0], 0 * allowed
            )
    steps, found = _FIRST_STEPS, list[FloatArray]()
    while True:
        finest = amount / steps, round(_MARGIN * steps)
        found += _on_lattices(split, contraction, sets, finest, 1 if found else _COMPARED)
        # Two changes must be small, since fixed losses can make any one so by chance.
        last = np.array(found[-_COMPARED:])
        extrapolated = (4 * last[1:] - last[:-1]) / 3
        changes = np.abs(np.diff(extrapolated, axis=0))
        errors, steps = np.maximum(changes[1], changes[0] / 4), 2 * steps
        if (errors <= allowed).all() or steps > most:
            return Estimate(extrapolated[-1], errors)


def proportions(
    split: Split,
    contraction: Contraction,
    sets: Sequence[Outcomes],
    allowed: FloatArray,
    memory_limit: float,
) -> Estimate:
    """(sets, parts): each part's proportion of its risk's share, to the error that is `allowed`.

    Tails that start near each other share their lattices. A single total must be a node of its own.
    """
    found, amounts = Estimate(*np.zeros((2, *allowed.shape))), np.array([x.amount for x in sets])
    left = np.argsort(-amounts)
    while len(left):
        near = int(np.count_nonzero(amounts[left] * _NEAR > amounts[left[0]]))
        count = 1 if sets[left[0]].tail is None else min(max(near, 1), _MOST_SETS)
        chosen, left = left[:count], left[count:]
        own = _together(
            split, contraction, [sets[k] for k in chosen], allowed[chosen], memory_limit
        )
        found.value[chosen], found.error[chosen] = own.value, own.error
    return found
