"""What a back end provides. Everything above it is written once, against `xp`.

Shapes: `factors` is complex (rows, states, F), the transforms of each distinct risk in each
hidden state at F frequencies. It is called `pairs` where there must be two states: a minimum and a
maximum. A `*_cotangents` method is the reverse pass of a contraction. It returns (risks, states,
F): the derivative by each risk's own factors. Index and weight vectors are host arrays.
"""

from collections.abc import Callable, Sequence
from types import ModuleType
from typing import Any, NamedTuple, Protocol, TypeVar

import numpy as np
from numpy.typing import NDArray

from .arrays import ByteArray, ComplexArray, DeviceArray, FloatArray, IntArray
from .measures import Arguments, Measures, Placement

T = TypeVar("T")
R = TypeVar("R")

DIFFERENCES = 1, 3, 5
"""The orders of the differences that bound a transform. A higher one would be all round-off."""

LAST_MOMENT = 8
"""The order of the last moment. It is fixed, so that a compiler can unroll loops over orders."""

DEGREE = LAST_MOMENT - 2
"""The last power of s that a transform keeps, which is 6.

A sum's sixth cumulant is as a rule positive, so the series of its logarithm falls at high
frequencies, where one that ended at 4 or 8 would rise. The two powers after it give the error,
since the effect of one alone can be 0 by chance.
"""

RAW_SQUARE, LOST_MASS, COLUMNS = 0, LAST_MOMENT + 1, LAST_MOMENT + 2
"""The columns that `cumulant_columns` gives. Column n between these holds the nth coefficient.

A *coefficient* is a moment or a cumulant over the factorial of its order.
"""


class Tiling(NamedTuple):
    """How to gather the mass of a tile of cells on a few nodes, which lie symmetrically."""

    weights: FloatArray
    """(cells, nodes)"""
    folded: FloatArray
    """(2, nodes / 2, cells / 2 or a few more): the same, for mirror cells added, and subtracted."""


class Forest(NamedTuple):
    """Nodes of a Markov tree, each after its parent. Node 0 is the root, and its own parent."""

    rows: IntArray
    """Each node's row of the factors, or -1 if it is hidden and has no risk."""
    parent: IntArray
    alpha: FloatArray
    """The chance that it copies its parent's rank, or minus the chance that it reverses it.

    Otherwise it draws its own.
    """
    repeats: IntArray
    """How many identical subtrees it stands for."""


class Picks(NamedTuple):
    """Terms, each of which picks a *blend* for every risk: a weighted mean of some of its ranks."""

    rows: IntArray
    """(blends,): the row of the factors that each is of."""
    starts: IntArray
    """Blend i has the ranks and shares from starts[i] up to starts[i + 1]."""
    ranks: IntArray
    shares: FloatArray
    choices: IntArray
    """(terms, risks)"""
    weights: FloatArray
    """(terms,)"""

    def first_blends(self) -> IntArray:
        """Each risk has blends of its own, which run from its entry here up to the next."""
        return np.append(self.choices.min(axis=0), len(self.rows))


class Polynomials(NamedTuple):
    """Transforms that are polynomials of the degree `DEGREE`, with real coefficients."""

    coefficients: FloatArray
    """(rows, states, DEGREE + 1)"""
    powers: ComplexArray
    """(DEGREE + 1, F): those of the argument at each frequency."""

    @classmethod
    def at(cls, coefficients: FloatArray, t: ComplexArray) -> "Polynomials":
        return cls(coefficients, np.ascontiguousarray(np.vander(t, DEGREE + 1, True).T))

    def values(self, backend: "Backend") -> DeviceArray:
        """(rows, states, F)"""
        flat = backend.resident(self.coefficients).reshape(-1, DEGREE + 1)
        values = (flat @ backend.upload(self.powers.view(float))).view(complex)
        return values.reshape(*self.coefficients.shape[:2], self.powers.shape[1])


class Pairs(NamedTuple):
    """Some rows' transforms in two states, for a chain. Those that are polynomials come first.

    The CPU works those out as it needs them, since storing them takes longer than the chain does.
    """

    stored: DeviceArray
    """(rows, 2, F)"""
    polynomials: Polynomials = Polynomials.at(np.zeros((0, 2, DEGREE + 1)), np.zeros(0, complex))

    def take(self, rows: IntArray) -> "Pairs":
        """Those rows, which must rise. It is for pairs that are on the host."""
        coefficients, powers = self.polynomials
        first, rest = np.split(rows, [rows.searchsorted(len(coefficients))])
        return Pairs(
            self.stored[rest - len(coefficients)], Polynomials(coefficients[first], powers)
        )

    def values(self, backend: "Backend") -> DeviceArray:
        if not len(self.polynomials.coefficients):
            return self.stored
        values = self.polynomials.values(backend)
        return backend.xp.concatenate([values, self.stored]) if len(self.stored) else values


