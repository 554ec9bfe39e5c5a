"""Risks of a user's own class, against built-in ones with the same distributions."""

import math
import pickle
from dataclasses import dataclass

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import fastfgm as fgm


@dataclass(frozen=True)
class Rayleigh:
    scale: float

    def cdf(self, x):
        return -np.expm1(-((x / self.scale) ** 2) / 2)

    def sf(self, x):
        return np.exp(-((x / self.scale) ** 2) / 2)


@dataclass(frozen=True)
class FullRayleigh(Rayleigh, fgm.Risk):
    pass


@dataclass(frozen=True, slots=True)
class ScalarRayleigh:
    """Its formulas fail where the parameter is a column, so it cannot be stacked."""

    scale: float

    def cdf(self, x):
        return -np.expm1(-(x**2) / (2 * math.pow(self.scale, 2)))

    def sf(self, x):
        return np.exp(-(x**2) / (2 * math.pow(self.scale, 2)))


class ReleasedRayleigh(fgm.Risk):
    """As the manual of release 0.1.0 showed it."""

    _fields = ("scale",)

    def __init__(self, scale):
        self.__dict__["scale"] = float(scale)

    def _cdf(self, x):
        return -np.expm1(-((x / self.scale) ** 2) / 2)

    def _sf(self, x):
        return np.exp(-((x / self.scale) ** 2) / 2)


@dataclass(frozen=True)
class Lomax:
    alpha: float
    chance: float = 1.0

    def cdf(self, x):
        return 1 - self.chance - self.chance * np.expm1(-self.alpha * np.log1p(x))

    def sf(self, x):
        return self.chance * (1 + x) ** -self.alpha


@dataclass(frozen=True)
class Uniform:
    low: float
    high: float

    def support(self):
        return self.low, self.high

    def cdf(self, x):
        return (x - self.low) / (self.high - self.low)

    def sf(self, x):
        return (self.high - x) / (self.high - self.low)


@dataclass(frozen=True)
class Capped:
    """It has an atom at the cap, and does not say so."""

    cap: float

    def cdf(self, x):
        return np.where(x < self.cap, -np.expm1(-x), 1.0)

    def sf(self, x):
        return np.where(x < self.cap, np.exp(-x), 0.0)


@dataclass(frozen=True)
class WithFixedSum:
    """It is that sum with probability 0.3, and otherwise exponential."""

    amount: float

    def cdf(self, x):
        return -0.7 * np.expm1(-x) + 0.3 * (x >= self.amount)

    def sf(self, x):
        return 0.7 * np.exp(-x) + 0.3 * (x < self.amount)


def rayleigh(scale):
    return fgm.Weibull(2, scale * math.sqrt(2))


def claim(chance, severity):
    return fgm.Compound(stats.bernoulli(chance), severity)


def with_fixed_sum(amount):
    return fgm.RiskMixture([fgm.Exponential(1), fgm.Empirical([amount])], [0.7, 0.3])


TWINS = {
    "dataclass": (Rayleigh, rayleigh),
    "subclass": (FullRayleigh, rayleigh),
    "not stacked": (ScalarRayleigh, rayleigh),
    "released": (ReleasedRayleigh, rayleigh),
    "heavy tail": (lambda k: Lomax(1.2 + k), lambda k: fgm.ParetoIV(1.2 + k, 1)),
    "atom at 0": (lambda k: Lomax(4, k / 5), lambda k: claim(k / 5, fgm.ParetoIV(4, 1))),
    "support": (lambda k: Uniform(k, 3 * k), lambda k: stats.uniform(k, 2 * k)),
    "atom inside": (WithFixedSum, with_fixed_sum),
    "in a layer": (lambda k: fgm.Layer(Rayleigh(k), 1, 2), lambda k: fgm.Layer(rayleigh(k), 1, 2)),
    "as a claim": (
        lambda k: fgm.Compound(stats.poisson(3), Rayleigh(k)),
        lambda k: fgm.Compound(stats.poisson(3), rayleigh(k)),
    ),
}


