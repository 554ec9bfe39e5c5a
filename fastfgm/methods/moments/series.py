"""The contraction of power series, for the moments of a sum (the paper's Theorem 4).

With each risk's moment generating series as its factor, the contraction is that of the sum. Under
ranks, Cauchy's integral reads off a coefficient, so the kernels for transforms serve here too.

That fails under common factors. A rare value of a factor can make the series many orders larger
than a usual one does, and then no one circle suits both. There the series are multiplied term by
term at each node instead, by adding their logarithms.
"""

import math
from functools import reduce

import numpy as np
from fastfgm_kernels import factor_forms, forms
from fastfgm_kernels.arrays import COMPLEX_BYTES, PAIR_BYTES, ComplexArray, FloatArray
from fastfgm_kernels.forms import Form
from fastfgm_kernels.mixing import forward
from fastfgm_kernels.protocol import Backend
from fastfgm_kernels.threads import slices

# With so many nodes on a half circle, the first term to alias has 17 times the order.
_NODES_AN_ORDER = 8
# On the best circle a normal sum's series reaches exp(m / 2). This many times that is accepted.
_HEADROOM = 4
_FAR_OVER = 1e6  # A series this many times larger than exp(m) has its radius cut faster.
_SHRINK, _FAST_SHRINK = 1.5, 4
_SPLINE_DEGREE = 2  # That of `AtPoints`.
_SERIES_COPIES = 4  # Of the series at a block of nodes, while their logarithms are taken.


# By Cauchy's integral


def moment_by_cauchy(form: Form, series: FloatArray, host: Backend) -> float:
    """m! times the last coefficient, for (rows, states, m + 1) series with no rare state."""
    m = series.shape[2] - 1
    if (radius := _radius(form, series, host)) is None:
        return 0.0
    count = _NODES_AN_ORDER * m
    # The other half of the circle gives the conjugates.
    angles = np.pi * (np.arange(count) + 0.5) / count
    values = _on_circle(form, series, radius, angles, host)
    on_circle = float((values * np.exp(-1j * m * angles)).real.mean())
    return float(on_circle * np.prod(np.arange(1, m + 1) / radius))


def _on_circle(
    form: Form, series: FloatArray, radius: float, angles: FloatArray, host: Backend
) -> ComplexArray:
    """The sum's series at those points."""
    rows, states, terms = series.shape
    j = np.arange(terms)
    powers = np.exp(1j * j[:, None] * angles)
    half_powers = radius ** (j / 2)  # The whole powers could overflow by themselves.
    scaled = (series * half_powers * half_powers).reshape(-1, terms)
    values = []
    for part in slices(len(angles), host.block_bytes // (states * PAIR_BYTES * rows)):
        factors = (scaled @ powers[:, part].view(float)).view(complex)
        with np.errstate(all="ignore"):
            values.append(form.value(host, factors.reshape(rows, states, -1)))
    return np.concatenate(values)


def _radius(form: Form, series: FloatArray, host: Backend) -> float | None:
    """One at which the last coefficient is not lost beside the others. None if the sum is fixed."""
    m = series.shape[2] - 1
    j, repeats = np.arange(2, m + 1), np.bincount(form.rows, minlength=len(series))
    sizes = repeats @ np.abs(series[:, :, 2:]).max(axis=1)
    if not (scale := ((sizes * 2 / j.clip(m / j)) ** (1 / j)).max()):
        return None
    # Strong dependence makes the series grow faster than the risks' own sizes suggest.
    radius, real_axis = 1 / float(scale), np.array([0, np.pi])
    while True:
        largest = np.abs(_on_circle(form, series, radius, real_axis, host)).max()
        if largest < _HEADROOM * math.exp(m / 2):
            return radius
        radius /= _SHRINK if largest < _FAR_OVER * math.exp(m) else _FAST_SHRINK


# Term by term. Each series is on the last axis, and starts with 1.


def _log(series: FloatArray) -> FloatArray:
    logs = np.zeros(series.shape)
    for n in range(1, series.shape[-1]):
        earlier = (logs[..., 1:n] * series[..., n - 1 : 0 : -1]) @ np.arange(1, n)
        logs[..., n] = series[..., n] - earlier / n
    return logs


def _exp(logs: FloatArray) -> FloatArray:
    series = np.ones(logs.shape)
    for n in range(1, logs.shape[-1]):
        series[..., n] = (logs[..., n:0:-1] * series[..., :n]) @ np.arange(n, 0, -1) / n
    return series


def _integrals(factor: factor_forms.Factor, series: ComplexArray, host: Backend) -> FloatArray:
    """(rules, m + 1)"""
    mixing, logs = factor.mixing, np.zeros((factor.mixing.nodes, series.shape[2]))
    class_bytes = (
        _SERIES_COPIES * COMPLEX_BYTES * series.shape[2] * max(mixing.nodes, mixing.states)
    )
    for part in slices(len(factor.rows), host.chunk_bytes / class_bytes):
        for block in mixing.blocks:
            band = mixing.band(factor.kinds[part], block)
            at_nodes = forward(host, band, series[factor.rows[part]]).real
            logs[block] += np.tensordot(factor.repeats[part], _log(at_nodes), 1)
    return factor.weights @ _exp(logs)


def _at_points(form: factor_forms.AtPoints, series: FloatArray) -> FloatArray:
    from scipy.interpolate import BSpline

    logs = np.zeros((len(form.weights), series.shape[2]))
    knots = np.arange(series.shape[1] + _SPLINE_DEGREE + 1) - (_SPLINE_DEGREE + 1) / 2
    for of_risk, places in zip(series, form.places.T, strict=True):
        logs += _log(BSpline(knots, of_risk, _SPLINE_DEGREE)(places))
    return form.weights @ _exp(logs)


def _until_agreed(form: factor_forms.Refined, series: ComplexArray, host: Backend) -> FloatArray:
    latest = contracted(form.rule(0), series, host)
    for number in range(1, form.count):
        earlier, latest = latest, contracted(form.rule(number), series, host)
        if np.allclose(earlier[2:], latest[2:], math.sqrt(form.tolerance), 0):
            break
    return latest


def contracted(form: Form, series: ComplexArray, host: Backend) -> FloatArray:
    """(m + 1,): the sum's series, from (rows, states, m + 1) series whose imaginary parts are 0."""
    match form:
        case factor_forms.OverFactor():
            return np.asarray(_integrals(form.factor, series, host)[0])
        case factor_forms.OverSectors():
            totals = np.stack([_integrals(sector, series, host) for sector in form.sectors])
            return contracted(form.among, totals + 0j, host)
        case factor_forms.AtPoints():
            return _at_points(form, series.real)
        case factor_forms.Remixed():
            return contracted(form.inner, form.mixed(host, series), host)
        case factor_forms.Calibrated():
            return contracted(form.inner, form.corrected(host, series), host)
        case factor_forms.Refined():
            return _until_agreed(form, series, host)
        case factor_forms.InChunks():
            return contracted(form.inner, series, host)
        case forms.Selected():
            return contracted(form.inner, form.selected(host, series), host)
        case forms.Sum():
            return np.asarray(sum(w * contracted(part, series, host) for w, part in form.parts))
        case forms.Product():
            each = (contracted(group, series, host) for group in form.groups)
            return reduce(lambda one, other: np.convolve(one, other)[: len(one)], each)
    orders = range(2, series.shape[2])
    moments = [moment_by_cauchy(form, series.real[:, :, : m + 1], host) for m in orders]
    return np.array([moment / math.factorial(m) for m, moment in enumerate([1, 0, *moments])])
