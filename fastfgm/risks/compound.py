"""Random sums of claims.

A compound risk is itself a sum, so this one family calls on the methods for its own cdf.
"""

import math
from collections.abc import Callable, Hashable, Sequence
from functools import cached_property
from typing import Any, Self

import numpy as np
from fastfgm_kernels.protocol import Array
from fastfgm_kernels.threads import slices
from scipy import special

from ..copulas.markov import Independence
from ..methods.book import Book
from ..methods.choose import solve
from ..methods.law import Law
from ..settings import Settings
from .base import Request, Risk
from .claim import Claim
from .compounding import compound_pmf
from .convert import as_risk
from .counts import Binomial, Count, Listed, as_count, stack_counts
from .discrete import Discrete, Points
from .discretize import Layout, lattice_ends, lattice_moments
from .moments import shift_moments, to_cumulants, to_moments
from .tabulated import tabulated_orders


class Compound(Risk):
    """The total of N independent claims, where N has the distribution `frequency`.

    `frequency` is any distribution on 0, 1, 2, ...: `scipy.stats.poisson`, `nbinom`, `binom` and
    `bernoulli` have closed forms. On a lattice, `severity` is discretized and then compounded.
    """

    _fields = ("_count", "severity")
    _continuous, _composite = False, True
    _count: Count
    severity: Risk

    def __init__(self, frequency: Any, severity: Any) -> None:
        own = as_risk(severity)
        self._hold(as_count(frequency), own)

    def _hold(self, count: Count, severity: Risk) -> Self:
        self.__dict__.update(
            _count=count, severity=severity, _discrete=severity._discrete, _size=severity._size
        )
        return self

    def __repr__(self) -> str:
        return f"Compound({self._count!r}, {self.severity!r})"

    def _kind(self) -> Hashable:
        inner = self.severity._kind()
        alone = isinstance(inner, int) or self.severity._tabular or isinstance(self._count, Listed)
        return id(self) if alone else (Compound, type(self._count), inner)

    @classmethod
    def _stack(cls, risks: Sequence[Self]) -> Risk:
        if len(risks) == 1:
            return risks[0]
        severities = risks[0].severity._stack([risk.severity for risk in risks])
        return object.__new__(cls)._hold(stack_counts([risk._count for risk in risks]), severities)

    def _take(self, rows: Array) -> Self:
        if self._size == 1:
            return self
        return object.__new__(type(self))._hold(self._count.take(rows), self.severity._take(rows))

    def _row(self, row: int) -> Self:
        if self._size == 1:
            return self
        return object.__new__(type(self))._hold(self._count.row(row), self.severity._row(row))

    def _same(self, other: Risk) -> bool:
        if not isinstance(other, Compound) or self._size != other._size:
            return False
        return self._count.same(other._count) and self.severity._same(other.severity)

    def _with_compounds(self, replace: Callable[[Any], Risk]) -> Risk:
        return replace(self)

    def _resolved(self) -> Risk:
        count = self._count
        if not count.ends()[1] or (self._discrete and not np.max(self.severity._support()[1])):
            return Discrete([1.0])
        if isinstance(count, Binomial) and count.n == 1:
            return self.severity if count.p == 1 else Claim(self.severity, count.p)
        return self

    @cached_property
    def _law(self) -> Law:
        return solve(Book.of([self._resolved()]), Independence(1), Settings.resolve(), rtol=1e-7)

    def _curve(self, kind: str, x: Array) -> Array:
        low = self._support()[0]
        least, _, chance = self._count.ends()
        held = float(self.severity._cdf(np.atleast_2d(self.severity._support()[0]))[0, 0])
        atom = chance * held**least
        if held and not np.max(self.severity._support()[0]):
            atom = math.exp(self._count.cumulant(np.array(math.log(held))))
        out = np.where(x < low, 0.0, atom) if kind == "below" else np.where(x < low, 1.0, 1 - atom)
        if (x > low).any():
            out[x > low] = self._law.checked(kind, x[x > low])
        return out

    def _cdf(self, x: Array) -> Array:
        return self._curve("below", x)

    def _sf(self, x: Array) -> Array:
        return self._curve("above", x)

    def _ppf(self, q: Array) -> Array:
        return self._law.checked_quantile(q.ravel(), False).reshape(q.shape)

    def _isf(self, q: Array) -> Array:
        return self._law.checked_quantile(q.ravel(), True).reshape(q.shape)

    def _scaled_ends(self, low: Any, high: Any) -> tuple[Any, Any]:
        least, most = self._count.support()
        ends = least * low, np.where((most > 0) & (high > 0), most, 0) * np.where(most > 0, high, 0)
        return ends if self._size > 1 else (float(np.max(ends[0])), float(np.max(ends[1])))

    def _support(self) -> tuple[Any, Any]:
        return self._scaled_ends(*self.severity._support())

    def _extent(self, floor: float) -> tuple[Any, Any]:
        return self._support()

    def _tail_index(self) -> Any:
        return self.severity._tail_index() if np.max(self._count.support()[1]) else math.inf

    @cached_property
    def _claim_mean(self) -> Any:
        return self.severity._mean() if self._size > 1 else self.severity.mean()

    def _rough(self, q: Any) -> Any:
        """A normal sum of the claims short of a large one, and then the largest claim."""
        claims, spread = self._count.mean_and_variance()
        largest = self.severity._rough(np.minimum(q / claims, np.maximum(q, 0.5)))
        large = self.severity._rough(0.02 / np.maximum(claims, 1))
        mean = np.minimum(self._rough_claim_mean(), np.where(large > 0, large, math.inf))
        if np.min(index := self.severity._tail_index()) <= 1:  # the largest few claims are the sum
            many = np.maximum(claims, 1)
            typical = self.severity._rough(0.5 / many) * (1 + np.log(many)) / many
            mean = np.where((index <= 1) & (typical > 0), typical, mean)
        variance = claims * mean * np.maximum(large - mean, 0) / 4 + spread * mean**2
        excess = -special.ndtri(q) * np.sqrt(variance) + np.maximum(largest - mean, 0)
        return np.minimum(np.maximum(claims * mean + excess, largest), self._support()[1])

    def _rough_claim_mean(self) -> Any:
        """From four quantiles, where the true mean would cost a table or many integrals."""
        if self.severity._has_quick_mean() or (self._size == 1 and not self.severity._composite):
            return self._claim_mean
        slabs = (0.5, 0.75), (0.35, 0.3), (0.13, 0.065), (0.02, 0.007)  # each one's mass and tail
        return sum(mass * self.severity._rough(tail) for mass, tail in slabs)

    def _has_quick_mean(self) -> bool:
        return not self.severity._composite and self.severity._has_quick_mean()

    def _detail(self) -> float:
        return float(np.max(self.severity._rough(0.3))) or self.severity.mean()

    def _pieces(self) -> Any:
        return self._count.mean_and_variance()[0] * self.severity._pieces()

    def _keeps_mean(self) -> bool:
        return self.severity._keeps_mean()

    def _lattice(self) -> float | None:
        return self.severity._lattice()

    def _mean(self) -> Any:
        claims = self._count.mean_and_variance()[0]
        return claims * self._claim_mean if np.max(claims) else 0.0

    def _compounded(self, claim: Array) -> Array:
        """Cumulants of the sum from those of a claim, by composing their power series."""
        m = len(claim) - 1
        factorials = special.factorial(np.arange(m + 1))
        series, total = claim / factorials, np.zeros(m + 1)
        for term in (self._count.cumulants(m) / factorials)[:0:-1]:
            total[0] += term
            total = np.convolve(total, series)[: m + 1]
        return np.asarray(np.multiply(total, factorials))

    def _claim_cumulants(self, m: int) -> Array:
        claim = to_cumulants(self.severity._central(m))
        claim[1] = self.severity.mean()
        return claim

    def _central(self, m: int) -> Array:
        finite = int(min(m, np.ceil(np.max(self._tail_index())) - 1))
        out = np.full(m + 1, math.inf)
        cumulants = self._compounded(self._claim_cumulants(finite))
        cumulants[1] = 0.0
        out[: finite + 1] = to_moments(cumulants)
        return out

    def _orders(self, m: int) -> Array:
        lower = tabulated_orders(self, m)[1][:, 0]
        return np.stack([lower, 2 * self._central(m) - lower], axis=1)

    def _draw(self, n: int, rng: np.random.Generator) -> Array:
        counts, out = self._count.draw(n, rng), np.zeros((1, n))
        for part in slices(n, 2_000_000 // max(counts.max(initial=0), 1)):
            owner = np.repeat(np.arange(part.stop - part.start), counts[part])
            claims = self.severity._draw(len(owner), rng)[0]
            out[0, part] = np.bincount(owner, claims, part.stop - part.start)
        return out

    def _approximant(self, request: Request) -> Risk:
        span, method, floor = request.span, request.method, request.floor
        top = math.ceil(request.high / span) + 1
        rare = floor / max(self._count.cumulants(1)[1], 1)
        severity = self.severity._approximant(request._replace(floor=rare, moments=0))
        layout = Layout(severity, span, method, rare)
        width = max(min(layout.width[0], top + 1 - layout.start[0]), 1)
        request.reserve(200 * width, "a compound risk's severity")
        claim = layout.piece(np.zeros(1, int), int(width))
        first, pmf, noise = compound_pmf(
            self._count, claim.masses[0], int(claim.start[0]), top, floor, request.reserve
        )
        kept = np.log1p(-np.minimum(claim.beyond[0], 1 - 1e-16))
        pmf, rest = np.split(pmf, [max(top + 1 - first, 0)])
        cells, beyond = first + np.arange(len(pmf), dtype=float), 1 - pmf.sum()
        if beyond < 0.5:  # a small remainder is added up, since 1 less the rest would be noise
            beyond = rest.sum() - math.expm1(self._count.cumulant(kept))
            pmf = pmf * ((1 - beyond) / pmf.sum())
        far, masses = np.array([top + 1.0]), np.array([beyond])
        if request.moments and self._tail_index() > 1:
            far, masses = self._matching_tail(request, cells, pmf, top)
        low, high = lattice_ends(self.severity, span, method)
        return Points(
            np.append(cells, far) * span,
            np.append(pmf, masses),
            _ends=self._scaled_ends(low * span, high * span),
            _step=span,
            _noise=noise,
        )

    def _matching_tail(self, request: Request, cells: Array, pmf: Array, top: int) -> list[Array]:
        """Cells above `top`, with signed masses that make up the moments that `pmf` lacks."""
        m = int(min(request.moments, np.ceil(np.max(self._tail_index())) - 1))
        claim = self._claim_cumulants(m) / request.span ** np.arange(m + 1)
        claim[1:3] = lattice_moments(self.severity, request.span, request.method, m > 1)[
            : min(m, 2), 0
        ]
        cumulants = self._compounded(claim)
        mean, unit = cumulants[1], top + 1.0
        cumulants[1] = 0.0
        powers = np.arange(m + 1)
        listed = np.array([pmf @ ((cells - mean) / unit) ** j for j in powers])
        lacking = shift_moments(to_moments(cumulants) / unit**powers - listed, mean / unit)
        far = 2.0**powers
        return [far * unit, np.linalg.solve(far ** powers[:, None], lacking)]
