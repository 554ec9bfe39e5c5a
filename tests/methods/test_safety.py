"""No call runs away, overruns its memory, or gives a coarse answer in silence."""

import re
import tracemalloc
import warnings

import numpy as np
import pytest
from scipy import stats

import fastfgm as fgm
from bench import ordinary
from fastfgm import progress

HEAVY = fgm.Compound(stats.poisson(100), fgm.Lognormal(0, 2))


def test_work_stops_at_the_budget_and_effort_buys_more():
    """The VaR is from the list of all outcomes, in test_ordinary.py."""
    portfolio = fgm.Portfolio.from_frame(ordinary.loans(25))
    total = portfolio.aggregate(effort=2e-4)
    with pytest.warns(fgm.AccuracyWarning, match=r"may be off by .* raise effort \(--effort\)"):
        var = total.value_at_risk(0.99)
    assert 1e-6 < total.diagnostics["error_estimate"] >= abs(var / 46_035_306 - 1)
    assert portfolio.aggregate(effort=0.02).value_at_risk(0.99) == pytest.approx(46_035_306, 1e-6)


def test_the_command_takes_an_effort(cli, tmp_path):
    ordinary.loans(25).to_csv(tmp_path / "loans.csv", index=False)
    assert "--effort" in cli("run", tmp_path / "loans.csv", "--effort", 2e-4)[2]
    status, out, err = cli("run", tmp_path / "loans.csv", "--effort", 0.02)
    assert (status, err) == (0, "") and "46,035,306" in out


def peak_bytes(work):
    tracemalloc.start()
    try:
        work()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def from_table(make, d, copula):
    return lambda: fgm.Portfolio.from_frame(make(d), copula)


@pytest.mark.parametrize(
    ("make", "span"),
    [
        (from_table(ordinary.lognormals, 8000, "markov:0.5"), None),
        (from_table(ordinary.property_policies, 2500, "end"), None),
        (from_table(ordinary.cells, 56, "epd"), None),
        (from_table(ordinary.events, 100, "independence"), None),
        (from_table(ordinary.lognormals, 300, "markov:0.5"), 5e4),
        (lambda: fgm.Portfolio([HEAVY, fgm.Gamma(2, 100)], fgm.EPD(2)), 0.5),
    ],
    ids=["lognormals", "policies", "cells", "events", "lognormals on a span", "compound on a span"],
)
@pytest.mark.filterwarnings("ignore:.*the memory limit allows:fastfgm.AccuracyWarning")
@pytest.mark.slow
def test_peak_memory_keeps_under_a_small_limit(make, span):
    portfolio, limit = make(), 20_000_000

    def work(limit):
        total = portfolio.aggregate(span, memory_limit=limit)
        return total.tvar(0.995), total.tvar_allocation(0.995), total.std()

    expected = work(None)  # compiling takes memory too
    found = []
    assert peak_bytes(lambda: found.extend(work(limit))) < limit
    assert found[0] == pytest.approx(expected[0], rel=1e-5)


def test_grids_kept_for_far_tails_count_against_the_limit():
    portfolio = fgm.Portfolio([fgm.Gamma(2 + k / 10, 1) for k in range(20)], fgm.Markov(20, 0.5))
    tails = 10.0 ** -np.arange(4, 100, 8)
    expected, found = portfolio.aggregate(0.05).isf(tails), []

    def work():
        total = portfolio.aggregate(0.05, memory_limit=20_000_000)
        found.extend(total.isf(tail) for tail in tails)

    assert peak_bytes(work) < 20_000_000
    assert found == expected.tolist()


def test_a_book_too_long_for_the_limit_is_refused():
    with pytest.raises(fgm.LimitError, match="a book of 20,000 different risks needs"):
        fgm.Portfolio.from_frame(ordinary.lognormals(20_000)).aggregate(memory_limit="2MB")


def test_a_coarse_span_says_so_and_names_one_that_will_do():
    portfolio = fgm.Portfolio([fgm.Compound(stats.poisson(1000), fgm.Lognormal(0, 2))])
    with pytest.warns(
        fgm.AccuracyWarning, match="moves the mean by -3.* leave the span out"
    ) as seen:
        assert portfolio.aggregate(100).value_at_risk(0.999) == 18_000
    span = float(re.search(r"use one of (\S+) or less", str(seen[0].message))[1])
    assert portfolio.aggregate().value_at_risk(0.999) == pytest.approx(21_149, abs=1)
    # The warning's threshold is half a percent, by a rough estimate.
    assert portfolio.aggregate(span).value_at_risk(0.999) == pytest.approx(21_149, rel=0.01)


