"""Tables of periods: quiet ones count, and rows that are alternatives are never added."""

import math
from collections import defaultdict

import numpy as np
import pandas as pd
import pytest
from readers.command_line import CASES

import fastfgm as fgm
from fastfgm.readers import long_csv

LISTING = "--period Year --amount Loss"
RIGHT = {
    "simulated_years.csv": (f"{LISTING} --periods 50", 141.92, 587, 785.8),
    "events_by_line.csv": ("--period sim --amount Homes,Cargo", 735.5, 1387, 2060),
    "period_table_samples.csv": ("--losses", 164.15, 512, 731.5),
    "period_table_two_means.csv": ("--where SampleType=1", 448.05, 1601, 1924),
    "period_weights.csv": ("--period Period --amount Loss", 3198.5, 7290, 8145),
    "overlapping_loss_types.csv": (
        "--period year --amount loss --where loss_type=structural",
        *(1441.9, 2013, 2576),
    ),
    "listing_with_blanks.csv": ("--period Year --amount Damage --blanks zero", 517.6, 807, 870),
}


def by_hand(totals, chances, level):
    """The mean, VaR and TVaR of some outcomes. What the chances lack of 1 is that of no loss."""
    outcomes = sorted([(0.0, 1 - sum(chances)), *zip(totals, chances, strict=True)])
    reached = np.cumsum([chance for _, chance in outcomes])
    var = next(x for (x, _), own in zip(outcomes, reached, strict=True) if own >= level - 1e-12)
    excess = sum(chance * max(x - var, 0) for x, chance in outcomes)
    return sum(x * chance for x, chance in outcomes), var, var + excess / (1 - level)


@pytest.mark.parametrize("name", RIGHT)
def test_known_tables(command, name):
    options, *figures = RIGHT[name]
    found = command.run(name, f"{options} --level 0.9")
    assert found.observed == pytest.approx(figures, rel=1e-9)
    if "," not in options:  # One risk has no copula.
        assert found.figures == pytest.approx(figures, rel=1e-9)


@pytest.mark.parametrize("options", [LISTING, "--losses"])
def test_gaps_in_the_numbering_are_quiet_periods(command, options):
    found = command.run("simulated_years.csv", f"{options} --level 0.9")
    assert found.mean == pytest.approx(141.92) and "39 of the periods from 1 to 50" in found.notices


@pytest.mark.parametrize(
    ("labels", "periods"),
    [
        (["0", "3", "9"], 10),
        (["2", "3", "10"], 10),
        (["Y001", "Y004", "Y010"], 10),
        (["sim 1", "sim 7", "sim 8"], 8),
        (["2001", "2004", "2010"], 10),
        (["2001/02", "2004/05", "2005/06"], 5),
        (["2020-01", "2020-05", "2021-02"], 14),
        (["2020Q1", "2020Q2", "2021Q4"], 8),
        (["1.0", "2.0", "8.0"], 8),
    ],
)
def test_periods_however_they_are_numbered(command, labels, periods):
    rows = "".join(f"{label},{loss}\n" for label, loss in zip(labels, (17, 40, 63), strict=True))
    assert command.run(f"Year,Loss\n{rows}", LISTING).mean == pytest.approx(120 / periods)
    assert command.run(f"Year,Loss\n{rows}", f"{LISTING} --periods 40").mean == pytest.approx(3)


def test_periods_that_cannot_be_counted(command):
    assert "--periods" in command.refusal("Year,Loss\n7,5\n900000,6\n", LISTING)
    assert "--periods" in command.run("Year,Loss\nwet,5\ndry,6\n", LISTING).notices
    assert "more than --periods" in command.refusal(
        "simulated_years.csv", f"{LISTING} --periods 20"
    )
    assert "periods must be" in command.refusal("simulated_years.csv", f"{LISTING} --periods 0")


def test_a_filter_keeps_the_periods_of_the_other_rows(command):
    table = "Year,Peril,Loss\n1,wind,10\n2,wind,30\n5,quake,70\n"
    assert command.run(table, f"{LISTING} --where Peril=wind").mean == pytest.approx(8)
    both = command.run(table, f"{LISTING} --where peril=WIND --where Peril=quake")
    assert both.mean == pytest.approx(22)
    assert "they have 'wind', 'quake'" in command.refusal(table, f"{LISTING} --where Peril=hail")


