"""Events that hit several parts: their shares, their occurrence curves, and a cover on them."""

import numpy as np
import pandas as pd
import pytest
import reference
import reference_capital as definition
from numpy.testing import assert_allclose
from scipy import stats

import fastfgm as fgm

RATES = np.array([0.3, 0.1, 0.15, 0.05])
LOSSES = np.array([[4, 1, 0, 0], [3, 9, 0, 0], [0, 0, 2, 5], [0, 0, 11, 1.0]])
"""Of each event in each region. The first two regions are one risk, and the others a second."""


def table_of(losses, **columns):
    events, regions = np.nonzero(losses)
    rows = {"id": events, "region": np.array(list("abcd"))[regions], "rate": RATES[events]}
    return pd.DataFrame(rows | {"mean": losses[events, regions]} | columns)


def read(frame, tmp_path, copula=None, **options):
    frame.rename(columns={"id": "EventId"}).to_csv(tmp_path / "events.csv", index=False)
    return fgm.Portfolio.from_file(tmp_path / "events.csv", copula, **options)


def years_under(theta, losses):
    """Each year's loss in each region, and its chance if the two risks' totals are so joined."""
    counts, chances = definition.tallies(RATES, 11)
    years, signs = counts @ losses, []
    for totals in years[:, :2].sum(axis=1).round(9), years[:, 2:].sum(axis=1).round(9):
        places = np.unique(totals, return_inverse=True)[1]
        pmf = np.bincount(places, chances)
        signs.append((reference.order_pmfs(pmf)[0] / pmf - 1)[places])
    return years, chances * (1 + theta * signs[0] * signs[1])


def test_two_regions(command):
    result = command.run("shared_events.csv", "--events --level 0.99")
    (level,) = result.output["levels"]
    assert result.figures == pytest.approx((62.369, 757, 838.3454))
    assert level["allocation"] == pytest.approx({"north": 517.815, "south": 320.53}, abs=1e-3)
    assert (level["occurrence"], level["occurrence_of_whole"]) == (
        {"north": 331, "south": 211},
        428,
    )


@pytest.mark.filterwarnings("ignore:var_allocation.*has atoms")
@pytest.mark.parametrize("theta", [0, 0.8])
@pytest.mark.parametrize("is_round", [True, False])
def test_the_parts_shares_against_enumeration(theta, is_round, tmp_path):
    losses = LOSSES if is_round else LOSSES * np.random.default_rng(0).uniform(1, 1.3, LOSSES.shape)
    portfolio = read(table_of(losses), tmp_path, f"markov:{theta}")
    total, (years, chances) = portfolio.aggregate(), years_under(theta, losses)
    assert (portfolio.names, total.names) == (["a + b", "c + d"], list("abcd"))
    for measure in ["tvar", "var"][: 1 + is_round]:
        table = total.capital(0.99, measure)
        shares = definition.shares(years, chances, 0.99, measure)
        assert_allclose(table["share"] + table["mean"], shares, atol=1e-6 * shares.sum())
        alone = [definition.capital(part, chances, 0.99, measure) for part in years.T]
        assert_allclose(table["standalone"], alone, 2e-6)
    net = definition.side(years, 10, 5, 1, is_net=True)
    if is_round:
        assert_allclose(
            total.net(10, 5).tvar_allocation(0.99), definition.shares(net, chances, 0.99), 1e-6
        )


def test_a_segment_of_parts_and_a_selection(tmp_path):
    frame = table_of(LOSSES)
    portfolio = read(
        frame.assign(office=np.where(frame["region"] == "d", "y", "x")), tmp_path, labels=["office"]
    )
    years, chances = years_under(0, LOSSES)
    table = portfolio.aggregate().capital(0.99, by="office")
    assert_allclose(
        table.loc["x", "standalone"], definition.capital(years[:, :3].sum(1), chances, 0.99)
    )
    selected = portfolio.select(portfolio.names[1:]).aggregate().capital(0.99, by="office")
    assert_allclose(
        selected["share"] + selected["mean"], definition.shares(years[:, 2:], chances, 0.99)
    )


def test_uncertain_losses_against_a_series(tmp_path):
    """Gamma losses of one scale add up to a gamma, and share it as their shapes do."""
    shapes, fractions, scale = np.array([2.5, 7.0]), np.array([[0.8, 0.2], [0.3, 0.7]]), 3.0
    sds = scale * np.sqrt(shapes)[:, None] * [0.5, 0.5]
    spreads = {
        "sd_correlated": (sds * [0.4, 0.6]).ravel(),
        "sd_independent": (sds * [0.6, 0.8]).ravel(),
    }
    total = read(table_of(scale * shapes[:, None] * fractions, **spreads), tmp_path).aggregate()
    counts, chances = definition.tallies(RATES[:2], 14)
    var, shape = total.value_at_risk(0.995), counts @ shapes
    assert_allclose(chances[1:] @ stats.gamma.sf(var, shape[1:], scale=scale), 0.005, 1e-6)
    shares = (
        chances
        * stats.gamma.sf(var, shape + 1, scale=scale)
        @ (counts * shapes * scale)
        @ fractions
    )
    assert_allclose(total.tvar_allocation(0.995), shares / 0.005, 1e-6)
    densities = chances[1:] * stats.gamma.pdf(var, shape[1:], scale=scale)
    of_var = var * (densities / shape[1:]) @ (counts[1:] * shapes) @ fractions / densities.sum()
    assert_allclose(total.var_allocation(0.995), of_var, 1e-6)


