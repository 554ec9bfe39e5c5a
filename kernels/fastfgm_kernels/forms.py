"""Contractions: E_I of the product over risks k of the factor of rank I_k, for each structure.

That is the right side of the paper's Theorem 3. It is a multilinear *form*, hence the name.
A form is bound to `rows`, which names the row of the factors that each of its risks uses. No
form divides by a transform, since transforms have zeros.

Its reverse pass gives the *cotangents*: its derivatives by each risk's factors. A form is linear in
those, so the cotangents against any other factors give its exact value with that one risk replaced.
A share replaces a risk's factors by those of X exp(-s X), and dropping a risk replaces them by 1.

A form whose argument is called `pairs` takes two ranks, a minimum m and a maximum M. `Lowered` lets
it stand among forms of more.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from functools import reduce
from operator import add, mul

import numpy as np

from . import costs
from .arrays import COMPLEX_BYTES, BoolArray, ComplexArray, DeviceArray, FloatArray, IntArray
from .protocol import Backend, Forest, Picks
from .threads import slices

LONGEST_PLAIN_RUN = 32
"""A longer run of identical risks in a chain is taken by repeated squaring."""

# The counts that are left out on each side have a chance under exp(-47), which is half of 1e-20.
_LOG_NEGLIGIBLE_COUNTS = 47.0
_MOST_DENSE = 24  # With so many risks, a table of 2 ** d weights takes 128 MiB.
_FEWEST_COLUMNS = 32  # A matrix product needs so many columns for BLAS to reach its speed.


class Form(ABC):
    rows: IntArray
    work: float
    """About how many complex multiplications `value` takes for each frequency."""
    steps = 1
    """About how many of them must wait for one another, each being a launch on a GPU."""

    @abstractmethod
    def value(self, backend: Backend, factors: DeviceArray, /) -> DeviceArray:
        """(F,): the contraction of (rows, states, F) `factors`."""

    @abstractmethod
    def cotangents(self, backend: Backend, factors: DeviceArray, /) -> DeviceArray:
        """(risks, states, F): the derivative of `value` by each risk's own factors."""

    def tangents(self, backend: Backend, factors: DeviceArray, others: DeviceArray) -> DeviceArray:
        """(risks, F): the contraction with each risk's factors in turn replaced by `others`."""
        return backend.along(self.cotangents(backend, factors), others, self.rows)


class Chain(Form):
    """A symmetric Markov chain. With correlation 0 it is independence, and with 1 it is EPD."""

    def __init__(self, rows: IntArray, correlation: float) -> None:
        self.rows, self.stay = rows, (1 + correlation) / 2
        self.is_exchangeable = correlation in (0, 1)
        if self.is_exchangeable:  # The order does not matter, so all identical risks make one run.
            tally = np.bincount(rows)
            (self.runs,) = tally.nonzero()
            self.repeats = tally[self.runs]
        else:
            is_start = np.empty(len(rows) + 1, bool)
            is_start[0] = is_start[-1] = True
            np.not_equal(rows[1:], rows[:-1], out=is_start[1:-1])
            (starts,) = is_start.nonzero()
            self.runs, self.repeats = rows[starts[:-1]], starts[1:] - starts[:-1]
        self.work = 4.0 * min(len(rows), LONGEST_PLAIN_RUN * len(self.runs))

    def value(self, backend: Backend, pairs: DeviceArray) -> DeviceArray:
        return backend.chain_values(pairs, self.runs, self.repeats, np.array([self.stay]))[0]

    @staticmethod
    def join(left: DeviceArray, right: DeviceArray) -> DeviceArray:
        """The transfer matrix of two stretches of the chain, one after the other."""
        return left[:, :1] * right[0] + left[:, 1:] * right[1]

    @classmethod
    def close(cls, matrices: Sequence[DeviceArray]) -> DeviceArray:
        """The contraction, from the transfer matrices of all stretches in order."""
        return reduce(cls.join, matrices).sum(axis=(0, 1)) / 2

    def cotangents(self, backend: Backend, pairs: DeviceArray) -> DeviceArray:
        return backend.chain_cotangents(pairs, self.rows, self.stay)


