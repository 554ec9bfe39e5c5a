"""Contractions for copulas under which the risks are independent given common factors.

The sum's transform is then an integral over the factors, of the product of the risks' conditional
transforms. A quadrature rule takes it as

    Σ_j weights[j] ∏_k (Σ_i mixing_k[j, i] factors[k, i]),

where the states i are a basis of laws that all risks share, and the mixing gives each risk's law at
the node j in that basis. Everything here is matrix products and elementwise arithmetic on the back
end's array module, so it runs on either.

Identical risks form a *class*, whose factor is raised to a power. The forms here are bound to the
classes, and give the cotangents of one member of each. `InChunks` binds them to the risks.
"""

import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from . import costs
from .arrays import COMPLEX_BYTES, DeviceArray, FloatArray, IntArray
from .forms import Form
from .mixing import NODES_A_BLOCK, Mixing, backward, forward
from .protocol import Backend
from .threads import slices

# A chunk has room for so many classes at a block of nodes, which makes Python's calls a small part
# of the time.
_CLASSES_A_CHUNK = 16
_FEWEST_COLUMNS = 8  # With fewer, a matrix product takes as long as with this many.
_RUNS_A_THREAD = 16  # With so many at a time, a thread seldom waits for another to end its last.
_ARRAYS_HELD = 4  # The reverse pass holds so many arrays of the size of its widest stage.


def _product_of_powers(backend: Backend, values: DeviceArray, powers: IntArray) -> DeviceArray:
    """∏ values[k] ** powers[k] over the first axis, by repeated squaring. No power may be 0."""
    if (powers == 1).all():
        return values.prod(axis=0)
    odd, halved = np.flatnonzero(powers & 1), np.flatnonzero(powers > 1)
    bases = values[backend.upload(halved)]
    of_squares = _product_of_powers(backend, bases * bases, powers[halved] >> 1)
    return of_squares * values[backend.upload(odd)].prod(axis=0)


def _powers(backend: Backend, values: DeviceArray, powers: IntArray) -> DeviceArray:
    """values[k] ** powers[k] for each k on the first axis, by repeated squaring."""
    out = backend.xp.where(backend.upload(powers[:, None, None] % 2 == 1), values, 1.0)
    if len(halved := np.flatnonzero(powers > 1)):
        places = backend.upload(halved)
        bases = values[places]
        out[places] = out[places] * _powers(backend, bases * bases, powers[halved] >> 1)
    return out


def _all_but_one(backend: Backend, values: DeviceArray, seed: DeviceArray) -> DeviceArray:
    """For each k on the first axis, `seed` times the product of the other values.

    It goes up and down a binary tree of products, and so needs no division.
    """
    if len(values) == 1:
        return seed[None]
    half, out = len(values) // 2, backend.xp.empty(values.shape, complex)
    left, right, spare = values[:half], values[half : 2 * half], values[2 * half :]
    pairs = backend.xp.concatenate([left * right, spare]) if len(spare) else left * right
    outer = _all_but_one(backend, pairs, seed)
    out[:half], out[half : 2 * half] = outer[:half] * right, outer[:half] * left
    out[2 * half :] = outer[half:]
    return out


