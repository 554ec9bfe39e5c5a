"""Decimals, divisors, moments and roots, against exact arithmetic and closed forms."""

import math
from decimal import Decimal

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from fastfgm import InputError
from fastfgm.numerics.decimals import nearest_decimal
from fastfgm.numerics.divisors import common_span
from fastfgm.numerics.moments import missing_moment, shift_moments, to_cumulants, to_moments
from fastfgm.numerics.roots import first_true


def test_a_difference_of_decimals_is_the_decimal_difference():
    cents = np.random.default_rng(0).integers(1, 10**9, (2, 500))
    one, two = cents / 100
    exact = [float(Decimal(int(a - b)) / 100) for a, b in cents.T]
    assert (one - two != exact).any()
    assert_array_equal(nearest_decimal(one - two, np.maximum(one, two)), exact)


def test_a_value_that_is_no_short_decimal_stays():
    values = np.array([math.pi, 1 / 3, 0.0, math.inf])
    assert_array_equal(nearest_decimal(values, values), values)


@pytest.mark.parametrize(
    ("amounts", "span"),
    [
        ([0.1, 0.3, 0.7], 0.1),
        ([0, 1500, 2500, -4000], 500),
        ([1 / 3, 1, 5 / 3], 1 / 3),
        ([3 * 2.0**-40, 5 * 2.0**-40], 2.0**-40),
        ([math.pi, 3 * math.pi], math.pi),
        ([0, 0], 0),
    ],
)
def test_the_common_span(amounts, span):
    assert common_span(np.array(amounts, float)) == pytest.approx(span, rel=1e-14)


def test_unrelated_amounts_have_no_common_span():
    assert common_span(np.array([1, math.sqrt(2), math.pi])) is None


def test_moments_and_cumulants_of_a_gamma():
    moments = np.array([math.gamma(2.5 + j) / math.gamma(2.5) for j in range(7)])
    cumulants = np.array([0, *(2.5 * math.factorial(j - 1) for j in range(1, 7))])
    assert_allclose(to_cumulants(moments), cumulants, rtol=1e-12)
    assert_allclose(to_moments(cumulants), moments, rtol=1e-14)
    assert_allclose(shift_moments(moments, -2.5)[:5], [1, 0, 2.5, 5, 33.75], atol=1e-13)


def test_moments_that_do_not_exist():
    assert missing_moment(2, math.inf, 2.5) is None
    assert missing_moment(3, math.inf, 2.5) == missing_moment(4, 3, math.inf) == math.inf
    assert missing_moment(3, 3, math.inf) == -math.inf
    with pytest.raises(InputError, match="both tails"):
        missing_moment(3, 2, 2)


def test_the_first_float_that_passes_at_any_scale_and_of_either_sign():
    wanted = np.array([-1e300, -3.5, -1e-300, 0.0, 5e-324, 0.1, 1e299])
    ends = np.full(len(wanted), math.inf)
    assert_array_equal(first_true(lambda x: x >= wanted, -ends, ends), wanted)


def test_a_quantile_at_a_jump_is_its_atom():
    levels, counts = np.array([0.01, 0.5, 0.999]), stats.poisson(7)
    quantiles = first_true(lambda x: counts.cdf(x) >= levels, np.zeros(3), np.full(3, 100.0))
    assert_array_equal(quantiles, counts.ppf(levels))
