"""Laplace transforms of points and panels (see `measures`), for the CPU.

Each term, a mass w at a distance y from its row's centre, takes the cheapest of three routes:

- a *near* term has |s y| small for every s. It only adds to its row's moments, and one power series
  gives all such terms together. In a large book nearly every term goes this way;
- a *far* term gets exp(-s y) from its value at an earlier s, by one multiplication;
- a panel under a fast wave is integrated by parts.

Real and imaginary parts lie in separate rows throughout, so that the loops vectorize.
"""

import math
from typing import NamedTuple

import numpy as np

from ..arrays import ComplexArray, FloatArray, IntArray
from ..measures import BY_PARTS_FROM, END_DERIVATIVES, GAUSS_NODES, NODES, TO_LEGENDRE, Measures
from .jit import allocation_free_kernel, inner_kernel, reducing_kernel, strict_inner_kernel
from .series import fill_wave

# The power series serves |s y| up to this, where its terms cancel by a factor of e³ at most.
_NEAR = 3.0
ORDERS = 32  # The first term left out is 3 ** 32 / 32!, or 7e-21.
_SPENT = 1e-17  # A moment under this part of the first ends the series.
_BATCH = 256  # So many terms are sorted into near and far at once.
_LANES = 8  # Loops over terms run to a multiple of this, so that they have no scalar remainder.


class Waves(NamedTuple):
    """The values of s for one call, at most `series.CHUNK`, and tables of them."""

    s: ComplexArray
    step: complex
    doubling: bool
    sizes: FloatArray
    """|s|, which grows."""
    inverses: FloatArray
    """(2, F): 1 / s."""
    negligible: float
    """A far term may be left out if it never grows past this."""


class Scratch(NamedTuple):
    """What is gathered for the row in hand."""

    places: FloatArray
    """(_BATCH,): each term's y."""
    masses: FloatArray
    """(ranks, _BATCH)"""
    limits: FloatArray
    """(_BATCH,): at how many of the values of s each term is a point."""
    work: FloatArray
    """(2, _BATCH)"""
    wave: FloatArray
    """(2, F)"""
    ends: FloatArray
    """(ranks + 1, 2, NODES)"""
    moments: FloatArray
    """(ranks, ORDERS), of the near terms."""
    far_masses: FloatArray
    """(ranks,)"""
    sums: FloatArray
    """(ranks, 2, F), of the far terms and the panels."""


def waves_for(s: ComplexArray, step: complex | None, negligible: float) -> Waves:
    sizes = np.abs(s)
    inverses = np.stack([s.real, -s.imag]) / sizes / sizes
    return Waves(s, complex(step or 0), step is None, sizes, inverses, negligible)


def power_series(moments: FloatArray, orders: int, waves: Waves) -> ComplexArray:
    """The near terms less their mass, for all rows by one product with moments 1 to `orders`."""
    powers = np.cumprod(-waves.s / waves.sizes[-1] / np.arange(1, orders + 1)[:, None], axis=0)
    flat = moments.reshape(-1, ORDERS)[:, 1 : orders + 1]
    series: ComplexArray = (flat @ powers.view(float)).view(complex)
    return series.reshape(*moments.shape[:2], -1)


def scratch_for(ranks: int, count: int) -> Scratch:
    return Scratch(
        places=np.empty(_BATCH),
        masses=np.empty((ranks, _BATCH)),
        limits=np.empty(_BATCH),
        work=np.empty((2, _BATCH)),
        wave=np.empty((2, count)),
        ends=np.empty((ranks + 1, 2, NODES)),
        moments=np.empty((ranks, ORDERS)),
        far_masses=np.empty(ranks),
        sums=np.empty((ranks, 2, count)),
    )


@inner_kernel
def _add_scaled(total: FloatArray, weight: float, terms: FloatArray, count: int) -> None:
    for part in range(2):
        for j in range(count):
            total[part, j] += weight * terms[part, j]


@inner_kernel
def _has_mass(masses: FloatArray, count: int) -> bool:
    size = 0.0
    for i in range(count):
        size += abs(masses[i])
    return size != 0