@pytest.mark.parametrize("copula", ["gaussian:0.7", "gumbel:1.6"])
def test_common_factors_against_a_simulation(copula, tmp_path):
    rng, n = np.random.default_rng(0), 1_000_000
    portfolio = read(table_of(LOSSES), tmp_path, copula)
    years, levels = rng.poisson(RATES, (n, 4)) @ LOSSES, portfolio.copula.sample(n, rng)
    for risk, regions in enumerate([slice(0, 2), slice(2, 4)]):
        order = np.argsort(years[:, regions].sum(axis=1), kind="stable")
        years[:, regions] = years[order, regions][levels[:, risk].argsort().argsort()]
    simulated = definition.shares(years, np.full(n, 1 / n), 0.98)
    assert_allclose(portfolio.aggregate().tvar_allocation(0.98), simulated, atol=0.15)


@pytest.mark.parametrize(
    "options", ["", "--reinstatements 1 --reinstatement-premium 1.5 --aggregate-deductible 1"]
)
def test_a_cover_on_each_events_total(options, command):
    table = table_of(LOSSES).to_csv(index=False)
    output = command.run(table, f'--events --level 0.99 --per-event "6 xs 4" {options}').output
    treaty = fgm.ExcessOfLoss(4, 6, 1, *([1, 1.5, 1] if options else []))
    (counts, chances), sizes = definition.tallies(RATES, 11), LOSSES.sum(axis=1)
    net, ceded = definition.net_and_ceded(definition.claims_of(counts, sizes), [treaty])
    for name, totals in {"gross": counts @ sizes, "ceded": ceded, "net": net}.items():
        right = chances @ totals + definition.capital(totals, chances, 0.99)
        assert output["per_event"][name]["levels"][0]["tvar"] == pytest.approx(right)
    assert output["levels"][0]["tvar"] == pytest.approx(right)
    assert output["layers"][0]["expected_recovery"] == pytest.approx(chances @ ceded)
    if not options:
        shares = definition.shares(counts @ definition.side(LOSSES, 4, 6, 1, True), chances, 0.99)
        assert_allclose(list(output["levels"][0]["allocation"].values()), shares)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ('--per-event "6 xs 4" --reinstatements 1 --copula epd', "leave out the copula"),
        ("--reinstatements 1", "a term of --per-event"),
        ('--per-event "6 xs 4" --per-event "5 xs 8"', "overlap"),
        ('--per-event "6 xs 4" --per-event "5 xs 10" --reinstatement-premium 1', "once for each"),
        ('--per-event "6 xs 4" --reinstatement-premium 100%', "not a percentage"),
        ('--per-event "6"', "--per-event takes"),
    ],
)
def test_a_cover_that_cannot_be(options, message, command):
    assert message in command.refusal(table_of(LOSSES).to_csv(index=False), f"--events {options}")


@pytest.mark.parametrize("heading", ["account", "Line of business"])
def test_accounts_and_lines_are_parts_only_where_they_share_events(heading, command):
    frame = table_of(LOSSES).rename(columns={"region": heading})
    shared, apart = (
        command.run(x.to_csv(index=False), "--events") for x in (frame, frame.assign(id=range(8)))
    )
    assert list(shared.output["levels"][0]["allocation"]) == list("abcd")
    assert list(apart.output["levels"][0]["allocation"]) == ["events"]


def test_the_remedy_for_a_repeated_event_names_its_parts(command):
    table = table_of(LOSSES).rename(columns={"region": "branch"}).to_csv(index=False)
    assert '--group-by "branch"' in command.refusal(table, "--events")
    by_region = command.run(table.replace("branch", "region"), "--events")
    assert command.run(table, "--events --group-by branch").figures == by_region.figures


def test_one_id_with_two_rates_is_pointed_out(command):
    table = "id,region,rate,mean\n1,a,0.026,5\n1,b,0.03,6\n"
    assert "taken as different events" in command.run(table, "--events").notices
    assert not command.run(table.replace("region", "peril"), "--events").notices


def test_the_occurrence_curves_of_a_period_table(command):
    rows = [(1, 7, 1, 5), (1, 7, 2, 4), (1, 8, 1, 6), (2, 7, 2, 3), (2, 7, 2, 3), (3, 9, 1, 2)]
    lines = [f"{period},0.25,{event},{part},{loss}" for period, event, part, loss in rows]
    table = "\n".join(["Period,PeriodWeight,EventId,SummaryId,MeanLoss", *lines])
    output = command.run(
        table, "--losses --by SummaryId --level 0.25 --level 0.75 --level 0.9"
    ).output
    assert [level["occurrence_of_whole"] for level in output["levels"]] == [0, 3, 9]
    assert [level["occurrence"] for level in output["levels"][1:]] == [
        {"1": 2, "2": 3},
        {"1": 6, "2": 4},
    ]


def test_tails_that_share_a_lattice_have_the_shares_of_each_alone(tmp_path):
    frame = table_of(LOSSES * np.random.default_rng(1).uniform(1, 1.3, LOSSES.shape))
    portfolio = read(frame.assign(sdi=frame["mean"] / 2), tmp_path, "markov:0.8")
    levels = [0.99, 0.1, 0.9, 0.999, 0.95]
    together = portfolio.aggregate().tvar_allocation(levels)
    alone = [portfolio.aggregate().tvar_allocation(level) for level in levels]
    assert (np.abs(together - alone).max(axis=1) < 1e-6 * together.sum(axis=1)).all()