@pytest.mark.parametrize("span", [None, 0.1])
@pytest.mark.parametrize("name", TWINS)
def test_a_custom_risk_sums_as_its_built_in_twin(name, span):
    ours, known = (
        fgm.Portfolio([make(k) for k in (0.7, 1.3, 2.2)], fgm.Markov(3, 0.5))
        for make in TWINS[name]
    )
    assert (ours.mean(), ours.variance()) == pytest.approx((known.mean(), known.variance()), 1e-7)
    ours, known = pickle.loads(pickle.dumps(ours)).aggregate(span), known.aggregate(span)
    levels = [0.3, 0.6, 0.9, 0.995]
    assert_allclose(ours.value_at_risk(levels), known.value_at_risk(levels), rtol=2e-6)
    assert_allclose(ours.tvar(levels), known.tvar(levels), rtol=2e-6)
    assert_allclose(ours.tvar_allocation(0.9), known.tvar_allocation(0.9), rtol=1e-5)


@pytest.mark.parametrize("make", [FullRayleigh, ReleasedRayleigh])
def test_a_subclass_gets_every_method_of_a_risk(make):
    ours, known = make(2), rayleigh(2)
    for method, argument in ("ppf", 0.3), ("isf", 1e-9), ("moment", 3), ("cdf", 1.0):
        assert getattr(ours, method)(argument) == pytest.approx(getattr(known, method)(argument))
    assert ours.maximum().mean() == pytest.approx(known.maximum().mean())
    assert ours == make(2) != make(3) and hash(ours) == hash(make(2))
    assert fgm.Portfolio([ours, make(3)]).risks == [ours, make(3)]


def test_a_quantile_on_an_undeclared_atom_says_how_far_off_it_is():
    total = fgm.Portfolio([Capped(1.0), Capped(0.5)]).aggregate(effort=0.01)
    with pytest.warns(fgm.AccuracyWarning, match="misses the tolerance"):
        var = total.value_at_risk(0.99)
    assert var == pytest.approx(1.5, rel=total.diagnostics["error_estimate"])


def test_an_infinite_mean_is_seen_from_the_tail():
    assert fgm.Portfolio([Lomax(0.9)]).aggregate().tvar(0.9) == math.inf


def test_a_long_book_of_one_class_is_evaluated_together():
    calls = []

    @dataclass(frozen=True)
    class Counted(Rayleigh):
        def sf(self, x):
            calls.append(1)
            return super().sf(x)

    scales = np.linspace(1, 2, 3000)
    ours, known = (fgm.Portfolio(map(make, scales)).aggregate() for make in (Counted, rayleigh))
    assert ours.tvar(0.99) == pytest.approx(known.tvar(0.99), rel=1e-6)
    assert len(calls) < len(scales)


@pytest.mark.parametrize(
    ("members", "message"),
    [
        ({"cdf": Rayleigh.cdf}, "needs methods cdf and sf"),
        ({"cdf": Rayleigh.cdf, "sf": Rayleigh.cdf}, "cdf \\+ sf is not 1"),
        ({"cdf": Rayleigh.sf, "sf": Rayleigh.cdf}, "the cdf falls"),
        ({"cdf": lambda _, x: 1 - math.exp(-x), "sf": Rayleigh.sf}, "must take a NumPy array"),
        ({"cdf": lambda _, x: np.sqrt(x - 1), "sf": Rayleigh.sf}, "NaN"),
        ({"cdf": Rayleigh.cdf, "sf": Rayleigh.sf, "support": lambda _: (2, 1)}, "support"),
    ],
)
def test_formulas_that_are_not_those_of_a_loss_are_refused(members, message):
    wrong = dataclass(frozen=True)(type("Wrong", (), {"scale": 1.0, **members}))
    with pytest.raises(fgm.InputError, match=message):
        fgm.Portfolio([wrong()])
