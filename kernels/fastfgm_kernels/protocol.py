"""What a back end provides. Everything above it is written once, against `xp`.

Shapes: `pairs` is complex (rows, 2, F), the transforms of each distinct risk's minimum and maximum
at F frequencies. `slopes` has the same shape. A `*_tangents` method returns, for each risk, the
contraction with that risk's pair replaced by its slopes. Index and weight vectors are host arrays.
"""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, Protocol, TypeAlias, TypeVar

import numpy as np
from numpy.typing import NDArray

if TYPE_CHECKING:
    from .measures import Arguments, Measures, Placement

Array: TypeAlias = NDArray[Any]
FloatArray: TypeAlias = NDArray[np.floating[Any]]
ComplexArray: TypeAlias = NDArray[np.complexfloating[Any, Any]]
IntArray: TypeAlias = NDArray[np.signedinteger[Any]]
BoolArray: TypeAlias = NDArray[np.bool_]
DeviceArray: TypeAlias = Any
T = TypeVar("T")
R = TypeVar("R")


class Backend(Protocol):
    name: str
    xp: Any
    """The array module: NumPy or CuPy."""
    fft: Any
    """Its FFT module."""
    workers: int
    chunk_bytes: int
    """The size of one piece of work: a core's cache, or a share of device memory."""
    block_bytes: int
    """The most memory that one array of spectra may take."""

    def upload(self, array: Array) -> DeviceArray: ...

    def download(self, array: DeviceArray) -> Array: ...

    def shrink(self) -> None:
        """Free what is cached and work in smaller pieces, after memory has run out."""

    def map(self, function: Callable[[T], R], items: Sequence[T]) -> list[R]:
        """Apply `function` to each item, side by side where that helps."""

    def order_pairs(self, pmfs: DeviceArray, beyond: Array, rows: Array) -> DeviceArray:
        """Pmfs of the minimum and maximum of two copies, (len(rows), 2, width)."""

    def transforms(
        self, measures: "Measures", placement: "Placement", s: "Arguments", weighted: bool = False
    ) -> DeviceArray:
        """E[exp(-s Y)], or E[X exp(-s Y)] if `weighted`, as (len(placement.rows), ranks, F).

        X has the measure of a row and a rank, and Y is X as `placement` centres and scales it.
        """

    def chain(self, pairs: DeviceArray, rows: Array, repeats: Array, stay: float) -> DeviceArray:
        """The (2, 2, F) transfer matrix of a Markov chain over runs of identical risks."""

    def chain_tangents(
        self,
        pairs: DeviceArray,
        slopes: DeviceArray,
        rows: Array,
        stay: float,
        ends: DeviceArray | None = None,
    ) -> DeviceArray:
        """`ends` is (2, 2, F), for a stretch of a longer chain: the expected product of all before
        it, given the state of the last risk there, and of all after it, given its own last state.
        """

    def tree(self, pairs: DeviceArray, rows: Array, parent: Array, stay: Array) -> DeviceArray:
        """The contraction over a Markov tree with root 0 and parent[k] < k."""

    def tree_tangents(
        self, pairs: DeviceArray, slopes: DeviceArray, rows: Array, parent: Array, stay: Array
    ) -> DeviceArray: ...

    def products(self, pairs: DeviceArray, repeats: Array, angles: Array) -> DeviceArray:
        """prod_k ((m_k e^(-ia) + M_k e^(ia)) / 2) ** repeats_k for each angle a: (angles, F)."""

    def products_tangents(
        self,
        pairs: DeviceArray,
        slopes: DeviceArray,
        repeats: Array,
        angles: Array,
        weights: DeviceArray,
    ) -> DeviceArray:
        """Tangents, for one copy of each row, of the products summed with (angles, F) weights."""

    def counts(self, pairs: DeviceArray, rows: Array, band: Array, law: Array) -> DeviceArray:
        """The exchangeable contraction; after k risks, band[k, 0]..band[k, 1] ones are kept."""

    def counts_tangents(
        self, pairs: DeviceArray, slopes: DeviceArray, rows: Array, band: Array, law: Array
    ) -> DeviceArray: ...

    def terms(self, pairs: DeviceArray, rows: Array, bits: Array, weights: Array) -> DeviceArray:
        """A weighted sum of products; bit k % 8 of bits[k // 8, term] picks risk k's state."""

    def terms_tangents(
        self, pairs: DeviceArray, slopes: DeviceArray, rows: Array, bits: Array, weights: Array
    ) -> DeviceArray: ...

    def poisson_average(self, values: Array, first: int, right: float, means: Array) -> Array:
        """E[v(N)] for N Poisson with each mean, where v(first + i) = values[i] >= 0.

        Below `first` it is values[0], and past the end it is `right`.
        """
