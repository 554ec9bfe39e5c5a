"""The FGM copula in its natural parameters θ."""

from collections.abc import Mapping
from dataclasses import dataclass
from itertools import combinations
from typing import TypeAlias

import numpy as np
from fastfgm_kernels.arrays import BoolArray, FloatArray, IntArray
from fastfgm_kernels.forms import Centred, Chain, Dense, Form, Product, weighted_vectors
from fastfgm_kernels.lazy import cached_property
from numpy.typing import ArrayLike

from .. import checks
from ..errors import InputError
from .base import BuiltInCopula
from .rank_law import RankLaw
from .vectors import bits, walsh

Terms: TypeAlias = dict[tuple[int, ...], float]
"""θ for each sorted subset at which it is not 0."""

_MOST_CHECKED = 24  # linked risks whose sign patterns can all be listed, in 128 MiB
_ALWAYS_TABULATED, _MOST_TABULATED = 8, 16  # risks in the terms; the second where digits matter
_MOST_FLAT = 62  # risks for which the length of a flat theta is a 64-bit number
_SLACK = 1e-12  # by which round-off may put the density under 0
_ZERO_DENSITY = 1e-15  # a density under this is round-off, and its vector never occurs
_MOST_SHOWN = 40  # risks in the sign pattern of an error
_MOST_REJECTED = 2  # draws for each that is kept, from which a table is quicker


def _read(d: int, theta: Mapping[tuple[int, ...], float] | ArrayLike) -> Terms:
    if isinstance(theta, Mapping):
        subsets, values = [checks.subset(subset, d) for subset in theta], list(theta.values())
        if len(set(subsets)) < len(subsets):
            raise InputError("theta gives one subset twice, in different orders")
        if any(len(subset) < 2 for subset in subsets):
            raise InputError("each subset in theta needs two or more risks")
    else:
        flat = np.atleast_1d(checks.numbers(theta, "theta"))
        if d > _MOST_FLAT or flat.shape != (2**d - d - 1,):
            due = 2**d - d - 1 if d <= _MOST_FLAT else f"2^{d} - {d + 1}"
            raise InputError(
                f"a flat theta for d = {d} has {due} values, not shape {flat.shape}; "
                "for a few terms give a dict such as {(0, 1): 0.5}"
            )
        subsets = [s for size in range(2, d + 1) for s in combinations(range(d), size)]
        values = flat.tolist()
    pairs = zip(subsets, values, strict=True)
    return {s: value for s, given in pairs if (value := checks.number(given, f"θ of {s}", -1, 1))}


def _linked(terms: Terms) -> list[list[int]]:
    """Groups of risks that share no term with one another."""
    group: dict[int, set[int]] = {}
    for subset in terms:
        joined = max((group.setdefault(k, {k}) for k in subset), key=len)
        for k in subset:
            if group[k] is not joined:
                joined |= group[k]
                group.update(dict.fromkeys(group[k], joined))
    return [sorted(members) for members in {id(g): g for g in group.values()}.values()]


def _sums(terms: Terms, members: list[int]) -> FloatArray:
    """Σ θ_A ∏ (1 - 2 I_k), over the terms within `members`, at each of their sign patterns."""
    code = {k: 1 << i for i, k in enumerate(reversed(members))}
    thetas = np.zeros(2 ** len(members))
    for subset, value in terms.items():
        if subset[0] in code:
            thetas[sum(code[k] for k in subset)] = value
    return walsh(thetas)


def _check(terms: Terms) -> None:
    """No sign pattern may have a negative density. Unlinked groups add their least values."""
    if sum(map(abs, terms.values())) <= 1 + _SLACK:
        return
    least, unknown = 1.0, 0.0
    pattern: dict[int, bool] = {}
    for members in _linked(terms):
        if len(members) > _MOST_CHECKED:
            inside = set(members)
            unknown += sum(abs(value) for subset, value in terms.items() if subset[0] in inside)
            continue
        sums = _sums(terms, members)
        least += sums.min()
        pattern.update(zip(members, bits(np.array([sums.argmin()]), len(members))[0], strict=True))
    if least < -_SLACK:
        shown = sorted(pattern)[:_MOST_SHOWN]
        signs = ", ".join("-" if pattern[k] else "+" for k in shown)
        raise InputError(
            f"theta is outside the valid set: 1 + Σ θ_A ∏ ε_k is {least:.6g} for the sign "
            f"pattern ε = ({signs}) of risks {tuple(shown)}; "
            f"scaling theta by {1 / (1 - least + unknown):.6g} or less makes it valid"
        )
    if least - unknown < -_SLACK:
        raise InputError(
            f"cannot tell whether theta is valid: Σ|θ| is above 1, and its terms link more than "
            f"{_MOST_CHECKED} risks, too many to check every sign pattern; scale it to Σ|θ| ≤ 1, "
            "or use Tree, Blocks, Exchangeable or Atoms, which are valid by construction"
        )