@inner_kernel
def _take_near(waves: Waves, scratch: Scratch, count: int) -> None:
    """Add the near terms' moments, in units of 1 / the last |s|, for as long as they matter."""
    places, terms, fastest = scratch.work[0], scratch.work[1], waves.sizes[-1]
    padded = -(-count // _LANES) * _LANES
    for r in range(len(scratch.masses)):
        for i in range(padded):
            u = scratch.places[i] * fastest
            near = (i < count) & (abs(u) <= _NEAR) & (scratch.limits[i] == len(waves.s))
            places[i], terms[i] = u if near else 0.0, scratch.masses[r, i] if near else 0.0
        least, factorial = 0.0, 1.0
        for k in range(0, ORDERS, 4):
            first = second = third = fourth = size = 0.0
            for i in range(padded):
                u, term = places[i], terms[i]
                first += term
                second += term * u
                third += term * (u * u)
                fourth += term * u * (u * u)
                terms[i] = term * ((u * u) * (u * u))
                size += abs(terms[i])
            scratch.moments[r, k] += first
            scratch.moments[r, k + 1] += second
            scratch.moments[r, k + 2] += third
            scratch.moments[r, k + 3] += fourth
            least = least if k else _SPENT * math.sqrt(abs(first * third))
            factorial *= (k + 1) * (k + 2) * (k + 3) * (k + 4)
            if size <= least * factorial:
                break


@strict_inner_kernel
def _keep_far(waves: Waves, scratch: Scratch, count: int) -> int:
    """Move the far terms that matter to the front of the batch, and say how many they are."""
    places, masses, limits = scratch.places, scratch.masses, scratch.limits
    first, last, kept = waves.s[0].real, waves.s[-1].real, 0
    for i in range(count):
        y, heaviest = places[i], 0.0
        if abs(y * waves.sizes[-1]) <= _NEAR and limits[i] == len(waves.s):
            continue
        for r in range(len(masses)):
            scratch.far_masses[r] += masses[r, i]
            masses[r, kept], heaviest = masses[r, i], max(heaviest, abs(masses[r, i]))
        # exp(g) ≤ (1 - g / 64) ** -64, which spares an exponential.
        growth = max(-y * first, -y * last)
        shrunk = heaviest / (1 - growth / 64) ** 64 if growth < 0 else math.inf
        if limits[i] and heaviest and shrunk >= waves.negligible:
            places[kept], limits[kept] = y, limits[i]
            kept += 1
    return kept


@inner_kernel
def _take_far(waves: Waves, scratch: Scratch, count: int) -> None:
    for i in range(count):
        y, limit, wave = scratch.places[i], int(scratch.limits[i]), scratch.wave
        fill_wave(-waves.s[0] * y, -waves.step * y, waves.doubling, limit, wave[0], wave[1])
        for r in range(len(scratch.masses)):
            if scratch.masses[r, i]:  # Among many states, a term has mass in only a few.
                _add_scaled(scratch.sums[r], scratch.masses[r, i], wave, limit)


@strict_inner_kernel
def _add_end(
    derivatives: FloatArray,
    inverse_radius: float,
    inverses: FloatArray,
    wave: FloatArray,
    sums: FloatArray,
    first: int,
    count: int,
) -> None:
    """Add wave × Σ_k derivatives[k] u ** (k + 1), for u = 1 / (s × radius), from s[first] on.

    The coefficients are real, so Horner's rule can run on u's real quadratic.
    """
    inverse_re, inverse_im = inverses[0, first:], inverses[1, first:]
    wave_re, wave_im, sum_re, sum_im = wave[0], wave[1], sums[0, first:], sums[1, first:]
    d0, d1, d2, d3, d4, d5, d6, d7 = derivatives[:8]
    d8, d9, d10, d11, d12, d13, d14, d15 = derivatives[8:]
    for j in range(count - first):
        x, y = inverse_re[j] * inverse_radius, inverse_im[j] * inverse_radius
        trace, norm = 2 * x, x * x + y * y
        a, b = d15, d14
        a, b = b + trace * a, d13 - norm * a
        a, b = b + trace * a, d12 - norm * a
        a, b = b + trace * a, d11 - norm * a
        a, b = b + trace * a, d10 - norm * a
        a, b = b + trace * a, d9 - norm * a
        a, b = b + trace * a, d8 - norm * a
        a, b = b + trace * a, d7 - norm * a
        a, b = b + trace * a, d6 - norm * a
        a, b = b + trace * a, d5 - norm * a
        a, b = b + trace * a, d4 - norm * a
        a, b = b + trace * a, d3 - norm * a
        a, b = b + trace * a, d2 - norm * a
        a, b = b + trace * a, d1 - norm * a
        a, b = b + trace * a, d0 - norm * a
        a, b = b + trace * a, -norm * a
        value_re, value_im = a * x + b, a * y
        sum_re[j] += value_re * wave_re[j] - value_im * wave_im[j]
        sum_im[j] += value_re * wave_im[j] + value_im * wave_re[j]


@inner_kernel
def _end_derivatives(masses: FloatArray, coefficients: FloatArray, out: FloatArray) -> None:
    """The density's derivatives at its left end, in out[0], and minus those at its right end.

    Going by way of the Legendre coefficients keeps the masses' round-off from being magnified.
    """
    for n in range(NODES):
        total = 0.0
        for i in range(NODES):
            total += TO_LEGENDRE[n, i] * masses[i]
        coefficients[n] = total
    for k in range(NODES):
        even = odd = 0.0
        for n in range(k, NODES, 2):
            even += END_DERIVATIVES[k, n] * coefficients[n]
        for n in range(k + 1, NODES, 2):
            odd += END_DERIVATIVES[k, n] * coefficients[n]
        out[0, k], out[1, k] = even - odd, -(even + odd)


@strict_inner_kernel
def _take_by_parts(waves: Waves, scratch: Scratch, at: int, middle: float, radius: float) -> int:
    """For the panel whose masses start at `at`. Returns how many values of s are too slow."""
    count, ranks = len(waves.s), len(scratch.masses)
    if waves.sizes[-1] * radius <= BY_PARTS_FROM:
        return count
    # This is a bisection, written out since Numba is slow to compile `searchsorted`.
    slow, fast = 0, count - 1
    while slow < fast:
        halfway = (slow + fast) // 2
        if waves.sizes[halfway] * radius < BY_PARTS_FROM:
            slow = halfway + 1
        else:
            fast = halfway
    damping = min(waves.s[0].real, waves.s[-1].real)
    if (
        min(damping, middle - radius) > 0
        and math.exp(-damping * (middle - radius)) < waves.negligible
    ):
        return slow
    for r in range(ranks):
        if _has_mass(scratch.masses[r, at:], NODES):
            _end_derivatives(scratch.masses[r, at:], scratch.ends[ranks, 0], scratch.ends[r])
    for end in range(2):
        y, wave = middle + (2 * end - 1) * radius, scratch.wave
        fill_wave(
            -waves.s[slow] * y, -waves.step * y, waves.doubling, count - slow, wave[0], wave[1]
        )
        for r in range(ranks):
            if _has_mass(scratch.masses[r, at:], NODES):
                derivatives, sums = scratch.ends[r, end], scratch.sums[r]
                _add_end(derivatives, 1 / radius, waves.inverses, wave, sums, slow, count)
    return slow


@strict_inner_kernel
def _load_points(
    measures: Measures, first: int, count: int, weighted: bool, scratch: Scratch
) -> None:
    """Put that many points' masses at the front of the batch."""
    amounts = measures.points[first:]
    for r in range(len(scratch.masses)):
        given, new = measures.point_masses[r, first:], scratch.masses[r]
        for i in range(count):
            new[i] = given[i] * amounts[i] if weighted else given[i]


@strict_inner_kernel
def _load_panel(measures: Measures, panel: int, at: int, weighted: bool, scratch: Scratch) -> None:
    middle, radius = measures.panel_middles[panel], measures.panel_radii[panel]
    for r in range(len(scratch.masses)):
        given, new = measures.panel_masses[r, panel], scratch.masses[r, at:]
        for n in range(NODES):
            new[n] = given[n] * (middle + radius * GAUSS_NODES[n]) if weighted else given[n]


@strict_inner_kernel
def _take_row(
    measures: Measures,
    row: int,
    centre: float,
    scale: float,
    weighted: bool,
    waves: Waves,
    scratch: Scratch,
) -> None:
    """In batches, each of as many points and then panels as it can hold."""
    point, last_point = measures.point_starts[row], measures.point_starts[row + 1]
    panel, last_panel = measures.panel_starts[row], measures.panel_starts[row + 1]
    while point < last_point or panel < last_panel:
        count, amounts = min(_BATCH, last_point - point), measures.points[point:]
        _load_points(measures, point, count, weighted, scratch)
        for i in range(count):
            scratch.places[i], scratch.limits[i] = (amounts[i] - centre) * scale, len(waves.s)
        point += count
        while panel < last_panel and count + NODES <= _BATCH:
            _load_panel(measures, panel, count, weighted, scratch)
            middle = (measures.panel_middles[panel] - centre) * scale
            radius = measures.panel_radii[panel] * scale
            slow = _take_by_parts(waves, scratch, count, middle, radius)
            places, limits = scratch.places[count:], scratch.limits[count:]
            for n in range(NODES):
                places[n], limits[n] = middle + radius * GAUSS_NODES[n], slow
            panel, count = panel + 1, count + NODES
        _take_near(waves, scratch, count)
        _take_far(waves, scratch, _keep_far(waves, scratch, count))


@allocation_free_kernel
def transforms(
    measures: Measures,
    rows: IntArray,
    centres: FloatArray,
    scales: FloatArray,
    less: float,
    weighted: bool,
    waves: Waves,
    scratch: Scratch,
    near_moments: FloatArray,
    out: ComplexArray,
    column: int,
) -> int:
    """out[i, rank, column + j] = E[exp(-s[j] Y)] - less, where Y = (X - centres[i]) × scales[i].

    If `weighted`, it is E[X exp(-s[j] Y)]. The `power_series` of the (rows, ranks, ORDERS)
    `near_moments` is left for the caller to add. Returns the highest order among them.
    """
    count, moments, sums, highest = len(waves.s), scratch.moments, scratch.sums, 0
    for i in range(len(rows)):
        for r in range(len(moments)):
            scratch.far_masses[r] = 0.0
            for k in range(ORDERS):
                moments[r, k] = 0.0
            for j in range(count):
                sums[r, 0, j] = sums[r, 1, j] = 0.0
        _take_row(measures, rows[i], centres[i], scales[i], weighted, waves, scratch)
        for r in range(len(moments)):
            for k in range(ORDERS):
                near_moments[i, r, k] = moments[r, k]
                highest = max(highest, k if moments[r, k] else 0)
            # The near mass is the exact total less the far mass, unless that would cancel. So
            # the masses' round-off does not add up over a million risks.
            total, constant = measures.totals[r, rows[i]], moments[r, 0] - less
            if not weighted and scratch.far_masses[r] < total / 2:
                constant = (total - less) - scratch.far_masses[r]
            result = out[i, r, column:]
            for j in range(count):
                result[j] = complex(constant + sums[r, 0, j], sums[r, 1, j])
    return highest


@reducing_kernel
def means_and_variances(measures: Measures) -> FloatArray:
    """(2, ranks, rows), of measures whose totals are 1."""
    ranks, rows = measures.totals.shape
    out = np.empty((2, ranks, rows))
    for r in range(ranks):
        for row in range(rows):
            mean = 0.0
            for _ in range(2):  # The second round is about the mean, so that nothing cancels.
                first = second = 0.0
                for i in range(measures.point_starts[row], measures.point_starts[row + 1]):
                    y, mass = measures.points[i] - mean, measures.point_masses[r, i]
                    first += mass * y
                    second += mass * y * y
                for i in range(measures.panel_starts[row], measures.panel_starts[row + 1]):
                    middle, radius = measures.panel_middles[i] - mean, measures.panel_radii[i]
                    for n in range(NODES):
                        y, mass = middle + radius * GAUSS_NODES[n], measures.panel_masses[r, i, n]
                        first += mass * y
                        second += mass * y * y
                mean += first
            out[0, r, row], out[1, r, row] = mean, second
    return out
