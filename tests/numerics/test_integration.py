"""Quadrature, panels and Fourier series, against closed forms."""

import math

import numpy as np
import pytest
from fastfgm_kernels.measures import GAUSS_NODES
from numpy.testing import assert_allclose
from scipy import stats

from fastfgm.numerics import panels
from fastfgm.numerics.quadrature import integrate, integrate_outward
from fastfgm.numerics.queries import Kind
from fastfgm.numerics.series import GAP_TO_ERROR, Contour, Lattice, Series


def test_a_smooth_function_a_jump_and_a_singularity_together():
    def function(rows, x):
        with np.errstate(divide="ignore"):
            return np.choose(rows[:, None], [np.cos(9 * x), x > 1 / math.pi, x**-0.5])[None]

    rows = np.arange(3)
    (integrals,) = integrate(function, rows, np.zeros(3), np.ones(3), rows)
    assert_allclose(integrals, [math.sin(9) / 9, 1 - 1 / math.pi, 2], rtol=1e-9)


def test_an_endless_tail_is_carried_on_as_a_power():
    powers = np.array([1.1, 2.0, 5.0])
    ends = np.ones(3), np.full(3, 1e6), np.full(3, 0.1), np.ones(3, bool)
    (integrals,) = integrate_outward(lambda rows, x: (x ** -powers[rows, None])[None], *ends)
    assert_allclose(integrals, 1 / (powers - 1), rtol=1e-9)


@pytest.mark.parametrize("shape", [0.3, 1.0, 40.0])
def test_fitted_panels_give_the_laplace_transform(shape):
    law, edges = stats.gamma(shape), np.array([0.0, 1.0, 200.0])
    first = panels.Panels(
        np.zeros(2, np.int64), edges[:-1], edges[1:], np.zeros(2, bool), np.zeros(2)
    )
    tolerance = panels.Tolerance(1e-11, 1e-6, frequency=100.0, shift=1e-12, weights=np.ones(1))

    def in_one_state(rows, sf):
        return [panels.Band(slice(1), np.arange(len(rows)), sf[None])]

    fit = panels.fit(lambda _, x: law.sf(x), first, edges[:1], tolerance, in_one_state)
    _, left, right, *_ = fit.panels
    nodes = left[:, None] + (right - left)[:, None] * (GAUSS_NODES + 1) / 2
    transform = (panels.node_masses(-fit.values) * np.exp(-0.1 * nodes)).sum()
    assert not fit.misfits.any()
    assert transform == pytest.approx(1.1**-shape, rel=1e-10)


def read(series, kind, x, mean):
    value, gap = series.read(kind, x, True, False)
    return value + series.contour.offset(kind, x, 1.0, mean), np.abs(gap)


@pytest.mark.parametrize("damping", [0.2, -0.2])
def test_the_series_of_a_gamma(damping):
    contour, x, law = Contour(damping, 150.0), np.array([4.0, 9.0, 20.0]), stats.gamma(9)
    series = Series(contour, 0.0, (1 + contour.arguments(0, 2048).values) ** -9)
    excess = 9 * stats.gamma(10).sf(x) - x * law.sf(x)
    expected = {Kind.BELOW: law.cdf(x), Kind.ABOVE: law.sf(x), Kind.DENSITY: law.pdf(x)}
    for kind, values in {**expected, Kind.EXCESS: excess}.items():
        assert_allclose(read(series, kind, x, 9.0)[0], values, rtol=1e-8, err_msg=kind)


@pytest.mark.parametrize("terms", [64, 128, 256])
def test_the_filter_gap_covers_the_error_near_a_singularity(terms):
    contour, x = Contour(0.5, 50.0), np.linspace(1, 4, 40)
    series = Series(contour, 0.0, (1 + contour.arguments(0, terms).values) ** -0.5)
    value, gap = read(series, Kind.BELOW, x, 0.5)
    error = np.abs(value - stats.gamma(0.5).cdf(x))
    assert error.max() > 1e-9
    assert (error < GAP_TO_ERROR * gap + 1e-10).all()


def test_a_series_on_a_lattice_is_exact_at_its_nyquist_frequency():
    contour, x, counts = Contour(0.4, 80.0), np.arange(12.0), stats.poisson(4)
    transform = np.exp(4 * np.expm1(-contour.arguments(0, 41).values))
    series = Series(contour, 0.0, transform, Lattice(0.0, 1.0))
    assert series.is_exact
    assert_allclose(read(series, Kind.MASS, x, 4.0)[0], counts.pmf(x), rtol=1e-11)
    assert_allclose(read(series, Kind.BELOW, x + 0.5, 4.0)[0], counts.cdf(x), rtol=1e-11)
