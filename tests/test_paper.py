import pytest

from examples import paper_tables


@pytest.mark.parametrize(
    ("table", "count"), list(zip(paper_tables.TABLES, (90, 24, 24, 54, 27), strict=True))
)
def test_each_table_holds_to_its_last_printed_digit(table, count):
    rows = list(table())
    assert len(rows) == count
    for label, value, printed in rows:
        assert value == pytest.approx(
            float(printed), abs=10.0 ** -len(printed.partition(".")[2])
        ), label
