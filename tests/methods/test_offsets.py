"""Atoms whose amounts are small beside what their terms add or take off."""

import math

import pytest
from scipy import stats

import fastfgm as fgm

LIMIT, FAR = 356.22284930261685, 5000.123456789012
LOSS, sf = fgm.Lognormal(5, 1), stats.lognorm(1, scale=math.exp(5)).sf
LIMITED = fgm.Layer(LOSS, limit=LIMIT)
YEAR, ONE_FULL_CLAIM = fgm.Compound(stats.poisson(1), LIMITED), sf(LIMIT) / math.e
MIXED = fgm.RiskMixture([LOSS, fgm.Empirical([FAR + 41.47, 7000.1])], [0.5, 0.5])
HIGH_LAYER = fgm.Layer(MIXED, deductible=FAR, limit=900)
SELDOM = fgm.RiskMixture([LOSS, fgm.Empirical([0])], [0.5, 0.5])
FRANCHISE = fgm.Layer(LOSS, deductible=50, limit=LIMIT, franchise=True)

ATOMS = {
    "a limit less a premium": (fgm.Scaled(LIMITED, 1, -1062.8), LIMIT - 1062.8, sf(LIMIT)),
    "a year less a premium": (fgm.Scaled(YEAR, 1, -1e5), LIMIT - 1e5, ONE_FULL_CLAIM),
    "a layer on a year": (fgm.Layer(YEAR, deductible=350, limit=100), LIMIT - 350, ONE_FULL_CLAIM),
    "a high layer": (HIGH_LAYER, 41.47, 0.25),
    "its recoveries": (fgm.Scaled(HIGH_LAYER, -1), -41.47, 0.25),
    "a franchise less a premium": (fgm.Scaled(FRANCHISE, 0.3, -1e4), 0.3 * LIMIT - 1e4, sf(LIMIT)),
    "a net side": (fgm.Scaled(fgm.Net(LOSS, deductible=100), 1, -1e4), 100 - 1e4, sf(100)),
    "under a vast limit": (fgm.Net(SELDOM, deductible=100, limit=1e12), 100, sf(100) / 2),
}


@pytest.mark.parametrize(("risk", "amount", "mass"), ATOMS.values(), ids=ATOMS)
def test_an_atom_is_kept(risk, amount, mass):
    total = fgm.Portfolio([risk]).aggregate()
    var = total.value_at_risk(total.cdf(amount - 0.01) + mass / 2)
    assert var == pytest.approx(amount, rel=1e-12)
    assert total.pmf(var) == pytest.approx(mass, rel=1e-7)
