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
from ..numerics.queries import Estimate, Status
from . import costs
from .contraction import Contraction
from .discretization.cells import unbiased_tails

_COMPARED = 4  # Lattices, which give three extrapolations and two changes between those.
_FIRST_STEPS = 2048  # Up to the amount, on the finest of the first. They settle a smooth table.
_MOST_CELLS = 2**18  # They tell apart the totals of fixed losses to about the default tolerance.
# The lattice reaches so far past the amount, since its own quantile differs a little.
_MARGIN = 1.25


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
    split: Split, contraction: Contraction, outcomes: Outcomes, span: float, cells: int
) -> tuple[FloatArray, float]:
    """(risks, cells): the set's chance, given one more event with that loss in that risk.

    Also gives its chance given a larger one.
    """
    lattice = DampedTransform(cells)
    if contraction.is_independent:
        tails = _year(split.whole, span, lattice)
        steps = outcomes.steps(tails, span)
        chances = _chances_given(tails, 1.0, steps)
        return np.broadcast_to(chances, (len(split.risks), cells)), float(steps[1].sum())
    conditioning, form, host = contraction.conditioning, contraction.by_position, contraction.host
    tails = np.array([_year(risk, span, lattice) for risk in split.risks])
    by_state = conditioning.sfs(tails).swapaxes(0, 1)
    # The last column is the transform at z = 1, which gives each state's own chance.
    factors = np.pad(lattice.transform(by_state), ((0, 0), (0, 0), (0, 1)), constant_values=1)
    steps = outcomes.steps(lattice.tails(form.value(host, factors)[:-1]), span)
    others, out = form.cotangents(host, factors), np.empty(tails.shape)
    masses, if_larger = others[:, :, -1:].real, float(steps[1].sum())
    for k, pmf in enumerate(_masses(tails)):
        in_states = _chances_given(lattice.tails(others[k, :, :-1], masses[k]), masses[k], steps)
        given_total = ((_masses(by_state[k]) * in_states).sum(axis=0) / pmf.clip(TINY)).clip(0, 1)
        spectra = scipy.fft.rfft([given_total - if_larger, pmf], 2 * cells)
        out[k] = if_larger + scipy.fft.irfft(spectra[0] * spectra[1].conj())[:cells]
    return out, if_larger


def _on_lattices(
    split: Split, contraction: Contraction, outcomes: Outcomes, span: float, cells: int, count: int
) -> list[FloatArray]:
    """The proportions on so many lattices, from the coarsest to the one of that span and size.

    Each has half the cells of the next, so a part's loss is discretized only on the last.
    """
    ratios = [2**k for k in reversed(range(count))]
    given = [_given_an_event(split, contraction, outcomes, span * r, cells // r) for r in ratios]

    def weights_of(k: int) -> list[float]:
        (rate, loss), weights = split.parts[k], []
        tails, mean = unbiased_tails(loss, span, cells), loss.means()[0]
        for ratio, (chances, if_larger) in zip(ratios, given, strict=True):
            masses = _masses(tails.reshape(-1, ratio).mean(axis=1))
            on_lattice = span * np.arange(0, cells, ratio) * masses
            # What lies past the lattice is the mean less what lies on it.
            within = on_lattice @ (chances[split.risk_of_part[k]] - if_larger)
            weights.append(rate * (within + if_larger * mean))
        return weights

    by_part = contraction.host.map(weights_of, range(len(split.parts)))
    return list(map(split.proportions, np.transpose(by_part)))


def _most_cells(split: Split, contraction: Contraction, memory_limit: float) -> float:
    states = 0 if contraction.is_independent else contraction.conditioning.states
    transforms = 1 + states * len(split.risks)
    seconds = costs.CHAIN_TRANSFORM * (2 * transforms + len(split.parts))
    seconds += 4 * costs.MULTIPLICATION * 1e-9 * contraction.by_position.work * bool(states)
    size = costs.CHAIN_ARRAYS * CELL_BYTES * transforms
    return min(_MOST_CELLS, costs.EVENT_PARTS / seconds, memory_limit / size)


def proportions(
    split: Split,
    contraction: Contraction,
    outcomes: Outcomes,
    allowed: FloatArray,
    memory_limit: float,
) -> Estimate:
    """Each part's proportion of its risk's share, to the error that is `allowed` for each."""
    if outcomes.amount <= 0:  # All years that have any loss are in the set.
        return Estimate(split.of_means(), np.zeros(len(allowed)), Status.MET)
    most, whole = _most_cells(split, contraction, memory_limit), split.whole.loss
    if whole.traits.is_discrete and (span := whole.lattice_span()):
        span = common_span(np.array([span, outcomes.amount])) if outcomes.tail is None else span
        if span and outcomes.amount / span <= most:
            cells = math.ceil(_MARGIN * outcomes.amount / span) + 2
            (exact,) = _on_lattices(split, contraction, outcomes, span, cells, 1)
            return Estimate(exact, np.zeros(len(allowed)))
    steps, found = _FIRST_STEPS, list[FloatArray]()
    while True:
        lattice = outcomes.amount / steps, round(_MARGIN * steps)
        found += _on_lattices(split, contraction, outcomes, *lattice, 1 if found else _COMPARED)
        # Two changes must be small, since fixed losses can make any one so by chance.
        last = np.array(found[-_COMPARED:])
        extrapolated = (4 * last[1:] - last[:-1]) / 3
        changes = np.abs(np.diff(extrapolated, axis=0))
        errors, steps = np.maximum(changes[1], changes[0] / 4), 2 * steps
        if (errors <= allowed).all() or steps > most:
            return Estimate(extrapolated[-1], errors)