@pytest.mark.parametrize(
    ("name", "options", "means"),
    [
        ("period_table_two_means.csv", "--losses", [448.05]),
        ("overlapping_loss_types.csv", "--period year --amount loss", [1441.9]),
        ("overlapping_loss_types.csv", "--period year --amount loss --by loss_type", [1441.9]),
        ("overlapping_loss_types.csv", "--period year --amount loss --ignore loss_type", [1441.9]),
        ("listing_with_blanks.csv", "--period Year --amount Damage", [517.6]),
    ],
)
def test_the_first_remedy_leads_to_the_right_mean(command, name, options, means):
    remedy = command.remedies(name, options)[0]
    assert [command.run(name, f"{options} {remedy}").mean] == pytest.approx(means)


def test_numbers_of_events_that_were_saved_as_floats(command):
    table = "Year,Event,Loss\n1.0,11.0,5.5\n2.0,12.0,8.0\n4.0,17.0,2.5\n"
    assert command.run(table, "--losses").mean == pytest.approx(4)


def test_events_are_not_taken_as_years(command):
    remedy = " ".join(command.remedies("events_by_line.csv", "--losses"))
    assert command.run("events_by_line.csv", f"--losses {remedy}").mean == pytest.approx(735.5)


def test_views_of_one_loss_are_not_added(command):
    rows = "".join(f"{y},Ground up,{9 * y}\n{y},Gross,{7 * y}\n" for y in (1, 2, 3))
    table = f"Year,Perspective,Loss\n{rows}"
    means = [
        command.run(table, f"{LISTING} {own}").mean for own in command.remedies(table, LISTING)
    ]
    assert means == pytest.approx([18, 14])
    wide = "Year,Gross loss,Net loss\n1,5,3\n1,8,2\n2,9,4\n"
    assert "twice" in command.refusal(wide, "--period Year --amount 'Gross loss,Net loss'")


@pytest.mark.parametrize("options", ["--losses", "--events", "", "--losses --columns Loss"])
def test_a_finished_curve_is_no_input(command, options):
    assert "exceedance curve" in command.refusal("curve_table.csv", options)


def test_samples_cannot_be_ignored_or_made_risks(command):
    assert "do not ignore" in command.refusal(
        "period_table_samples.csv", "--losses --ignore SampleId"
    )
    assert "not risks" in command.refusal("period_table_samples.csv", "--losses --by SampleId")


def test_weights_that_may_be_such_are_asked_about(command):
    table = "Year,Weight,Loss\n1,0.5,10\n2,0.3,20\n3,0.2,70\n"
    for options in LISTING, "--losses":
        means = [
            command.run(table, f"{options} {own}").mean for own in command.remedies(table, options)
        ]
        assert means == pytest.approx([25, 100 / 3])
    assert "equally likely" in command.refusal(table, "--weight Weight --copula bernstein")
    uneven = "Year,Weight,Loss\n1,0.5,10\n1,0.3,20\n"
    assert "only one" in command.refusal(uneven, f"{LISTING} --weight Weight")


def test_a_weight_that_oasis_has_rounded(command):
    table = (
        "Period,PeriodWeight,SummaryId,SampleId,Loss\n7,0.000033,1,1,90\n29990,0.000033,1,1,210\n"
    )
    found = command.run(table, "--losses")
    assert found.mean == pytest.approx(0.01, rel=1e-12) and "1 / 30,000" in found.notices