class Backend(Protocol):
    name: str
    xp: ModuleType
    """The array module: NumPy or CuPy."""
    fft: ModuleType
    """Its FFT module."""
    workers: int
    chunk_bytes: int
    """The size of one piece of work: a core's cache, or a share of device memory."""
    block_bytes: int
    """The most memory that one array of spectra may take."""

    def upload(self, array: NDArray[Any]) -> DeviceArray:
        """The array where the back end computes. On the CPU it is not copied."""

    def resident(self, array: NDArray[Any]) -> DeviceArray:
        """As `upload`, for an array that never changes and will come again. A copy may be kept."""

    def download(self, array: DeviceArray) -> NDArray[Any]:
        """The array on the host."""

    def shrink(self) -> None:
        """Free what is cached and work in smaller pieces, after memory has run out."""

    def map(self, function: Callable[[T], R], items: Sequence[T]) -> list[R]:
        """Apply `function` to each item, side by side where that helps."""

    def rank_pmfs(
        self, pmfs: DeviceArray, beyond: FloatArray, rows: IntArray, order: int = 2
    ) -> DeviceArray:
        """(len(rows), order, width): pmfs of the ranks among that many copies (Section 6)."""

    def on_nodes(
        self, pmfs: DeviceArray, beyond: FloatArray, rows: IntArray, tiling: Tiling
    ) -> tuple[DeviceArray, FloatArray]:
        """Two `rank_pmfs` as (len(rows), 2, tiles × nodes) masses on nodes, and their heights.

        A row's height is half the summed differences of a pmf, for the rank that has more.
        """

    def summed_differences(self, masses: DeviceArray) -> DeviceArray:
        """(n, ranks, 3): Σ|differences| of each order in DIFFERENCES, for pmfs between zeros."""

    def transforms(
        self, measures: Measures, placement: Placement, s: Arguments, weighted: bool = False
    ) -> DeviceArray:
        """E[exp(-s Y)], or E[X exp(-s Y)] if `weighted`, as (len(placement.rows), ranks, F).

        X has the measure of a row and a rank, and Y is X as `placement` centres and scales it.
        """

    def chain(self, pairs: Pairs, rows: IntArray, repeats: IntArray, stay: float) -> DeviceArray:
        """The (2, 2, F) transfer matrix of a Markov chain over runs of identical risks.

        `stay` is the probability that a risk has the rank of the one before it.
        """

    def chain_tangents(
        self,
        pairs: Pairs,
        others: Pairs,
        rows: IntArray,
        stay: float,
        ends: ComplexArray,
        weights: ComplexArray,
    ) -> ComplexArray:
        """(Q, risks), on the host: the chain with each risk's pair in turn replaced by `others`.

        That is summed over the frequencies with (Q, F) weights. See `chain_cotangents` for `ends`.
        Any polynomials of the two must have the same argument.
        """

    def chain_values(
        self, pairs: DeviceArray, rows: IntArray, repeats: IntArray, stays: FloatArray
    ) -> DeviceArray:
        """(len(stays), F): the contraction of a whole chain, for each `stay`."""

    def chain_cotangents(
        self,
        pairs: DeviceArray,
        rows: IntArray,
        stay: float,
        ends: DeviceArray | None = None,
    ) -> DeviceArray:
        """`ends` is (2, 2, F), for a stretch of a longer chain: the expected product of all before
        it, given the state of the last risk there, and of all after it, given its own last state.
        """

    def tree(self, factors: DeviceArray, forest: Forest) -> DeviceArray:
        """The contraction over a Markov tree."""

    def tree_cotangents(self, factors: DeviceArray, forest: Forest) -> DeviceArray:
        """(nodes, states, F), for one copy of each node."""

    def picked(self, factors: DeviceArray, picks: Picks) -> DeviceArray:
        """The weighted sum of the terms' products."""

    def picked_cotangents(self, factors: DeviceArray, picks: Picks) -> DeviceArray: ...

    def at_points(
        self, factors: DeviceArray, places: FloatArray, weights: FloatArray
    ) -> DeviceArray:
        """The weighted sum over points of the product of the risks' quadratic B-splines.

        The splines' coefficients are the factors. `places` is (points, risks), counted in states,
        and keeps half a state from each end.
        """

    def at_points_cotangents(
        self, factors: DeviceArray, places: FloatArray, weights: FloatArray
    ) -> DeviceArray: ...

    def products(self, pairs: DeviceArray, repeats: IntArray, angles: FloatArray) -> DeviceArray:
        """prod_k ((m_k e^(-ia) + M_k e^(ia)) / 2) ** repeats_k for each angle a: (angles, F)."""

    def products_cotangents(
        self,
        pairs: DeviceArray,
        repeats: IntArray,
        angles: FloatArray,
        weights: DeviceArray,
    ) -> DeviceArray:
        """For one copy of each row, those of the products summed with (angles, F) weights."""

    def counts(
        self, pairs: DeviceArray, rows: IntArray, band: IntArray, law: FloatArray
    ) -> DeviceArray:
        """The exchangeable contraction; after k risks, band[k, 0]..band[k, 1] ones are kept."""

    def counts_cotangents(
        self,
        pairs: DeviceArray,
        rows: IntArray,
        band: IntArray,
        law: FloatArray,
    ) -> DeviceArray: ...

    def terms(
        self, pairs: DeviceArray, rows: IntArray, bits: ByteArray, weights: FloatArray
    ) -> DeviceArray:
        """A weighted sum of products; bit k % 8 of bits[k // 8, term] picks risk k's state."""

    def terms_cotangents(
        self,
        pairs: DeviceArray,
        rows: IntArray,
        bits: ByteArray,
        weights: FloatArray,
    ) -> DeviceArray: ...

    def along(
        self, cotangents: DeviceArray, directions: DeviceArray, rows: IntArray
    ) -> DeviceArray:
        """(risks, F): the sum over the states of cotangents[k] × directions[rows[k]]."""

    def lognormal_quantiles(
        self, mus: FloatArray, sigmas: FloatArray, scores: FloatArray
    ) -> DeviceArray:
        """(scores, laws): exp(mu + sigma × score)."""

    def normal_tails(
        self, scores: FloatArray, slopes: FloatArray, scales: FloatArray, nodes: FloatArray
    ) -> DeviceArray:
        """(scales, nodes, n): P(N + slope × node > scale × score), for N standard normal."""

    def moment_coefficients(self, offsets: DeviceArray, masses: DeviceArray) -> DeviceArray:
        """(COLUMNS, states, rows): Σ mass × offset ** n / n!, for n from 0 to LAST_MOMENT.

        `offsets` is (points, rows). `masses` is (states, points, rows), or has one row for them
        all. The last column is not filled.
        """

    def cumulant_columns(
        self, columns: DeviceArray, above_lows: FloatArray, sizes: FloatArray
    ) -> None:
        """Turn what `moment_coefficients` gave into the coefficients of the cumulants.

        RAW_SQUARE gets the mean square about a point that lies `above_lows` under the moments'
        centre. LOST_MASS gets how far the mass is from 1, times the row's size.
        """

    def exponentials(
        self, coefficients: FloatArray, t: ComplexArray, ceilings: FloatArray, floors: FloatArray
    ) -> DeviceArray:
        """(laws, len(t)): exp(Σ coefficients[n - 1] t ** n), for n from 1.

        `coefficients` is (orders, laws). The real part of a law's exponent is held down to its
        ceiling, and a value whose exponent is under its floor is left as 0.
        """

    def two_valued_products(
        self, starts: DeviceArray, chances: DeviceArray, values: ComplexArray, floors: FloatArray
    ) -> DeviceArray:
        """(nodes, F): `starts` times ∏ ((1 - chance) × low + chance × high), over some risks.

        `chances` is (nodes, risks), and `values` is (risks, 2, F), with the lows first. A product
        that falls to its node's floor on the way may be left as 0.
        """

    def upper_parts(
        self, terms: DeviceArray, chances: DeviceArray, values: ComplexArray
    ) -> DeviceArray:
        """(risks, F): the sum over the nodes of term × chance × high, over the risk's own factor.

        That factor must be one of those that the (nodes, F) term is a product of. The division then
        loses no digits, however near 0 it is. A factor of exactly 0 gives nothing.
        """

    def poisson_average(
        self, values: FloatArray, first: int, right: float, means: FloatArray
    ) -> FloatArray:
        """E[v(N)] for N Poisson with each mean, where v(first + i) = values[i] >= 0.

        Below `first` it is values[0], and past the end it is `right`.
        """