class Factor(NamedTuple):
    """The classes that load on one common factor, and some quadrature rules over it."""

    rows: IntArray
    kinds: IntArray
    repeats: IntArray
    mixing: Mixing
    weights: FloatArray
    """(rules, nodes)"""
    reverse: Mixing | None = None
    """If given, the reverse pass goes back through this in place of `mixing`. With the mixing's
    derivative by a parameter, a class's tangent along its own factors is the derivative by that."""

    @property
    def work(self) -> float:
        products = self.mixing.nodes * float((1 + 2 * np.log2(self.repeats)).sum())
        of_rules = self.weights.size / costs.MIXING_SPEEDUP
        return len(self.rows) * self.mixing.work + costs.ARRAY_PRODUCT * products + of_rules

    def _chunks(
        self, backend: Backend, factors: DeviceArray
    ) -> Iterator[tuple[slice, DeviceArray]]:
        """Some classes at a time, with their factors.

        A long run of one kind has chunks to itself, since its classes can then share their weights.
        """
        class_bytes = COMPLEX_BYTES * NODES_A_BLOCK * factors.shape[2]
        ends = np.flatnonzero(np.diff(self.kinds, prepend=-1, append=-1))
        is_long = np.diff(ends) >= _CLASSES_A_CHUNK
        cuts = ends[np.append(True, is_long) | np.append(is_long, True)]
        for start, stop in itertools.pairwise(cuts.tolist()):
            for own in slices(stop - start, backend.chunk_bytes / (2 * class_bytes)):
                part = slice(start + own.start, min(start + own.stop, stop))
                yield part, factors[backend.upload(self.rows[part])]

    def _products(self, backend: Backend, part: slice, of_part: DeviceArray) -> DeviceArray:
        """(nodes, F): the product over some classes."""
        bands = (self.mixing.band(self.kinds[part], block) for block in self.mixing.blocks)
        at_nodes = (forward(backend, band, of_part) for band in bands)
        each = [_product_of_powers(backend, values, self.repeats[part]) for values in at_nodes]
        return each[0] if len(each) == 1 else backend.xp.concatenate(each)

    def products(self, backend: Backend, factors: DeviceArray) -> DeviceArray:
        """(nodes, F): the product over all its classes."""
        chunks = self._chunks(backend, factors)
        total = self._products(backend, *next(chunks))
        for chunk in chunks:
            total *= self._products(backend, *chunk)
        return total

    def integrals(self, backend: Backend, factors: DeviceArray) -> DeviceArray:
        """(rules, F)"""
        products = self.products(backend, factors)
        return (backend.resident(self.weights) @ products.view(float)).view(complex)

    def cotangents(self, backend: Backend, factors: DeviceArray, seeds: DeviceArray) -> DeviceArray:
        """(classes, states, F), given the (rules, F) cotangents of the integrals."""
        as_reals = backend.xp.ascontiguousarray(seeds).view(float)
        at_nodes = (backend.resident(self.weights).T @ as_reals).view(complex)
        return self.product_cotangents(backend, factors, at_nodes)

    def product_cotangents(
        self, backend: Backend, factors: DeviceArray, at_nodes: DeviceArray
    ) -> DeviceArray:
        """The same, given the (nodes, F) cotangents of the products."""
        xp, chunks = backend.xp, list(self._chunks(backend, factors))
        out = xp.zeros((len(self.rows), *factors.shape[1:]), complex)
        for block in self.mixing.blocks:
            bands = [self.mixing.band(self.kinds[part], block) for part, _ in chunks]
            of_others = at_nodes[block][None]
            if len(chunks) > 1:
                products = [
                    _product_of_powers(backend, forward(backend, band, of_part), self.repeats[part])
                    for band, (part, of_part) in zip(bands, chunks, strict=True)
                ]
                of_others = _all_but_one(backend, xp.stack(products), at_nodes[block])
            for number, (band, (part, of_part)) in enumerate(zip(bands, chunks, strict=True)):
                values, repeats = forward(backend, band, of_part), self.repeats[part]
                if (repeats == 1).all():
                    of_classes = _all_but_one(backend, values, of_others[number])
                else:
                    of_fellows = _powers(backend, values, repeats - 1)
                    of_classes = _all_but_one(backend, values * of_fellows, of_others[number])
                    of_classes = of_classes * of_fellows
                back = self.reverse.band(self.kinds[part], block) if self.reverse else band
                backward(backend, back, of_classes, out[part])
        return out


