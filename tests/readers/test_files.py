"""Books, histories, models and correlation files, as people save them."""

import numpy as np
import openpyxl
import pandas as pd
import pytest
import reference
from numpy.testing import assert_allclose
from scipy import stats

import fastfgm as fgm
from fastfgm.readers import files, sources

RISKS = [fgm.Layer(fgm.Gamma(2.5, 1200), share=0.5), fgm.Exponential(0.125)]
CLEAN = (
    "name,distribution,shape,scale,rate,share\nZürich,gamma,2.5,1200,,0.5\nB,exponential,,,0.125,\n"
)


@pytest.fixture
def saved(tmp_path):
    def save(content, name="book.csv"):
        (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
        return tmp_path / name

    return save


def workbook(path, rows):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    book.save(path)
    return path


@pytest.mark.filterwarnings("ignore::fastfgm.InputWarning")
@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        *(CLEAN.encode(own) for own in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252")),
        CLEAN.replace("\n", "\r"),
        CLEAN.replace(",", "\t"),
        CLEAN.replace(",", " | "),
        CLEAN.replace(",", ";").replace(".", ",").replace("1200", "1.200"),
        "sep=;\n" + CLEAN.replace(",", ";").replace("1200", "1'200"),
        CLEAN.replace("1200", '"1,200"').replace("0.5", "50 %"),
        CLEAN.replace("1200", "$1\xa0200.00")
        .replace("gamma", " GAMMA ")
        .replace("shape", "Shape "),
        "Our book, 2031\n,,,,,\n\n" + CLEAN.replace("\n", ",,\n\n") + ",,,\n",
        "# made by a script\n" + CLEAN.replace(",,,", ",NA,-,"),
    ],
)
def test_resaved_books_read_as_the_clean_one(saved, content):
    portfolio = fgm.Portfolio.from_file(saved(content))
    assert (portfolio.names, portfolio.risks) == (["Zürich", "B"], RISKS)


def test_workbooks_and_frames(tmp_path, saved):
    rows = [["Title"], [], [None, "Name", "distribution", "shape", "scale", "rate", "share"]]
    rows += [
        [None, 7, "gamma", 2.5, "1200", None, "50%"],
        [],
        [None, "B", "exponential", None, None, 0.125],
    ]
    portfolio = fgm.Portfolio.from_file(workbook(tmp_path / "book.xlsx", rows))
    assert (portfolio.names, portfolio.risks) == (["7", "B"], RISKS)
    frame = pd.read_csv(saved(CLEAN))
    for own in (frame, frame.convert_dtypes(), frame.set_index("name")):
        portfolio = fgm.Portfolio.from_frame(own, "markov:0.5")
        assert (portfolio.names, portfolio.risks, portfolio.copula.alpha) == (
            ["Zürich", "B"],
            RISKS,
            0.5,
        )


@pytest.mark.parametrize(
    ("cell", "message"), [("#DIV/0!", "holds an error"), ("=1+1", "never calculated")]
)
def test_a_broken_workbook_cell_is_not_read_as_blank(tmp_path, cell, message):
    path = workbook(
        tmp_path / "book.xlsx", [["distribution", "rate", "limit"], ["exponential", 1, cell]]
    )
    with pytest.raises(fgm.InputError, match=f"cell C2: .*{message}"):
        fgm.Portfolio.from_file(path)


