"""Agreement of printed events with decoded events, on the general path and the fast path."""

import csv
import io
import json
from decimal import Decimal
from unittest import mock

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from twinbook.cli.output import COLUMNS, EventPrinter, printer
from twinbook.engine.model.catalog import Catalog, Instrument
from twinbook.engine.model.events import decode_events, without_answers
from twinbook.engine.records import ABSENT, OFF_GRID, Column, Event, EventFlag, EventKind, Reason
from twinbook.engine.structs import join_rows

CATALOG = Catalog(
    [
        Instrument.of("ACME", "0.01"),
        Instrument.of('=A,"1"', "0.125", "10"),
        Instrument.of("é" * 20, "5", "0.00000001"),
        Instrument.of('"' * 64, "0.000000000000000001"),
    ],
    ["trader", "@a b", '"' * 64],
)
COUNTS = st.sampled_from([ABSENT, OFF_GRID, 0, 1, 100, 2**63 - 1]) | st.integers(-(10**17), 10**17)
COUNTERS = st.integers(0, 2) | st.integers(0, 2**63 - 1)
FIELDS = {
    **dict.fromkeys(("seq", "time", "request", "trade_id"), COUNTERS),
    **dict.fromkeys(("price", "qty", "leaves"), COUNTS),
    **dict.fromkeys(("id", "maker_id"), st.integers(0, 2**64 - 1) | st.just(2**64 - 1)),
    "kind": st.sampled_from(sorted(set(EventKind) - {EventKind.TEXT}, key=int)),
    "reason": st.sampled_from(Reason),
    "side": st.sampled_from([1, 2, 0, -3]),
    "flags": st.integers(0, 2 * max(EventFlag) - 1),
    "instrument": st.sampled_from([0, 1, 2, 3, -1]),
    "account": st.sampled_from([0, 1, 2, -1, -2]),
}
TEXTS = st.tuples(
    st.sampled_from([Column.ID, Column.MAKER_ID]) | st.sampled_from(Column),
    st.text("ab1-", max_size=64) | st.text('a1.=",\\\x1b\0\né', max_size=5),
)


def event(texts=(), **fields):
    rows = Event.zeros(len(texts) + 1)
    for position, (column, text) in enumerate(texts):
        rows.view(np.uint8).reshape(len(rows), -1)[position, -64:] = list(
            text.encode().ljust(64, b"\0")
        )
        rows[position]["kind"], rows[position]["column"] = EventKind.TEXT, column
    for name, value in fields.items():
        rows[-1][name] = value
    return rows


EVENTS = st.lists(st.builds(event, st.lists(TEXTS, max_size=2), **FIELDS), max_size=6).map(
    lambda parts: join_rows(parts, Event)
)


def printed(rows, format, compiled=False):
    stream = io.BytesIO()
    with (
        mock.patch.object(printer, "COMPILE_AFTER_RECORDS", 0 if compiled else 2**62),
        EventPrinter(format, stream) as output,
    ):
        output.write(rows, CATALOG)
    return stream.getvalue().decode()


@given(EVENTS, st.sampled_from(["csv", "jsonl"]))
def test_the_fast_path_agrees_with_the_general_path(rows, format):
    assert printed(rows, format, compiled=True) == printed(rows, format)


@given(EVENTS)
def test_json_and_csv_say_what_the_decoded_events_say(rows):
    events = decode_events(without_answers(rows), CATALOG)
    objects = [json.loads(line) for line in printed(rows, "jsonl").splitlines()]
    cells = list(csv.DictReader(io.StringIO(printed(rows, "csv"))))
    for decoded, members, row in zip(events, objects, cells, strict=True):
        assert tuple(members) == tuple(row) == COLUMNS
        for column in COLUMNS:
            value = getattr(decoded, column)
            if isinstance(value, Decimal):
                assert members[column] == row[column] == f"{value:f}"
            elif isinstance(value, str):
                assert members[column] == value
                assert row[column] in (value, f"'{value}") or not value.isprintable()
            else:
                is_id = value is not None and column.endswith("id") and column != "trade_id"
                assert members[column] == (str(value) if is_id else value)
                assert row[column] == ("" if value is None else str(value))


@pytest.mark.parametrize("format", ["csv", "jsonl"])
def test_ordinary_events_never_take_the_general_path(format):
    texts = [(Column.MAKER_ID, "m-1"), (Column.ID, "t1")]
    rows = join_rows([event(texts, kind=EventKind.TRADE), event(id=2**64 - 1)] * 3000, Event)
    with mock.patch.object(printer, "decode_events", side_effect=AssertionError):
        fast = printed(rows, format, compiled=True)
    assert fast == printed(rows, format)


@pytest.mark.parametrize("compiled", [False, True])
def test_a_bust_is_printed_as_its_trade_and_a_delisting_has_only_a_symbol(compiled):
    trade = {"side": 1, "price": 100, "qty": 2, "id": 7, "trade_id": 3, "reason": Reason.OPERATOR}
    parts = [
        event([(Column.MAKER_ID, "m")], kind=EventKind.BUSTED, **trade),
        event(kind=EventKind.DELISTED, account=-2, price=ABSENT, qty=ABSENT),
    ]
    assert printed(join_rows(parts, Event), "csv", compiled).splitlines()[1:] == [
        "0,0,,busted,ACME,trader,7,buy,1.00,2,,m,3,operator",
        "0,0,,delisted,ACME,,,,,,,,,",
    ]


def test_amounts_have_the_places_of_their_step():
    rows = event(instrument=2, price=20, qty=1, leaves=0)
    assert ",100,0.00000001,0.00000000," in printed(rows, "csv")
    assert ",1.00,1,0," in printed(event(price=100, qty=1), "csv")


@pytest.mark.parametrize("text", ["=1+1", "+1", "-1", "@SUM(A1)", " =1", "'=1"])
def test_a_spreadsheet_is_given_no_formula(text):
    (row,) = csv.DictReader(io.StringIO(printed(event([(Column.ID, text)]), "csv")))
    assert row["id"] == f"'{text}"


@pytest.mark.parametrize("format", ["table", "csv", "jsonl"])
def test_a_terminal_is_given_no_control_character(format):
    text = printed(event([(Column.ID, "\x1b[2J\x9b\u202e\r\n[b]")]), format)
    assert "[2J" in text and "[b]" in text
    assert text.replace("\n", "").isprintable()
    assert text.count("\n") == (1 if format == "jsonl" else 2)


def test_a_table_keeps_its_one_header_when_values_grow():
    stream = io.BytesIO()
    with EventPrinter("table", stream) as output:
        for order_id in (1, 2, 123456, 10**15):
            output.write(event(id=order_id, time=10**18), CATALOG)
    lines = stream.getvalue().decode().splitlines()
    assert ["seq" in line for line in lines] == [True, False, False, False, False]
    assert lines[0].index(" id ") == lines[3].index(" 123456 ") == lines[4].index(f" {10**15} ")
    assert "2001-09-09T01:46:40.000000000Z" in lines[1]
