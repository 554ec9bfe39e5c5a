"""The inversion's loop: its plans, its trace, and the conditioning that it is given."""

import dataclasses
import logging

import numpy as np
import pytest
from fastfgm_kernels.forms import Form
from forcing import by_method, first_plan
from numpy.testing import assert_allclose
from scipy import integrate, stats

import fastfgm as fgm
from fastfgm.copulas.base import BuiltInCopula
from fastfgm.copulas.conditioning import FewStates
from fastfgm.copulas.rank_law import RankLaw
from fastfgm.methods.inversion.estimate import estimate
from fastfgm.methods.inversion.evaluate import evaluate
from fastfgm.methods.inversion.queries.curves import CurveQuery
from fastfgm.methods.law import Method
from fastfgm.numerics.queries import Kind, Status
from fastfgm.results.distribution import law_of

KINKED = fgm.Portfolio([stats.uniform(0, 1), stats.uniform(0, 2.5)], fgm.EPD(2))


def test_a_plan_is_frozen_and_its_expansion_does_not_depend_on_earlier_ones():
    (problem, short), x = first_plan(KINKED, 3.0), np.array([1.0, 2.9])
    with pytest.raises(dataclasses.FrozenInstanceError):
        short.terms = 1
    long = dataclasses.replace(short, terms=4 * short.terms)
    extended = estimate(evaluate(problem, long, evaluate(problem, short)), Kind.ABOVE, x)
    afresh = estimate(evaluate(first_plan(KINKED, 3.0)[0], long), Kind.ABOVE, x)
    assert_allclose(extended.value, afresh.value, rtol=1e-12)
    assert_allclose(extended.errors.by_kind, afresh.errors.by_kind, rtol=1e-3, atol=1e-15)


def solved(total, rtol):
    x = np.array([2.501])
    return law_of(total).solve(CurveQuery(Kind.ABOVE, x, rtol, np.zeros(1)), x)


def test_the_trace_has_each_plan_up_to_the_one_that_met_the_tolerance():
    result = solved(KINKED.aggregate(), 1e-7)
    *earlier, last = result.trace
    assert earlier and all(step.statuses[0] == Status.TRUNCATED for step in earlier)
    assert result.status is Status.MET and last.errors.total <= last.allowed
    assert last.plan.wavelength < earlier[0].plan.wavelength
    assert_allclose(result.errors.by_kind, last.errors.by_kind)


@pytest.mark.parametrize(
    ("options", "status"),
    [({"effort": 1e-4}, Status.OVER_BUDGET), ({"memory_limit": "2MB"}, Status.OUT_OF_MEMORY)],
)
def test_the_status_says_what_stopped_it(options, status):
    assert solved(KINKED.aggregate(**options), 1e-10).status is status


def test_the_steps_go_to_the_logger(caplog):
    with caplog.at_level(logging.DEBUG, "fastfgm"):
        KINKED.aggregate().value_at_risk(0.9)
    choice, *_, last = caplog.records
    assert (choice.levelno, choice.message) == (logging.INFO, "2 risks in 2 rows: method inversion")
    assert last.levelno == logging.DEBUG and last.message.startswith("quantile: body")
    assert last.message.endswith("1 met")


def test_verbose_shows_the_steps_and_leaves_the_results_and_the_logger_alone(cli, tmp_path):
    (book := tmp_path / "book.csv").write_text("distribution,mean,cv\ngamma,3,0.7\nlognormal,5,1\n")
    (_, quiet, nothing), (_, out, steps) = cli("run", book), cli("run", book, "--verbose")
    assert out == quiet and not nothing
    assert "method inversion" in steps and "shares: body" in steps
    assert not logging.getLogger("fastfgm").handlers


@pytest.mark.parametrize("method", [Method.LATTICE, Method.LISTED, Method.INVERSION])
def test_any_method_that_applies_can_be_forced(method):
    portfolio = fgm.Portfolio([fgm.Discrete([0.5, 0.3, 0.2]), fgm.Discrete([0.7, 0, 0, 0.3])])
    total = by_method(portfolio, method)
    assert total.diagnostics["method"] == method
    assert total.sf(3) == pytest.approx(0.15, rel=1e-6)
    with pytest.raises(ValueError, match="does not apply"):
        by_method(portfolio, Method.ERLANG)


# A copula that is not made of order statistics. One state in four is a bad year for all, and each
# risk feels it by a parameter of its own.

CHANCES, PULLS = np.array([0.75, 0.25]), np.array([-1 / 3, 1.0])[:, None, None]


@dataclasses.dataclass(frozen=True)
class BadYears(FewStates):
    strengths: tuple

    @property
    def chances(self):
        return CHANCES

    def _pulls(self):
        return PULLS * np.array(self.strengths)[:, None]

    def take(self, rows):
        return BadYears(tuple(np.array(self.strengths)[rows]))

    def sfs(self, sf):
        return sf * (1 + self._pulls() * (1 - sf))

    def cdfs(self, cdf):
        return cdf * (1 - self._pulls() * (1 - cdf))

    def densities(self, cdf, sf):
        return 1 + self._pulls() * (cdf - sf)


class SameState(Form):
    work = 10.0

    def __init__(self, rows):
        self.rows = rows

    def value(self, backend, factors):
        return CHANCES @ factors[self.rows].prod(axis=0)

    def cotangents(self, backend, factors):
        others = (np.delete(self.rows, k) for k in range(len(self.rows)))
        return np.stack([CHANCES[:, None] * factors[rows].prod(axis=0) for rows in others])


@dataclasses.dataclass(frozen=True, eq=False)
class BadYearLaw(RankLaw):
    strengths: tuple
    theta = pair_thetas = draw = None

    def conditioning(self, rows):
        return BadYears(tuple(np.array(self.strengths)[np.argsort(rows)]))

    def form(self, rows, exact):
        return SameState(rows)


@pytest.mark.parametrize("is_compound", [False, True])
def test_unequal_chances_and_a_parameter_for_each_row(is_compound):
    """A geometric number of exponential claims, at least one, is exponential too."""
    second = fgm.Compound(stats.geom(0.5), fgm.Exponential(1)) if is_compound else stats.expon(0, 2)
    one, two, strengths = stats.lognorm(0.8), stats.expon(0, 2), (0.9, -0.6)
    total = fgm.Portfolio([one, second], BuiltInCopula(BadYearLaw(2, strengths))).aggregate()

    def beyond(x, weight):
        density = BadYears(strengths[:1]).densities(one.cdf([[x]]), one.sf([[x]])) * one.pdf(x)
        return (
            weight(x) * CHANCES @ (density * BadYears(strengths[1:]).sfs(two.sf([[9 - x]]))).ravel()
        )

    def expected(weight):
        ranges = (0, 9), (9, np.inf)
        return sum(integrate.quad(beyond, *ends, (weight,), epsrel=1e-10)[0] for ends in ranges)

    assert total.sf(9) == pytest.approx(expected(lambda x: 1), rel=1e-6)
    assert total.tail_allocation(9)[0] == pytest.approx(expected(lambda x: x), rel=1e-6)
