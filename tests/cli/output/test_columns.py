"""Tables that fit a width: one header, whole words, and no value lost."""

from hypothesis import given
from hypothesis import strategies as st
from rich.cells import cell_len

from twinbook.cli.output.columns import AlignedColumns

NAMES = ("seq", "symbol", "account", "id", "price", "maker_id", "reason", "detail")
WORDS = st.text("xyz019-日", max_size=18)
ROWS = st.fixed_dictionaries(
    dict.fromkeys(NAMES, WORDS | st.just("SAME")) | {"seq": st.integers(0, 10**12).map(str)}
)


@given(
    st.lists(st.lists(ROWS, min_size=1, max_size=4), min_size=1, max_size=3), st.integers(40, 150)
)
def test_any_rows_fit_under_one_header_with_every_value_whole(batches, width):
    table = AlignedColumns(NAMES, width=width)
    lines = "".join(table.lines(rows, {"seq", "price"}) for rows in batches).splitlines()
    assert max(map(cell_len, lines)) <= width
    assert sum("seq" in line.split() for line in lines) == 1
    words = {word.rpartition("=")[2] for line in lines for word in line.split()}
    assert {value for rows in batches for row in rows for value in row.values()} - {""} <= words


def test_a_narrow_table_says_where_a_later_row_differs():
    names = ("seq", "time", "symbol", "id", "reason")
    table = AlignedColumns(names, width=30)
    rows = [
        ("1", "2026-03-04T23:59:59.123456789Z", "LONG-SYMBOL", "a", ""),
        ("2", "2026-03-05T00:00:00.000000000Z", "OTHER", "an-id-that-is-long", "no such thing"),
    ]
    text = "".join(table.lines([dict(zip(names, row, strict=True))], ()) for row in rows)
    assert [" ".join(line.split()) for line in text.splitlines()] == [
        "2026-03-04, times in UTC",
        "Unless a row says otherwise:",
        "symbol=LONG-SYMBOL",
        "seq time id",
        "1 23:59:59.123 a",
        "2026-03-05, times in UTC",
        "2 00:00:00.000 *",
        "symbol=OTHER",
        'reason="no such thing"',
        "id=an-id-that-is-long",
    ]