def test_every_column_of_a_book(saved):
    path = saved(
        "name,distribution,mean,cv,frequency,frequency variance,Claim Probability,deductible,limit,"
        "aggregate_limit,count,a,pmf,notes\n"
        "fleet,gamma,10,0.5,4,12,,2,30,100,,,,x\n"
        "lives,constant,1000,,,,1%,,unlimited,,3,,,\n"
        "other,invgamma,,,,,,,,,,4,,\n"
        "table,discrete,,,,,,,,,,,0.5 0.25 0.25,\n"
    )
    fleet = fgm.Layer(
        fgm.Compound(stats.nbinom(2, 1 / 3), fgm.Layer(fgm.Gamma(4, 2.5), 2, 30)), limit=100
    )
    portfolio = fgm.Portfolio.from_file(path)
    assert portfolio.names == ["fleet", "lives", "lives", "lives", "other", "table"]
    assert_allclose(
        [risk.mean() for risk in portfolio.risks], [fleet.mean(), 10, 10, 10, 1 / 3, 0.75]
    )
    assert portfolio.risks[0].variance() == pytest.approx(fleet.variance())


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (
            'distribution,mean\nexponential,"1,000"\n',
            "row 2, column 'mean': '1,000' could mean 1 or 1000",
        ),
        ("distribution;mean\nexponential;1.000\n", "could mean 1 or 1000"),
        ("distribution,mean\nexponential,1,000\n", "row 2: cell 3.*no column name"),
        ("distribution,mean,deductable\nexponential,1,2\n", "did you mean 'deductible'"),
        (
            "distribution,mean,sd\n\nlognorml,1,2\n",
            "row 3, column 'distribution'.*did you mean 'lognormal'",
        ),
        ("distribution,mean,sd\ngamma,1,-2\n", "row 2, column 'sd': sd must be above 0"),
        ("distribution,mean,sd\ngamma,1,two\n", "row 2, column 'sd': 'two' is not a number"),
        ("distribution,mean,sd,cv\ngamma,1,2,2\n", "exactly one of"),
        ("distribution,shape\ngamma,1\n", "column 'scale': it is missing"),
        ("distribution,rate,shape\nexponential,1,2\n", "column 'shape': this row has no use"),
        ("distribution,rate,share\nexponential,1,50\n", "column 'share': share must be between"),
        ("distribution,rate,count\nexponential,1,2.5\n", "column 'count'.*whole"),
        ("distribution,rate,count\nexponential,1,1e12\n", "over the limit"),
        (
            "name,distribution,rate\na,exponential,1\na,exponential,2\n",
            "row 3, column 'name'.*also in row 2",
        ),
        ("distribution,rate,Rate\nexponential,1,2\n", "appears twice"),
        ("fire,flood\n1,2\n", "--losses"),
        ("distribution,rate\n", "no rows"),
        ("\n\n", "empty"),
        (b"PK\x03\x04broken", "not a readable xlsx"),
        (bytes(range(256)), "not"),
    ],
)
@pytest.mark.filterwarnings("ignore::fastfgm.InputWarning")
def test_a_bad_book_names_the_cell_and_the_cause(saved, content, message):
    with pytest.raises(ValueError, match=message):
        fgm.Portfolio.from_file(saved(content))


def test_size_limits(saved, monkeypatch):
    monkeypatch.setattr(sources, "MOST_ROWS", 2)
    with pytest.raises(fgm.LimitError, match="rows"):
        fgm.Portfolio.from_file(saved(CLEAN))
    monkeypatch.setattr(files, "MOST_BYTES", 20)
    with pytest.raises(fgm.LimitError, match="MiB"):
        fgm.Portfolio.from_file(saved(CLEAN))


HISTORY = "Date,Year,Place,fire,flood,All\n" + "".join(
    f"2031-01-{day:02},2031,town {day},{day * 1.5},{day % 3},{day * 1.5 + day % 3}\n"
    for day in range(1, 13)
)


def test_a_history_leaves_out_dates_text_and_totals(saved):
    with pytest.warns(fgm.InputWarning) as caught:
        portfolio = fgm.Portfolio.from_losses(saved(HISTORY + "Total,,,117,12,129\n"))
    assert (portfolio.names, portfolio.mean()) == (["fire", "flood"], pytest.approx(10.75))
    notices = " ".join(str(own.message) for own in caught)
    assert all(
        text in notices
        for text in ("'Date', 'Year', 'Place'", "'All', the total of fire, flood", "row 14")
    )
    frame = pd.read_csv(saved(HISTORY), parse_dates=["Date"])
    assert fgm.Portfolio.from_losses(frame, columns=["FLOOD"]).mean() == pytest.approx(1)


def test_a_history_of_one_column_with_decimal_commas(saved):
    assert fgm.Portfolio.from_losses(saved("loss\n1,5\n2\n2,5\n")).mean() == pytest.approx(2)


@pytest.mark.parametrize(
    ("content", "columns", "message"),
    [
        (HISTORY, ["fire", "flood", "All"], "count twice"),
        (HISTORY, ["fyre"], "did you mean 'fire'"),
        ("a,b\n1,2\n3,\n", None, "row 3, column 'b': it is empty"),
        ("a,b\n-1,-2\n-3,-7\n", None, "no amount is above 0"),
        ("a,b\n1,2\n3,4\n5,oops\n", None, "row 4, column 'b': 'oops'"),
        ("1,2\n3,4\n", None, "no header"),
    ],
)
def test_a_bad_history(saved, content, columns, message):
    with pytest.raises(fgm.InputError, match=message):
        fgm.Portfolio.from_losses(saved(content), columns=columns)