def sample_table(seed):
    """With the statistics that Oasis adds, two parts of the portfolio, and draws with no row."""
    rng = np.random.default_rng(seed)
    periods, samples = int(rng.integers(20, 60)), int(rng.integers(1, 5))
    weights = rng.dirichlet(np.ones(periods)) if seed % 2 else np.full(periods, 1 / periods)
    rows, totals = [], defaultdict(float)
    for event, period in enumerate(np.sort(rng.integers(1, periods + 1, periods))):
        for part in 1, 2:
            for sample in [-5, -1, *range(1, samples + 1)]:
                if sample in (-1, samples) or rng.random() < 0.7:
                    loss = round(rng.lognormal(6, 1), 2)
                    rows.append((period, weights[period - 1], event, part, sample, loss))
                    totals[period, sample] += loss
    drawn = {key: total for key, total in totals.items() if key[1] > 0}
    chances = [weights[period - 1] / samples for period, _ in drawn]
    headings = ["Period", "PeriodWeight", "EventId", "SummaryId", "SampleId", "Loss"]
    return pd.DataFrame(rows, columns=headings), by_hand(list(drawn.values()), chances, 0.8)


@pytest.mark.parametrize("seed", range(8))
@pytest.mark.parametrize("form", ["csv", "parquet", "long csv", "frame"])
def test_sample_tables_against_a_loop(command, tmp_path, monkeypatch, seed, form):
    frame, right = sample_table(seed)
    if form == "frame":
        total = fgm.Portfolio.from_losses(frame).aggregate()
        assert (total.mean(), total.value_at_risk(0.8), total.tvar(0.8)) == pytest.approx(right)
        return
    if form == "long csv":
        monkeypatch.setattr(long_csv, "LEAST_ROWS", 1)
    path = tmp_path / "splt"
    frame.to_parquet(path) if form == "parquet" else frame.to_csv(path, index=False)
    found = command.run(path, "--losses --level 0.8")
    assert found.figures == pytest.approx(right) and found.observed == pytest.approx(right)
    assert not found.notices and "as asked" not in str(found.output["input"])


def test_the_options_in_python_and_in_a_model_file(tmp_path):
    given = {
        "period": "year",
        "amount": ["loss"],
        "periods": 20,
        "where": {"loss_type": "structural"},
    }
    source = CASES / "overlapping_loss_types.csv"
    assert fgm.Portfolio.from_losses(source, **given).mean() == pytest.approx(1441.9 / 2)
    (tmp_path / "m.toml").write_text(
        f"losses = '{source}'\nperiod = 'year'\namount = ['loss']\nperiods = 20\n"
        "blanks = 'zero'\nwhere = { loss_type = 'structural' }\n"
        "set = { line = 'homes' }\nby = 'line'"
    )
    model = fgm.Portfolio.from_file(tmp_path / "m.toml")
    assert model.mean() == pytest.approx(1441.9 / 2) and model.names == ["homes"]


# The levels that a history can show

YEARS = pd.DataFrame({"fire": np.arange(11.0) ** 2 + 0.5, "hail": np.arange(11.0) % 4 * 7.25})


@pytest.mark.parametrize(
    "query",
    [
        lambda book: book.aggregate().value_at_risk(0.995),
        lambda book: book.aggregate().tvar([0.5, 0.995]),
        lambda book: book.aggregate(span=0.25).tvar_allocation(0.995),
        lambda book: book.aggregate().summary(0.995),
        lambda book: book.bounds(1).tvar(0.995),
        lambda book: fgm.Portfolio([fgm.Sum(book), fgm.Gamma(2, 1)]).aggregate().tvar(0.995),
        lambda book: fgm.Portfolio([fgm.Layer(book.risks[0], 3)]).aggregate().tvar(0.995),
        lambda _: fgm.Portfolio.from_losses(YEARS[:1]).aggregate().tvar(0.995),
    ],
)
def test_a_level_beyond_the_history(query):
    with pytest.warns(fgm.InputWarning, match="cannot show the level 0.995"):
        query(fgm.Portfolio.from_losses(YEARS))


@pytest.mark.filterwarnings("error")
def test_levels_within_the_history():
    total = fgm.Portfolio.from_losses(YEARS, periods=100).aggregate()
    assert math.isfinite(total.tvar(0.99)) and total.value_at_risk(1) == 100.5 + 21.75


def test_the_command_and_a_batch_warn_too(command):
    assert "1 in 11" in command.run(YEARS.to_csv(index=False), "--losses --level 0.995").notices
    book = fgm.Portfolio.from_losses(YEARS)
    results = fgm.aggregate_many([book, book.with_copula(fgm.EPD(2))], [0.995])
    assert results["warning"].str.contains("cannot show").all()
