"""What people put in a history beside the losses: it is left out with a notice, or asked about."""

import gzip

import numpy as np
import pandas as pd
import pytest

import fastfgm as fgm
from fastfgm.errors import collected_warnings

HEAD = "Year,Property,Motor"
YEARS = ["2018,300,190", "2019,110,230", "2020,95,180", "2021,140,220"]


@pytest.fixture
def read(tmp_path):
    """From lines of text: the names, the largest possible total, the mean, and the notices."""

    def read(*lines, **choices):
        (tmp_path / "past.csv").write_text("\n".join(lines) + "\n", "utf-8")
        with collected_warnings() as notices:
            portfolio = fgm.Portfolio.from_losses(tmp_path / "past.csv", **choices)
        top = sum(risk.ppf(1) for risk in portfolio.risks)
        return portfolio.names, top, portfolio.mean(), " ".join(notices)

    return read


@pytest.mark.parametrize(
    ("lines", "notice"),
    [
        ([*YEARS, "Total,645,820", "Average,161.25,205"], "row 7, the mean"),
        (["All years,645,820", *YEARS], "row 2, the total"),
        (
            [*YEARS[:2], "Subtotal,410,420", *YEARS[2:], "Subtotal,235,400", "Total,645,820"],
            "4, 7, 8",
        ),
        (["2018-19 total,410,420", *YEARS[:2], "2020-21 total,235,400", *YEARS[2:]], "rows 2, 5"),
        ([*YEARS, "Gesamt,645,820", "Mittelwert,161,205", "Max,300,230"], "the largest"),
        ([*YEARS, "Yhteensä,645,820", "Keskiarvo,161.25,205"], "row 6, the total"),
        ([*YEARS, ",645,820"], "row 6, the total"),
        ([*YEARS, "Total,645,", "Source: the claims system,,"], "no amounts"),
        ([*YEARS[:2], HEAD, *YEARS[2:]], ""),
    ],
)
def test_summary_rows_anywhere(read, lines, notice):
    names, top, mean, notices = read(HEAD, *lines)
    assert (names, top, mean) == (["Property", "Motor"], 530, pytest.approx(366.25))
    assert notice in notices


@pytest.mark.parametrize("seed", range(30))
def test_summary_rows_with_no_label_at_all(read, seed):
    rng = np.random.default_rng(seed)
    losses = rng.lognormal(7, 1, (rng.integers(6, 60), rng.integers(1, 4))).round(2)
    half, total = len(losses) // 2, losses.sum(axis=0)
    rows = [
        [*losses, total],
        [total, *losses],
        [*losses[:half], losses[:half].sum(axis=0), *losses[half:], losses[half:].sum(axis=0)],
        [*losses, total, losses.mean(axis=0).round(2)],
    ][seed % 4]
    lines = [",".join(f"{x:.2f}" for x in row) for row in rows]
    try:
        _, _, mean, notices = read(",".join("abc"[: losses.shape[1]]), *lines)
    except fgm.InputError as error:  # one column of few digits is too little proof
        assert losses.shape[1] == 1 and "--skip-rows" in str(error)
    else:
        assert mean == pytest.approx(losses.sum(axis=1).mean()) and "left out row" in notices


@pytest.mark.parametrize("seed", range(60))
def test_plain_histories_lose_nothing(read, seed):
    rng = np.random.default_rng(seed)
    shape, unit = (int(10 ** rng.uniform(0.4, 3)), rng.integers(1, 5)), 10.0 ** rng.integers(-2, 4)
    losses = np.rint(rng.lognormal(rng.uniform(0, 9), 1.3, shape)) * unit
    losses *= rng.random(shape) < rng.choice([0.3, 1])
    lines = [f"{2020 - k},{','.join(f'{x:.2f}' for x in row)}" for k, row in enumerate(losses)]
    names, _, mean, _ = read(",".join(["Year", *"abcd"[: shape[1]]]), *lines)
    assert (len(names), mean) == (shape[1], pytest.approx(losses.sum(axis=1).mean()))


@pytest.mark.parametrize("label", ["Total", "Budget"])
def test_a_row_in_doubt_is_settled_by_an_option(read, label):
    lines = HEAD, *YEARS, f"{label},700,900"
    with pytest.raises(fgm.InputError, match=r"row 6.*--skip-rows 6 or --keep-rows 6"):
        read(*lines)
    assert read(*lines, skip_rows=[6])[1] == 530
    assert read(*lines, keep_rows="6")[1] == 1600
    assert read(*lines, skip_rows=["2", "5-6"])[1] == 340


def test_names_that_only_sound_like_totals_are_data(read):
    lines = "Total Energies,50", "All Saints flood,70", "Max Meier,20", "Acme,10"
    assert read("Client,Paid", *lines)[2] == 37.5