INLINE = "".join(
    f'[[risks]]\nname = "{name}"\ndistribution = "exponential"\nrate = 1\n' for name in "abc"
)


@pytest.mark.parametrize(
    ("text", "copula"),
    [
        ('type = "END"', fgm.END(3)),
        ('Type = "markov"\nAlpha = "50%"', fgm.Markov(3, 0.5)),
        ('type = "exchangeable"\ntheta = {2 = 0.2}', fgm.Exchangeable.from_theta(3, {2: 0.2})),
        ('type = "exchangeable"\ncount_pmf = [0.5, 0, 0, 0.5]', fgm.EPD(3)),
        (
            'type = "atoms"\nvectors = [[0, 0, 0], [1, 1, 1]]\nprobabilities = [0.5, 0.5]',
            fgm.EPD(3),
        ),
        ('type = "table"\npmf = [0.5, 0, 0, 0, 0, 0, 0, 0.5]', fgm.EPD(3)),
        ('type = "natural"\ntheta = [0.1, 0.2, 0, 0.3]', fgm.Natural(3, [0.1, 0.2, 0, 0.3])),
        (
            'type = "natural"\nterms = [{risks = ["c", 0], theta = 0.2}]',
            fgm.Natural(3, {(0, 2): 0.2}),
        ),
        (
            'type = "tree"\nedges = [{risks = ["a", "c"], theta = 0.2}]',
            fgm.Natural(3, {(0, 2): 0.2}),
        ),
        (
            'type = "blocks"\nblocks = [{size = 1, type = "epd"}, {size = 2, type = "end"}]',
            fgm.Natural(3, {(1, 2): -1}),
        ),
        (
            'type = "mixture"\nparts = '
            '[{weight = 0.25, type = "epd"}, {weight = 0.75, type = "end"}]',
            fgm.Independence(3),
        ),
        ('type = "spearman"\nmatrix = "rho.csv"', fgm.Natural(3, {(0, 2): 0.6})),
    ],
)
def test_a_model_file_states_any_copula(saved, text, copula):
    saved(";C;a;b\nb;0;0;1\na;20%;1;\nc;1;;\n", "rho.csv")
    found = fgm.Portfolio.from_file(saved(f"{INLINE}[copula]\n{text}", "model.toml")).copula
    u = np.array(reference.vectors(3), float)
    assert_allclose(found.pdf(u), copula.pdf(u), atol=1e-9)


def test_a_model_file_with_a_mixture_or_another_file(saved):
    mixture = """[[risks]]
        distribution = "mixture"
        frequency = 2
        parts = [
            {weight = 0.5, distribution = "lomax", mean = 3, cv = 2},
            {weight = 0.5, distribution = "empirical", losses = [0, 2]},
        ]"""
    assert fgm.Portfolio.from_file(saved(mixture, "model.toml")).mean() == pytest.approx(4)
    saved(HISTORY, "past.csv")
    path = saved(
        'losses = "past.csv"\ncolumns = ["fire", "flood"]\ncopula = "fit:markov"', "model.toml"
    )
    assert isinstance(fgm.Portfolio.from_file(path).copula, fgm.Markov)
    assert isinstance(fgm.Portfolio.from_file(path, "epd").copula, fgm.EPD)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("risks = [", "not valid TOML"),
        ("version = 2\n" + INLINE, "upgrade"),
        ('coupla = "epd"\n' + INLINE, "did you mean 'copula'"),
        (INLINE + "limt = 3", r"risk 3 \(c\).*did you mean 'limit'"),
        (INLINE + "limit = -3", r"risk 3 \(c\), key 'limit'"),
        (INLINE + '[copula]\ntype = "markov"', "needs the key 'alpha'"),
        (INLINE + '[copula]\ntype = "exchangeable"\ncount_pmf = [0.5, 0.5]', "covers 1 risks"),
        ('risks = "absent.csv"', "cannot read"),
    ],
)
def test_a_bad_model_file(saved, text, message):
    with pytest.raises(fgm.InputError, match=message):
        fgm.Portfolio.from_file(saved(text, "model.toml"))