@pytest.mark.parametrize("method", ["rounding", "unbiased"])
@pytest.mark.parametrize(
    "make",
    [
        from_table(ordinary.life, 200, "markov:0.5"),
        from_table(ordinary.property_policies, 40, "epd"),
        from_table(ordinary.lognormals, 5, "end"),
        lambda: fgm.Portfolio([fgm.Compound(stats.nbinom(3, 0.01), fgm.Gamma(0.5, 100))]),
    ],
)
def test_a_span_that_moves_tvar_by_a_hundredth_warns(make, method):
    portfolio, outcomes = make(), set()
    true = portfolio.aggregate().tvar(0.995)
    for span in true / np.array([4, 15, 60, 250, 1000, 4000]):
        with warnings.catch_warnings(record=True) as seen:
            warnings.simplefilter("always")
            moved = abs(portfolio.aggregate(span, method).tvar(0.995) / true - 1)
        assert seen or moved < 0.01, span
        outcomes.add(bool(seen))
    assert outcomes == {True, False}


def test_a_refusal_offers_no_span_that_is_too_coarse():
    portfolio = fgm.Portfolio([fgm.Compound(stats.poisson(1e5), fgm.Lognormal(0, 2))] * 2)
    with pytest.raises(
        fgm.LimitError, match="leave the span out, since any that fits is too coarse"
    ):
        portfolio.aggregate(0.01, memory_limit="2MB")


ODD_BOOKS = {
    "no mean": [stats.levy(), fgm.ParetoIV(0.7, 3)],
    "scales apart": [fgm.Lognormal(-20, 1), fgm.Lognormal(20, 0.1)],
    "nearly sure": [stats.uniform(1e9, 1e-3), fgm.Layer(fgm.Exponential(1e-9), limit=np.pi)],
    "nearly never": [fgm.Compound(stats.bernoulli(1e-12), fgm.Gamma(0.1, 1))] * 2,
    "nested": [
        fgm.Compound(stats.poisson(2), fgm.Compound(stats.nbinom(2, 0.5), fgm.Weibull(0.7, 1))),
        fgm.Layer(fgm.Compound(stats.poisson(3), fgm.Layer(fgm.Lognormal(0, 1), 1, 2)), 1, 4),
    ],
    "mixed": [
        fgm.RiskMixture([fgm.Empirical([np.pi]), stats.beta(0.5, 0.5)], [0.4, 0.6]).maximum(),
        stats.poisson(3),
    ],
}


@pytest.mark.parametrize("name", ODD_BOOKS)
@pytest.mark.filterwarnings("ignore::fastfgm.AccuracyWarning")
@pytest.mark.slow
def test_any_query_gives_sound_numbers_or_one_of_our_errors(name):
    total = fgm.Portfolio(ODD_BOOKS[name], fgm.END(2)).aggregate(effort=0.002)
    levels = np.array([0, 1e-9, 0.5, 0.995, 1 - 1e-12, 1])
    var = total.value_at_risk(levels)
    assert (np.diff(var[:-1]) >= 0).all() and (total.tvar(levels) >= var).all()
    x = np.sort([-1, 0, 1e-300, *var[1:4], 1e300, np.inf])
    assert np.abs(total.cdf(x) + total.sf(x) - 1).max() < 1e-3
    for query in (total.pmf, total.pdf, total.stop_loss, total.tail_allocation):
        assert (query(x) >= 0).all()
    for query, at in ((total.conditional_means, x), (total.tvar_allocation, levels)):
        for own in at:
            try:
                assert (query(own) >= 0).all()
            except (fgm.InputError, fgm.LimitError) as error:
                assert ";" in str(error)  # the cause, and then the way out


def test_long_work_reports_each_stage_to_its_end():
    reports = []
    portfolio = fgm.Portfolio.from_frame(ordinary.lognormals(10_000), "markov:0.5")
    with progress.watched(lambda *report: reports.append(report)):
        portfolio.aggregate().tvar_allocation(0.99)
    finished = {name for name, done, steps in reports if done == steps > 1}
    assert finished == {
        "preparing 10,000 risks",
        "transforming 10,000 risks",
        "sharing among the risks",
    }