def depths(parent: IntArray) -> IntArray:
    """Of a `Forest`'s nodes, by doubling the step to each one's ancestor."""
    depth, ancestor = (np.arange(len(parent)) > 0).astype(np.int64), parent
    while ancestor.any():
        depth, ancestor = depth + depth[ancestor], ancestor[ancestor]
    return depth


class Branches(Form):
    """A Markov tree of that `order`. `nodes` holds each risk's node."""

    def __init__(self, forest: Forest, nodes: IntArray, order: int) -> None:
        self.forest, self.nodes, self.rows = forest, nodes, forest.rows[nodes]
        self.work = 4.0 * order * len(forest.rows)
        self.steps = int(depths(forest.parent).max()) + 1

    @classmethod
    def star(cls, rows: IntArray, alpha: FloatArray, order: int) -> "Branches":
        """All risks hang on one hidden node. Those that are alike are raised to a power."""
        leaves, nodes, repeats = np.unique(
            rows + 1j * alpha, return_inverse=True, return_counts=True
        )
        hidden_first = np.append(-1, leaves.real.astype(np.int64))
        edges = np.zeros_like(hidden_first), np.append(0.0, leaves.imag), np.append(1, repeats)
        return cls(Forest(hidden_first, *edges), nodes + 1, order)

    def value(self, backend: Backend, factors: DeviceArray) -> DeviceArray:
        return backend.tree(factors, self.forest)

    def cotangents(self, backend: Backend, factors: DeviceArray) -> DeviceArray:
        return backend.tree_cotangents(factors, self.forest)[backend.resident(self.nodes)]

    def tangents(self, backend: Backend, factors: DeviceArray, others: DeviceArray) -> DeviceArray:
        """Once for each node, which may stand for many risks. A hidden one's is not used."""
        of_nodes = backend.tree_cotangents(factors, self.forest)
        return backend.along(of_nodes, others, self.forest.rows.clip(0))[
            backend.resident(self.nodes)
        ]


class Picked(Form):
    """A list of rank vectors with weights, in which a rank may be a blend of several."""

    def __init__(self, picks: Picks) -> None:
        self.picks, self.work = picks, 2.0 * (picks.choices.size + len(picks.ranks))
        self.rows = picks.rows[picks.choices[0]]

    def value(self, backend: Backend, factors: DeviceArray) -> DeviceArray:
        return backend.picked(factors, self.picks)

    def cotangents(self, backend: Backend, factors: DeviceArray) -> DeviceArray:
        return backend.picked_cotangents(factors, self.picks)


class Lowered(Form):
    """A form of fewer ranks, each of which is a mixture of the factors' ranks.

    `mixing` is (fewer, ranks). The inner form is bound to places in `used`.
    """

    def __init__(self, used: IntArray, mixing: FloatArray, inner: Form) -> None:
        self.used, self.mixing, self.inner, self.rows = used, mixing, inner, used[inner.rows]
        self.work, self.steps = inner.work + mixing.size * len(used) / 2, inner.steps

    def _mixed(self, backend: Backend, factors: DeviceArray) -> DeviceArray:
        used = backend.xp.ascontiguousarray(factors[backend.resident(self.used)])
        return (backend.resident(self.mixing) @ used.view(float)).view(complex)

    def value(self, backend: Backend, factors: DeviceArray) -> DeviceArray:
        return self.inner.value(backend, self._mixed(backend, factors))

    def cotangents(self, backend: Backend, factors: DeviceArray) -> DeviceArray:
        inner = self.inner.cotangents(backend, self._mixed(backend, factors))
        as_reals = backend.xp.ascontiguousarray(inner).view(float)
        return (backend.resident(self.mixing).T @ as_reals).view(complex)