def test_a_label_that_many_rows_share_is_a_kind_of_claim(read):
    lines = [f"{'' if k % 3 else k},{('All', 'Fire')[k % 2]},{k * k % 89 + 1}" for k in range(9000)]
    assert read("Ref,Cover,Paid", *lines)[2] == pytest.approx(
        np.mean(np.arange(9000) ** 2 % 89 + 1)
    )


def test_a_row_with_its_own_year_is_never_dropped_on_odds(read):
    lines = "2018,1234.57,88.21", "2019,4321.13,17.03", "2020,5555.70,105.24", "2021,9.5,1"
    with pytest.raises(fgm.InputError, match=r"row 4: it is the total.*--keep-rows 4"):
        read(HEAD, *lines)
    assert read(HEAD, "2018,100,10", "2019,200,30", "2020,300,40")[1] == 340


def test_a_frames_index_can_label_a_total():
    frame = pd.DataFrame({"a": [1.0, 2.0, 4.0], "b": [3.0, 1.0, 1.0]})
    frame.loc["Total"] = frame.sum()
    with pytest.warns(fgm.InputWarning, match="row Total"):
        assert fgm.Portfolio.from_losses(frame).mean() == pytest.approx(4)


@pytest.mark.parametrize(
    "label",
    [
        *("AY", "UWY", "FY", "AccidentYear", "Jahr", "Policy", "Claim ref", "ClaimNo", "PolicyID"),
        *("EventID", "Year of loss", "Schadenjahr", "Vuosi", "年度"),
    ],
)
def test_a_label_is_no_risk(read, label):
    names, top, _, notices = read(f"{label},Property", "2020,100", "2021,300")
    assert (names, top) == (["Property"], 300) and repr(label) in notices


@pytest.mark.parametrize(
    "labels",
    [
        range(1, 9),
        range(202001, 202009),
        [4100234, 4100251, 4100198, 4100377, 4100412, 4100419, 4100530, 4100101],
        [f"00{k * 37}" for k in range(1, 9)],
        [2015, 2015, 2016, 2016, 2017, 2018, 2018, 2018],
    ],
)
def test_labels_are_known_by_their_numbers(read, labels):
    losses = [120, 45, 300, 88, 17, 260, 31, 150]
    lines = [f"{label},{loss}" for label, loss in zip(labels, losses, strict=True)]
    assert read("Tunnus,Palo", *lines)[:2] == (["Palo"], 300)


@pytest.mark.parametrize(
    "heading", ["Premium", "Gross written premium", "Loss ratio", "Claim count", "Number of claims"]
)
def test_a_column_that_is_no_loss(read, heading):
    names, top, _, notices = read(f"Year,{heading},Paid to date", "2020,870,100", "2021,910,300")
    assert (names, top) == (["Paid to date"], 300) and heading in notices


def test_percentages_are_losses_only_if_all_are(read):
    assert read("Year,Fire,SQ", "2020,100,12%", "2021,300,33%")[:2] == (["Fire"], 300)
    assert read("Year,Fire,Motor", "2020,50%,75%", "2021,100%,25%")[1] == 1.75


IDS = [5839201, 1290344, 7730912, 3348120, 9012873, 2209381, 6654019, 4471230, 8120456, 1987203]


@pytest.mark.parametrize(
    ("lines", "message"),
    [
        (["Premium risk,Fire", "870.5,100", "910,300"], "may be no loss"),
        (["Motor PY,Fire", "870,100", "910,300"], "its numbers are not"),
        (["X,Fire", "2004,100", "2011,300", "2019,50"], "could be years"),
        (["X,Fire", *(f"{own},{k * k + 7}" for k, own in enumerate(IDS))], "identifiers"),
        (["Gross loss,Net loss,Fire", "10,7,3.5", "20,12,1"], "same losses twice"),
        (["Fire,P,Q", "50,200,0.25", "90,300,0.3", "70,100,0.7", "20,400,0.05"], "over"),
    ],
)
def test_a_column_in_doubt_is_settled_by_an_option(read, lines, message):
    with pytest.raises(fgm.InputError, match=f"{message}.*--columns"):
        read(*lines)
    assert read(*lines, columns=["fire"])[0] == ["Fire"]


@pytest.mark.parametrize(
    ("cell", "value"),
    [
        *[
            ("1.2m", 1.2e6),
            ("350k", 3.5e5),
            ("1 200,50 EUR", 1200.5),
            ("nil", 0),
            ("£2.5bn", 2.5e9),
        ],
        *[("1,2 Mio. €", 1.2e6), ("USD 1,200.50", 1200.5), ("12 million", 1.2e7), ("kr 30", 30)],
    ],
)
def test_typed_amounts(read, cell, value):
    assert read("Year;Fire", f"2020;{cell}", f"2021;{cell}")[2] == pytest.approx(value)
    assert read("Fire;Motor", f"{cell};{cell}", "0;0")[2] == pytest.approx(value)


