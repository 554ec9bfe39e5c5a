"""Laplace transforms of points and panels (see `measures`), and sums of Fourier series.

Each term w exp(-s y) takes the cheapest of three routes:

- where |s y| is small for every s, the term only adds to its row's moments, and one power series
  gives all such terms together. In a large book nearly every term goes this way;
- any other point gets exp(-s y) from its value at an earlier s, by one multiplication;
- a panel under a fast wave is integrated by parts.

Real and imaginary parts lie in separate rows throughout, so that the loops vectorize.
"""

import cmath
import math

import numpy as np

from ..measures import BY_PARTS_FROM, END_DERIVATIVES, GAUSS_NODES, NODES, TO_LEGENDRE, Measures
from ..protocol import ComplexArray, FloatArray, IntArray
from .jit import kernel, reducing_kernel

CHUNK = 512
"""Values of s in one call. Their sums stay in the first-level cache, and waves drift by 1e-13."""

STENCIL = 12
"""Samples in one interpolation. At 13 to a wavelength it is right to 1e-8 of the wave."""

_BARYCENTRIC = np.array([(-1.0) ** k * math.comb(STENCIL - 1, k) for k in range(STENCIL)])
_NEAR = 3.0  # the largest |s y| for the power series, whose terms then cancel by e³ at most
_ORDERS = 32  # 3 ** 32 / 32! is 7e-21
_BATCH = 256  # near points that are gathered before their moments are taken
_SPENT = 1e-19  # a moment this small, beside the first ones, ends the series


@kernel
def _fill_wave(
    first: complex, step: complex, doubling: bool, count: int, re: FloatArray, im: FloatArray
) -> None:
    """exp(first + j step) for j < count, or exp(first 2 ** j) if `doubling`."""
    value = cmath.exp(first)
    re[0], im[0] = value.real, value.imag
    if doubling:
        for j in range(1, count):
            value *= value
            re[j], im[j] = value.real, value.imag
        return
    factor, done = cmath.exp(step), 1
    while done < count:
        new_re, new_im = re[done:], im[done:]
        for j in range(min(done, count - done)):
            x, y = re[j], im[j]
            new_re[j] = x * factor.real - y * factor.imag
            new_im[j] = x * factor.imag + y * factor.real
        factor *= factor
        done *= 2


@kernel
def _add_scaled(total: FloatArray, weight: float, terms: FloatArray, count: int) -> None:
    for j in range(count):
        total[j] += weight * terms[j]


@reducing_kernel
def _add_moments(places: FloatArray, masses: FloatArray, count: int, moments: FloatArray) -> None:
    """moments[k] += Σ mass × place ** k / k!, for as long as that matters. `masses` is used up."""
    scale, least = 1.0, 0.0
    for k in range(_ORDERS):
        total = size = 0.0
        for i in range(count):
            total += masses[i]
            size += abs(masses[i])
            masses[i] *= places[i]
        moments[k] += total * scale
        if k == 1:
            least = _SPENT * size
        if size * scale <= least:
            break
        scale /= k + 1


@kernel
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


@reducing_kernel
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