@dataclass(frozen=True, eq=False)
class NaturalLaw(RankLaw):
    """P(I = i) is 2 ** -d times the density 1 + Σ θ_A ∏ (1 - 2 i_k)."""

    terms: Terms

    @cached_property
    def _named(self) -> list[int]:
        """The risks that are in some term. The others are independent."""
        return sorted({k for subset in self.terms for k in subset})

    def _table(self) -> FloatArray:
        density = 1 + _sums(self.terms, self._named)
        return np.where(density > _ZERO_DENSITY, density, 0) / len(density)

    def form(self, rows: IntArray, exact: bool) -> Form:
        if not self.terms:
            return Chain(rows, 0)
        named, count = np.array(self._named), len(self._named)
        form: Form
        if count <= _ALWAYS_TABULATED or (exact and count <= _MOST_TABULATED):
            form = Dense(rows[named], self._table())  # its weights are positive, so none cancel
        else:
            place = {k: i for i, k in enumerate(self._named)}
            vectors = np.zeros((len(self.terms) + 1, count), bool)
            for vector, subset in zip(vectors[1:], self.terms, strict=True):
                vector[[place[k] for k in subset]] = True
            weights = np.array([1.0, *self.terms.values()])
            form = Centred(rows[named], weighted_vectors(np.arange(count), vectors, weights))
        rest = np.delete(np.arange(self.d), named)
        return Product([form, Chain(rows[rest], 0)], [named, rest]) if len(rest) else form

    def theta(self, subset: IntArray) -> float:
        return self.terms.get(tuple(subset.tolist()), 0.0)

    def pair_thetas(self) -> FloatArray:
        matrix = np.zeros((self.d, self.d))
        for subset, value in self.terms.items():
            if len(subset) == 2:
                matrix[subset] = matrix[subset[::-1]] = value
        return matrix

    def draw(self, n: int, rng: np.random.Generator) -> BoolArray:
        out = rng.random((n, self.d)) < 0.5
        ceiling = 1 + sum(map(abs, self.terms.values()))
        if ceiling > _MOST_REJECTED and len(self._named) <= _MOST_CHECKED:
            table = self._table()
            codes = rng.choice(len(table), n, p=table / table.sum())
            out[:, self._named] = bits(codes, len(self._named))
            return out
        pending = np.arange(n)
        while len(pending):  # rejection from fair coins
            density = np.ones(len(pending))
            for subset, value in self.terms.items():
                density += value * (1 - 2 * (out[pending[:, None], subset].sum(axis=1) % 2))
            pending = pending[rng.random(len(pending)) * ceiling >= density]
            out[pending] = rng.random((len(pending), self.d)) < 0.5
        return out


class Natural(BuiltInCopula):
    """C(u) = ∏ u_k (1 + Σ θ_A ∏ (1 - u_k) over k in A).

    `theta` is a dict such as {(0, 1): 0.5, (0, 1, 2): 0.1}, where other subsets have θ = 0, or all
    2^d - d - 1 values ordered as in R's `fgmCopula`: by subset size, then lexicographically.

    Examples:
        >>> fgm.Natural(3, {(0, 1): 0.6, (0, 1, 2): 0.3}).spearman()[0].round(3)
        array([1. , 0.2, 0. ])
    """

    def __init__(self, d: int, theta: Mapping[tuple[int, ...], float] | ArrayLike) -> None:
        d = checks.whole(d, "d")
        _check(terms := _read(d, theta))
        super().__init__(NaturalLaw(d, terms))