class OverFactor(Form):
    """One common factor, with one rule."""

    def __init__(self, factor: Factor) -> None:
        self.factor, self.rows, self.work = factor, factor.rows, factor.work
        self.steps = 2 * len(factor.mixing.blocks)

    def value(self, backend: Backend, factors: DeviceArray) -> DeviceArray:
        return self.factor.integrals(backend, factors)[0]

    def cotangents(self, backend: Backend, factors: DeviceArray) -> DeviceArray:
        ones = backend.xp.ones((1, factors.shape[2]), complex)
        return self.factor.cotangents(backend, factors, ones)


class OverSectors(Form):
    """Sectors that each have a factor of their own. The classes are in order of sector.

    A sector's rules give the transform of its total in each state of a second basis. It then
    counts as one risk, of the form `among`, whose rows are the sectors.
    """

    def __init__(self, sectors: Sequence[Factor], among: Form) -> None:
        self.sectors, self.among = sectors, among
        self.rows = np.concatenate([sector.rows for sector in sectors])
        self.work = among.work + sum(sector.work for sector in sectors)
        self.steps = among.steps + sum(2 * len(sector.mixing.blocks) for sector in sectors)

    def totals(self, backend: Backend, factors: DeviceArray) -> DeviceArray:
        """(sectors, states, F): the factors of `among`."""
        return backend.xp.stack([sector.integrals(backend, factors) for sector in self.sectors])

    def value(self, backend: Backend, factors: DeviceArray) -> DeviceArray:
        return self.among.value(backend, self.totals(backend, factors))

    def cotangents(self, backend: Backend, factors: DeviceArray) -> DeviceArray:
        seeds = self.among.cotangents(backend, self.totals(backend, factors))
        each = [
            self.sectors[number].cotangents(backend, factors, seeds[place])
            for place, number in sorted(enumerate(self.among.rows.tolist()), key=lambda at: at[1])
        ]
        return backend.xp.concatenate(each)


class Remixed(Form):
    """Another form, whose states are the nodes of a mixing. `kinds` has one entry for each row."""

    def __init__(
        self, mixing: Mixing, kinds: IntArray, inner: Form, reverse: Mixing | None = None
    ) -> None:
        """See `Factor.reverse`."""
        self.reverse = reverse
        self.mixing, self.kinds, self.inner, self.rows = mixing, kinds, inner, inner.rows
        self.work = inner.work + len(kinds) * mixing.work
        self.steps = inner.steps + len(mixing.blocks)

    def _parts(self, backend: Backend, count: int) -> list[slice]:
        """Runs of rows whose weights fit in a chunk, were they all of different kinds."""
        if not self.kinds.any():
            return [slice(count)]
        return slices(count, backend.chunk_bytes / (COMPLEX_BYTES * NODES_A_BLOCK**2))

    def mixed(self, backend: Backend, factors: DeviceArray) -> DeviceArray:
        out = backend.xp.empty((len(factors), self.mixing.nodes, factors.shape[2]), complex)
        for part in self._parts(backend, len(factors)):
            for block in self.mixing.blocks:
                band = self.mixing.band(self.kinds[part], block)
                out[part, block] = forward(backend, band, factors[part])
        return out

    def value(self, backend: Backend, factors: DeviceArray) -> DeviceArray:
        return self.inner.value(backend, self.mixed(backend, factors))

    def cotangents(self, backend: Backend, factors: DeviceArray) -> DeviceArray:
        inner = self.inner.cotangents(backend, self.mixed(backend, factors))
        out = backend.xp.zeros((len(inner), *factors.shape[1:]), complex)
        for part in self._parts(backend, len(inner)):
            for block in self.mixing.blocks:
                band = (self.reverse or self.mixing).band(self.kinds[self.rows[part]], block)
                backward(backend, band, inner[part, block], out[part])
        return out