class Selected(Form):
    """A form of some of the factors' rows and states. It is bound to places in `used`."""

    def __init__(self, used: IntArray, states: slice, inner: Form) -> None:
        self.used, self.states, self.inner, self.rows = used, states, inner, used[inner.rows]
        self.work, self.steps = inner.work, inner.steps

    def selected(self, backend: Backend, factors: DeviceArray) -> DeviceArray:
        return backend.xp.ascontiguousarray(factors[:, self.states][backend.resident(self.used)])

    def value(self, backend: Backend, factors: DeviceArray) -> DeviceArray:
        return self.inner.value(backend, self.selected(backend, factors))

    def cotangents(self, backend: Backend, factors: DeviceArray) -> DeviceArray:
        out = backend.xp.zeros((len(self.rows), *factors.shape[1:]), complex)
        out[:, self.states] = self.inner.cotangents(backend, self.selected(backend, factors))
        return out


class AmongOnes(Form):
    """A form of more risks, in which all but those at `places` have the factor 1.

    The inner form is bound to places in `used`, and to one more row for the ones.
    """

    def __init__(self, used: IntArray, places: IntArray, inner: Form) -> None:
        self.used, self.places, self.inner = used, places, inner
        self.rows, self.work, self.steps = used[inner.rows[places]], inner.work, inner.steps

    def _with_ones(self, backend: Backend, factors: DeviceArray) -> DeviceArray:
        ones = backend.xp.ones((1, *factors.shape[1:]), complex)
        return backend.xp.concatenate([factors[backend.resident(self.used)], ones])

    def value(self, backend: Backend, factors: DeviceArray) -> DeviceArray:
        return self.inner.value(backend, self._with_ones(backend, factors))

    def cotangents(self, backend: Backend, factors: DeviceArray) -> DeviceArray:
        of_all = self.inner.cotangents(backend, self._with_ones(backend, factors))
        return of_all[backend.resident(self.places)]


class Counts(Form):
    """Any exchangeable law, given the law of its number of ones.

    Unless `exact`, counts that Hoeffding's bound puts below 1e-20 in all are left out.
    """

    def __init__(self, rows: IntArray, law: FloatArray, exact: bool) -> None:
        d, k = len(rows), np.arange(len(rows) + 1)
        least, most = np.flatnonzero(law)[[0, -1]]
        low, high = np.maximum(least - (d - k), 0), np.minimum(k, most)
        if not exact:
            slack = np.sqrt(d / 4 * (_LOG_NEGLIGIBLE_COUNTS + np.log(d)))
            low = np.maximum(low, np.floor(k * (least / d) - slack))
            high = np.minimum(high, np.ceil(k * (most / d) + slack))
        self.rows = rows
        self.recursion = rows, np.stack([low, high], axis=1).astype(np.int64), law
        self.work, self.steps = 2.0 * (high - low + 1).sum(), d

    def value(self, backend: Backend, pairs: DeviceArray) -> DeviceArray:
        return backend.counts(pairs, *self.recursion)

    def cotangents(self, backend: Backend, pairs: DeviceArray) -> DeviceArray:
        return backend.counts_cotangents(pairs, *self.recursion)


class Terms(Form):
    """A list of Bernoulli vectors with weights."""

    def __init__(self, rows: IntArray, vectors: BoolArray, weights: FloatArray) -> None:
        bits = np.ascontiguousarray(np.packbits(vectors, axis=1, bitorder="little").T)
        self.rows = rows
        self.terms, self.work = (rows, bits, weights), bits.size + 8.0 * len(rows)

    def value(self, backend: Backend, pairs: DeviceArray) -> DeviceArray:
        return backend.terms(pairs, *self.terms)

    def cotangents(self, backend: Backend, pairs: DeviceArray) -> DeviceArray:
        return backend.terms_cotangents(pairs, *self.terms)