@kernel
def transforms(
    measures: Measures,
    rows: IntArray,
    centres: FloatArray,
    scales: FloatArray,
    less: float,
    negligible: float,
    s: ComplexArray,
    step: complex,
    doubling: bool,
    weighted: bool,
    out: ComplexArray,
    column: int,
) -> None:
    """out[i, rank, column + j] = E[exp(-s[j] Y)] - less, where Y = (X - centres[i]) × scales[i].

    If `weighted`, it is E[X exp(-s[j] Y)]. There are at most CHUNK values of s.
    """
    count, ranks = len(s), len(measures.totals)
    sizes = np.abs(s)
    fastest, least_real, most_real = sizes[-1], s.real.min(), s.real.max()
    log_negligible = math.log(negligible) if negligible else -math.inf
    powers, inverses = np.empty((_ORDERS, 2, count)), np.empty((2, count))
    for j in range(count):
        powers[0, 0, j], powers[0, 1, j] = 1.0, 0.0
        inverse = s[j].conjugate() / sizes[j] / sizes[j]
        inverses[0, j], inverses[1, j] = inverse.real, inverse.imag
    known_powers = 1
    sums, wave = np.empty((ranks, 2, count)), np.empty((2, count))
    near_places, near_masses = np.empty(_BATCH), np.empty((ranks, _BATCH))
    moments, far_mass = np.empty((ranks, _ORDERS)), np.empty(ranks)
    masses, coefficients = np.empty((ranks, NODES)), np.empty(NODES)
    derivatives = np.empty((ranks, 2, NODES))

    for i in range(len(rows)):
        row, centre, scale = rows[i], centres[i], scales[i]
        sums[:], moments[:], far_mass[:], gathered = 0.0, 0.0, 0.0, 0
        first_point, first_panel = measures.point_starts[row], measures.panel_starts[row]
        points = measures.point_starts[row + 1] - first_point
        panels = measures.panel_starts[row + 1] - first_panel
        # One loop takes the points and then the panels' nodes. `slow` counts the values of s at
        # which the term in hand is a point.
        slow = count
        for term in range(points + NODES * panels):
            if term < points:
                node, x = 0, measures.points[first_point + term]
                for r in range(ranks):
                    masses[r, 0] = measures.point_masses[r, first_point + term]
                    masses[r, 0] *= x if weighted else 1.0
            else:
                panel, node = first_panel + (term - points) // NODES, (term - points) % NODES
                middle, radius = measures.panel_middles[panel], measures.panel_radii[panel]
                x = middle + radius * GAUSS_NODES[node]
                if node == 0:
                    for r in range(ranks):
                        for n in range(NODES):
                            factor = middle + radius * GAUSS_NODES[n] if weighted else 1.0
                            masses[r, n] = measures.panel_masses[r, panel, n] * factor
                    slow = count
                    if fastest * radius * scale > BY_PARTS_FROM:
                        slow = np.searchsorted(sizes, BY_PARTS_FROM / (radius * scale))
                        left = (middle - radius - centre) * scale
                        if left < 0 or least_real < 0 or -least_real * left > log_negligible:
                            for r in range(ranks):
                                _end_derivatives(masses[r], coefficients, derivatives[r])
                            for end in range(2):
                                y = (middle - centre + (2 * end - 1) * radius) * scale
                                fast, inverse_radius = count - slow, 1 / (radius * scale)
                                _fill_wave(
                                    -s[slow] * y, -step * y, doubling, fast, wave[0], wave[1]
                                )
                                for r in range(ranks):
                                    own = derivatives[r, end]
                                    _add_end(
                                        own, inverse_radius, inverses, wave, sums[r], slow, count
                                    )
            y = (x - centre) * scale
            if slow == count and abs(y) * fastest <= _NEAR:
                near_places[gathered] = y * fastest
                for r in range(ranks):
                    near_masses[r, gathered] = masses[r, node]
                gathered += 1
                if gathered == _BATCH:
                    for r in range(ranks):
                        _add_moments(near_places, near_masses[r], gathered, moments[r])
                    gathered = 0
                continue
            heaviest = 0.0
            for r in range(ranks):
                far_mass[r] += masses[r, node]
                heaviest = max(heaviest, abs(masses[r, node]))
            growth = -y * (least_real if y > 0 else most_real)
            if slow and heaviest and (growth > 0 or heaviest * math.exp(growth) > negligible):
                _fill_wave(-s[0] * y, -step * y, doubling, slow, wave[0], wave[1])
                for r in range(ranks):
                    _add_scaled(sums[r, 0], masses[r, node], wave[0], slow)
                    _add_scaled(sums[r, 1], masses[r, node], wave[1], slow)

        for r in range(ranks):
            _add_moments(near_places, near_masses[r], gathered, moments[r])
            orders = _ORDERS
            while orders > 1 and moments[r, orders - 1] == 0:
                orders -= 1
            while known_powers < orders:
                for j in range(count):
                    last = complex(powers[known_powers - 1, 0, j], powers[known_powers - 1, 1, j])
                    power = last * (-s[j] / fastest)
                    powers[known_powers, 0, j], powers[known_powers, 1, j] = power.real, power.imag
                known_powers += 1
            for k in range(orders - 1, 0, -1):
                _add_scaled(sums[r, 0], moments[r, k], powers[k, 0], count)
                _add_scaled(sums[r, 1], moments[r, k], powers[k, 1], count)
            # The near mass is the exact total less the far mass, unless that would cancel. So
            # the weights' round-off does not add up over a million risks.
            total, constant = measures.totals[r, row], moments[r, 0] - less
            if not weighted and far_mass[r] < total / 2:
                constant = (total - less) - far_mass[r]
            result, sum_re, sum_im = out[i, r, column:], sums[r, 0], sums[r, 1]
            for j in range(count):
                result[j] = complex(constant + sum_re[j], sum_im[j])


@reducing_kernel
def _dot(coefficients: FloatArray, wave: FloatArray, first: int, count: int) -> complex:
    re, im, wave_re, wave_im = coefficients[0, first:], coefficients[1, first:], wave[0], wave[1]
    total_re = total_im = 0.0
    for j in range(count):
        total_re += re[j] * wave_re[j] - im[j] * wave_im[j]
        total_im += re[j] * wave_im[j] + im[j] * wave_re[j]
    return complex(total_re, total_im)


@kernel
def fourier_sums(coefficients: FloatArray, series: IntArray, turns: FloatArray) -> ComplexArray:
    """out[k, i] = Σ_j c[series[i], k, j] exp(2 π i j turns[i]).

    `coefficients` is (series, sums, 2, terms), with the real and imaginary parts of c apart.
    """
    sums, terms = coefficients.shape[1], coefficients.shape[3]
    out, wave = np.zeros((sums, len(turns)), np.complex128), np.empty((2, CHUNK))
    for i in range(len(turns)):
        _fill_wave(0j, 2j * math.pi * turns[i], False, min(terms, CHUNK), wave[0], wave[1])
        for first in range(0, terms, CHUNK):
            shift = cmath.exp(2j * math.pi * (first * turns[i] % 1)) if first else 1.0 + 0j
            for k in range(sums):
                own = coefficients[series[i], k]
                out[k, i] += shift * _dot(own, wave, first, min(CHUNK, terms - first))
    return out


@kernel
def interpolate(samples: FloatArray, firsts: IntArray, places: FloatArray) -> FloatArray:
    """The polynomial through the STENCIL samples nearest to each firsts[i] + places[i]."""
    out = np.empty(len(places))
    for i in range(len(places)):
        whole = math.floor(places[i])
        offset, near = places[i] - whole, samples[firsts[i] + whole - STENCIL // 2 + 1 :]
        top = bottom = 0.0
        for k in range(STENCIL):  # the barycentric formula, kept off its poles by a hair
            weight = _BARYCENTRIC[k] / (offset + (STENCIL // 2 - 1 - k) + 1e-200)
            top += weight * near[k]
            bottom += weight
        out[i] = top / bottom
    return out


@reducing_kernel
def means_and_variances(measures: Measures) -> FloatArray:
    """(2, ranks, rows), of measures whose totals are 1."""
    ranks, rows = measures.totals.shape
    out = np.empty((2, ranks, rows))
    for r in range(ranks):
        for row in range(rows):
            mean = 0.0
            for _ in range(2):  # the second round is about the mean, so that nothing cancels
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