class AtPoints(Form):
    """Sampled values of the factors. The states are a table of each risk's law by its mean.

    `places` is (points, risks), and says where each point falls in the tables, which are read by
    quadratic B-splines. The factors have one row for each risk, in order.
    """

    def __init__(self, places: FloatArray, weights: FloatArray) -> None:
        self.places, self.weights, self.rows = places, weights, np.arange(places.shape[1])
        self.work = costs.SPLINE_FACTOR * places.size

    def value(self, backend: Backend, factors: DeviceArray) -> DeviceArray:
        return backend.at_points(factors, self.places, self.weights)

    def cotangents(self, backend: Backend, factors: DeviceArray) -> DeviceArray:
        return backend.at_points_cotangents(factors, self.places, self.weights)


class Calibrated(Form):
    """A form of sampled states, corrected so that each risk has exactly its own law.

    If the sample gives a risk's states the chances ĉ where they should have c, then Σ (c - ĉ) f is
    added to its factor f in every state. The inner form has a row for each class.
    """

    def __init__(self, rows: IntArray, shortfalls: FloatArray, inner: Form) -> None:
        """`shortfalls` is (classes, states), and holds c - ĉ."""
        self.rows, self.shortfalls, self.inner = rows, shortfalls[:, None], inner
        self.work, self.steps = inner.work + shortfalls.size, inner.steps + 1

    def corrected(self, backend: Backend, factors: DeviceArray) -> DeviceArray:
        of_classes = factors[backend.resident(self.rows)]
        of_classes += (backend.resident(self.shortfalls) @ of_classes.view(float)).view(complex)
        return of_classes

    def value(self, backend: Backend, factors: DeviceArray) -> DeviceArray:
        return self.inner.value(backend, self.corrected(backend, factors))

    def cotangents(self, backend: Backend, factors: DeviceArray) -> DeviceArray:
        inner = self.inner.cotangents(backend, self.corrected(backend, factors))
        shortfalls = backend.resident(self.shortfalls).transpose(0, 2, 1)
        return inner + shortfalls * inner.sum(axis=1)[:, None]


class Refined(Form):
    """An integral by finer and finer rules, until two agree at each frequency.

    The last rule is right for any factors, but the transforms of a long book seldom need it. The
    rules converge geometrically or faster, so the finer of two that agree has a far smaller error
    than their difference. They must share no nodes, or they could alias alike.
    """

    def __init__(
        self, rule: Callable[[int], Form], count: int, tolerance: float, is_relative: bool
    ) -> None:
        """`rule` makes each of `count` rules. Unless `is_relative`, the error is absolute."""
        self._make_rule, self._rules = rule, dict[int, Form]()
        self.count, self.tolerance, self.is_relative = count, tolerance, is_relative
        usual = [self.rule(number) for number in range(min(count, costs.USUAL_RULES))]
        self.rows, self.work = usual[0].rows, sum(form.work for form in usual)
        self.steps = sum(form.steps for form in usual)

    def rule(self, number: int) -> Form:
        if number not in self._rules:
            self._rules[number] = self._make_rule(number)
        return self._rules[number]

    def _converged(self, backend: Backend, factors: DeviceArray) -> tuple[DeviceArray, IntArray]:
        """The values, and the number of the rule that gave each."""
        xp, first = backend.xp, self.rule(0)
        values = backend.download(first.value(backend, factors))
        pending, sizes = np.arange(len(values)), np.ones(len(values))
        numbers = np.zeros(len(values), np.int64)
        if self.is_relative:  # A value may have cancelled, so it is judged by its terms' moduli.
            sizes = np.abs(backend.download(first.value(backend, xp.abs(factors) + 0j)))
        for number in range(1, self.count):
            columns = xp.take(factors, backend.upload(pending), axis=2)
            finer = backend.download(self.rule(number).value(backend, columns))
            allowed = self.tolerance * np.maximum(np.abs(finer), sizes[pending])
            is_rough = np.abs(finer - values[pending]) > allowed
            values[pending], numbers[pending] = finer, number
            if not len(pending := pending[is_rough]):
                break
        return backend.upload(values), numbers

    def value(self, backend: Backend, factors: DeviceArray) -> DeviceArray:
        return self._converged(backend, factors)[0]

    def chosen_rules(self, backend: Backend, factors: DeviceArray) -> list[tuple[Form, IntArray]]:
        """Each rule that gives a value, with the frequencies that it gives."""
        _, numbers = self._converged(backend, factors)
        return [(self.rule(n), np.flatnonzero(numbers == n)) for n in np.unique(numbers).tolist()]

    def cotangents(self, backend: Backend, factors: DeviceArray) -> DeviceArray:
        out = backend.xp.empty((len(self.rows), *factors.shape[1:]), complex)
        for rule, columns in self.chosen_rules(backend, factors):
            served = backend.upload(columns)
            out[:, :, served] = rule.cotangents(backend, backend.xp.take(factors, served, axis=2))
        return out