class Dense(Form):
    """A weight for every Bernoulli vector: one real matrix between two halves' products."""

    def __init__(self, rows: IntArray, table: FloatArray) -> None:
        half = len(rows) // 2
        self.rows, self.halves = rows, (rows[:half], rows[half:])
        self.matrix = table.reshape(2**half, -1)
        self.work = table.size / costs.BLAS_SPEEDUP + 8.0 * self.matrix.shape[1]

    @staticmethod
    def _expand(backend: Backend, pairs: DeviceArray, rows: IntArray) -> list[DeviceArray]:
        """For each i, the (2 ** i, F) products over the first i risks."""
        levels = [backend.xp.ones((1, pairs.shape[2]), complex)]
        for row in rows.tolist():
            levels.append((levels[-1][:, None] * pairs[row]).reshape(-1, pairs.shape[2]))
        return levels

    def _parts(self, backend: Backend, columns: int) -> list[slice]:
        size = 2 * backend.chunk_bytes // (COMPLEX_BYTES * self.matrix.shape[1])
        workers = backend.workers if columns * self.matrix.size > costs.PRODUCT_WORTH_THREADS else 1
        return slices(columns, max(_FEWEST_COLUMNS, min(size, -(-columns // workers))))

    def value(self, backend: Backend, pairs: DeviceArray) -> DeviceArray:
        matrix = backend.resident(self.matrix)

        def work(part: slice) -> DeviceArray:
            left, right = (self._expand(backend, pairs[:, :, part], h)[-1] for h in self.halves)
            return (left * (matrix @ right.view(float)).view(complex)).sum(axis=0)

        values = backend.map(work, self._parts(backend, pairs.shape[2]))
        return values[0] if len(values) == 1 else backend.xp.concatenate(values)

    def cotangents(self, backend: Backend, pairs: DeviceArray) -> DeviceArray:
        xp, matrix = backend.xp, backend.resident(self.matrix)

        def work(part: slice) -> DeviceArray:
            levels = [self._expand(backend, pairs[:, :, part], rows) for rows in self.halves]
            cotangents = []
            for side, weights in ((1, matrix.T), (0, matrix)):
                back = (weights @ levels[1 - side][-1].view(float)).view(complex)
                for i, row in reversed(list(enumerate(self.halves[side].tolist()))):
                    back = back.reshape(2**i, 2, -1)
                    cotangents.append((back * levels[side][i][:, None]).sum(axis=0))
                    back = (back * pairs[row, :, part]).sum(axis=1)
            return xp.stack(cotangents[::-1])

        return xp.concatenate(backend.map(work, self._parts(backend, pairs.shape[2])), axis=2)


def weighted_vectors(rows: IntArray, vectors: BoolArray, weights: FloatArray) -> Form:
    """`Terms` or `Dense`, whichever is estimated to be cheaper."""
    d = len(rows)
    # `Terms` takes one multiplication for each byte of a vector.
    by_terms = len(weights) * (d // 8 + 2)
    if d > _MOST_DENSE or by_terms < 2**d / costs.BLAS_SPEEDUP + 2 ** (d / 2 + 4):
        return Terms(rows, vectors, weights)
    codes = vectors.astype(np.int64) @ (1 << np.arange(d - 1, -1, -1))
    return Dense(rows, np.bincount(codes, weights, 2**d).astype(float))


class Centred(Form):
    """Another form, applied to (m + M) / 2 and (m - M) / 2. Its weights are then the θ."""

    def __init__(self, rows: IntArray, inner: Form) -> None:
        """The inner form is bound to the places 0, 1, 2 and so on."""
        self.rows, self.inner, self.work = rows, inner, inner.work + 4 * len(rows)

    @staticmethod
    def _turned(backend: Backend, pairs: DeviceArray) -> DeviceArray:
        """The matrix of this map is symmetric, so it serves the reverse pass too."""
        return backend.xp.stack([pairs[:, 0] + pairs[:, 1], pairs[:, 0] - pairs[:, 1]], axis=1) / 2

    def value(self, backend: Backend, pairs: DeviceArray) -> DeviceArray:
        return self.inner.value(backend, self._turned(backend, pairs[backend.resident(self.rows)]))

    def cotangents(self, backend: Backend, pairs: DeviceArray) -> DeviceArray:
        turned = self._turned(backend, pairs[backend.resident(self.rows)])
        return self._turned(backend, self.inner.cotangents(backend, turned))


class Product(Form):
    """Independent groups; `members` holds the positions of each group's risks."""

    def __init__(self, groups: Sequence[Form], members: Sequence[IntArray]) -> None:
        self.groups, self.place = groups, np.argsort(np.concatenate(members))
        self.rows = np.concatenate([group.rows for group in groups])[self.place]
        self.work = sum(group.work for group in groups)
        self.steps = sum(group.steps for group in groups)

    def value(self, backend: Backend, factors: DeviceArray) -> DeviceArray:
        return reduce(mul, (group.value(backend, factors) for group in self.groups))

    def cotangents(self, backend: Backend, factors: DeviceArray) -> DeviceArray:
        values = [group.value(backend, factors) for group in self.groups]
        heads = [1.0]
        for value in values[:-1]:
            heads.append(heads[-1] * value)
        by_group, tail = [], 1.0
        for group, head, value in reversed(list(zip(self.groups, heads, values, strict=True))):
            by_group.append(group.cotangents(backend, factors) * (head * tail))
            tail = tail * value
        return backend.xp.concatenate(by_group[::-1])[backend.resident(self.place)]


class ByFunction(Form):
    """A contraction that is known only as a function from (risks, 2, F) factors to (F,) values."""

    def __init__(self, rows: IntArray, function: Callable[[ComplexArray], ComplexArray]) -> None:
        self.rows, self.function = rows, function
        self.work = costs.CUSTOM_FORM_WORK * len(rows)

    def value(self, backend: Backend, pairs: DeviceArray) -> DeviceArray:
        return backend.upload(self.function(backend.download(pairs)[self.rows]))

    def cotangents(self, backend: Backend, pairs: DeviceArray) -> DeviceArray:
        """Each is the function's value with a unit vector in place of that risk's pair."""
        pairs = backend.download(pairs)
        out = np.empty((len(self.rows), *pairs.shape[1:]), complex)
        for k, state in np.ndindex(out.shape[:2]):
            factors = pairs[self.rows]
            factors[k] = np.eye(2)[state, :, None]
            out[k, state] = self.function(factors)
        return backend.upload(out)


class Sum(Form):
    """A mixture of forms over the same risks."""

    def __init__(self, forms: Sequence[Form], weights: FloatArray) -> None:
        self.parts = [(w, form) for w, form in zip(weights.tolist(), forms, strict=True) if w]
        self.rows = forms[0].rows
        self.work = sum(form.work for _, form in self.parts)
        self.steps = sum(form.steps for _, form in self.parts)

    def value(self, backend: Backend, factors: DeviceArray) -> DeviceArray:
        return reduce(add, (w * form.value(backend, factors) for w, form in self.parts))

    def cotangents(self, backend: Backend, factors: DeviceArray) -> DeviceArray:
        return reduce(add, (w * form.cotangents(backend, factors) for w, form in self.parts))


def values_of(forms: Sequence[Form], backend: Backend, factors: DeviceArray) -> DeviceArray:
    """(forms, F), for forms over the same rows. Their chains go through one kernel together."""
    out = backend.xp.empty((len(forms), factors.shape[2]), complex)
    alike: dict[bool, dict[int, Chain]] = {}
    for i, form in enumerate(forms):
        if isinstance(form, Chain):
            alike.setdefault(form.is_exchangeable, {})[i] = form
        else:
            out[i] = form.value(backend, factors)
    for chains in alike.values():
        first, stays = chains[min(chains)], np.array([chain.stay for chain in chains.values()])
        of_chains = backend.chain_values(factors, first.runs, first.repeats, stays)
        out[backend.upload(np.array(list(chains)))] = of_chains
    return out