@pytest.mark.parametrize(
    ("lines", "message"),
    [
        (["Fire;Motor", "(500);(20)", "(30);(40)"], "write losses as positive"),
        (["a,b", "€100,5", "7,$100"], "row 2, column 'a' is in €, but row 3, column 'b' is in \\$"),
        (["a (EUR),b", "100,5 USD"], "heading 'a \\(EUR\\)' is in EUR"),
        (["a (€m),b", "100,100000"], "it states no unit"),
        (["a;b", "1.5 lac;2 lac", "3;4"], "row 2.*not a number"),
    ],
)
def test_amounts_that_cannot_be_added(read, lines, message):
    with pytest.raises(fgm.InputError, match=message):
        read(*lines)


def test_one_currency_may_be_written_in_two_ways(read):
    assert read("a,b", "€100,5 EUR", "300,eur 15")[2] == 210


CLAIMS = [
    ("2019-03-01", "Fire", 100),
    ("14/07/2019", "ｆire. ", 50),
    ("3 Dec 2019", "Motor", 30),
    ("2020-01-09 12:30", "Motor", 90),
    ("2020-02-01", "Motor", -10),
    ("20220505", "Fire", 400),
]
LISTING = {"by": "Line", "period": "Date", "amount": "Paid"}


def test_a_listing_is_totalled_by_line_and_year(read):
    lines = [f"C{k},{date},{line},{paid}" for k, (date, line, paid) in enumerate(CLAIMS)]
    names, top, mean, notices = read("Ref,Date,Line,Paid", *lines, "Total,,,660", **LISTING)
    assert (names, top, mean) == (["Fire", "Motor"], 480, pytest.approx(660 / 4))
    assert "no claim in 2021" in notices and "row 8" in notices
    assert read("Ref,Date,Line,Paid", *lines, period="date", amount="paid")[:2] == (["Paid"], 400)
    assert "--period" in read("Year,Line,Paid", "2019,a,5", "2019,b,7", "2020,a,1")[3]


@pytest.mark.parametrize(
    ("line", "choices", "message"),
    [
        ("01/02/19,Fire,5", LISTING, "four digits"),
        ("43831,Fire,5", LISTING, "saved as a number"),
        ("2019-03-01,Fire,#DIV/0!\n2020,Fire,5", LISTING, "row 2, column 'Paid'"),
        ("2019,Fire,\n2020,Fire,5\nTotal,,9", LISTING, "row 2, column 'Paid': it is empty"),
        ("2020,,5", LISTING, "column 'Line': it is empty"),
        ("2020,Fire,-5", LISTING, "no amount is above 0"),
        ("2020,Fire,5", {"by": "Line"}, "needs --period and --amount"),
        ("2020,Fire,5", {"skip_rows": [9]}, "none of the table's rows"),
        ("2020,Fire,5", {"sheet": 2}, "is for a workbook"),
    ],
)
def test_a_bad_listing_or_choice(read, line, choices, message):
    with pytest.raises(fgm.InputError, match=message):
        read("Date,Line,Paid", line, **choices)


@pytest.mark.filterwarnings("ignore::fastfgm.InputWarning")
def test_each_choice_works_in_python_on_the_command_line_and_in_a_model(tmp_path, cli):
    frame = pd.DataFrame(CLAIMS, columns=["Date", "Line", "Paid"]).assign(Reserve=1)
    with pd.ExcelWriter(tmp_path / "claims.xlsx") as writer:
        frame.assign(Paid=1).to_excel(writer, sheet_name="Old", index=False)
        frame.to_excel(writer, sheet_name="New", index=False)
    choices = LISTING | {"sheet": "new", "ignore": "Reserve", "skip_rows": "2", "keep_rows": "3"}
    assert fgm.Portfolio.from_losses(tmp_path / "claims.xlsx", **choices).mean() == 140
    flags = [f"--{name.replace('_', '-')}={value}" for name, value in choices.items()]
    out = cli("run", tmp_path / "claims.xlsx", "--losses", *flags)[1]
    assert "mean 140," in out and "used 5 rows, from 3 to 7 of the sheet 'New'" in out
    keys = "".join(f'{name} = "{value}"\n' for name, value in choices.items())
    (tmp_path / "model.toml").write_text(f'losses = "claims.xlsx"\n{keys}')
    assert fgm.Portfolio.from_file(tmp_path / "model.toml").mean() == 140


@pytest.mark.filterwarnings("ignore::fastfgm.InputWarning")
def test_gzip_and_parquet(tmp_path):
    text = "\n".join([HEAD, *YEARS]).encode()
    (tmp_path / "past.csv.gz").write_bytes(gzip.compress(text))
    pd.read_csv(tmp_path / "past.csv.gz").set_index("Year").to_parquet(tmp_path / "past.parquet")
    for path in list(tmp_path.iterdir()):
        assert fgm.Portfolio.from_losses(path).mean() == pytest.approx(366.25)
        path.write_bytes(path.read_bytes()[:-20])
        with pytest.raises(fgm.InputError, match=r"gzip|Parquet"):
            fgm.Portfolio.from_losses(path)