class InChunks(Form):
    """A form of classes as one of risks, taken a few frequencies at a time on each thread."""

    def __init__(self, inner: Form, classes: IntArray, widest: int) -> None:
        """`classes` has each risk's. No stage of `inner` holds over `widest` values a frequency."""
        self.inner, self.classes, self.widest = inner, classes, widest
        self.rows, self.work, self.steps = inner.rows[classes], inner.work, inner.steps

    def by_columns(
        self, backend: Backend, columns: int, function: Callable[[slice], DeviceArray]
    ) -> Iterator[DeviceArray]:
        """The function of each run of frequencies, in order. Few of its results wait at a time."""
        workers = backend.workers if columns * self.work > costs.WORTH_THREADS_IN_PYTHON else 1
        cached = backend.chunk_bytes / (COMPLEX_BYTES * NODES_A_BLOCK * _CLASSES_A_CHUNK)
        fitting = backend.block_bytes / (COMPLEX_BYTES * _ARRAYS_HELD * self.widest * workers)
        size = min(max(min(cached, -(-columns // workers)), _FEWEST_COLUMNS), fitting)

        def quietly(part: slice) -> DeviceArray:
            with np.errstate(all="ignore"):  # The caller sees any overflow in the values.
                return function(part)

        parts = slices(columns, math.ceil(columns / math.ceil(max(columns, 1) / max(int(size), 1))))
        for some in slices(len(parts), _RUNS_A_THREAD * workers):
            yield from (backend.map if workers > 1 else map)(quietly, parts[some])

    def _joined(
        self, backend: Backend, columns: int, function: Callable[[slice], DeviceArray]
    ) -> DeviceArray:
        each = list(self.by_columns(backend, columns, function))
        return each[0] if len(each) == 1 else backend.xp.concatenate(each, axis=-1)

    def value(self, backend: Backend, factors: DeviceArray) -> DeviceArray:
        def of_part(part: slice) -> DeviceArray:
            return self.inner.value(backend, backend.xp.ascontiguousarray(factors[:, :, part]))

        return self._joined(backend, factors.shape[2], of_part)

    def _of_classes(self, backend: Backend, factors: DeviceArray, part: slice) -> DeviceArray:
        return self.inner.cotangents(backend, backend.xp.ascontiguousarray(factors[:, :, part]))

    def cotangents(self, backend: Backend, factors: DeviceArray) -> DeviceArray:
        def of_part(part: slice) -> DeviceArray:
            return self._of_classes(backend, factors, part)

        return self._joined(backend, factors.shape[2], of_part)[backend.resident(self.classes)]

    def tangents(self, backend: Backend, factors: DeviceArray, others: DeviceArray) -> DeviceArray:
        """Once for each class."""

        def of_part(part: slice) -> DeviceArray:
            directions = backend.xp.ascontiguousarray(others[:, :, part])
            cotangents = self._of_classes(backend, factors, part)
            return backend.along(cotangents, directions, self.inner.rows)

        return self._joined(backend, factors.shape[2], of_part)[backend.resident(self.classes)]
