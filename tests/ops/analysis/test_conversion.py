"""`to_arrow` gives what the objects hold, in types that pandas and Polars take."""

import sys
from dataclasses import asdict
from decimal import Decimal as D

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import twinbook
from twinbook import Engine, to_arrow
from twinbook.engine.model.batches import join_commands
from twinbook.engine.model.commands import order_command
from twinbook.engine.records import Action
from twinbook.ops.analysis import conversion


def rows_of(table):
    for index, field in enumerate(table.schema):
        if pa.types.is_timestamp(field.type):
            table = table.set_column(index, field.name, table[index].cast(pa.int64()))
    table.validate(full=True)
    return table.to_pylist()


def rows_like(records):
    rows = [asdict(record) for record in records]
    for row in rows:
        row |= {name: str(row[name]) for name in ("id", "maker_id") if row.get(name) is not None}
    return rows


@pytest.mark.parametrize("what", ["events", "commands"])
def test_an_iterator_and_a_list_give_what_the_objects_hold(mixed, what):
    read = getattr(mixed, what)
    objects, begun = list(read()), read()
    expected = rows_like(objects)
    next(begun)
    assert rows_of(to_arrow(read())) == rows_of(to_arrow(objects)) == expected
    assert rows_of(to_arrow(begun)) == expected[1:]
    assert to_arrow(read()).column_names == list(expected[0])


def test_pandas_and_polars_take_each_table(journal):
    engine = journal.engine_at()
    for rows in (journal.events(), journal.commands(), engine.orders(), engine.positions()):
        table = to_arrow(rows)
        assert pl.from_arrow(table).shape == table.to_pandas().shape == table.shape
    assert rows_of(to_arrow(engine.orders())) == rows_like(engine.orders()) != []
    assert rows_of(to_arrow(engine.positions())) == rows_like(engine.positions()) != []
    trades = list(journal.events(event="trade"))
    frame = pl.DataFrame(to_arrow(journal.events())).filter(pl.col("event") == "trade")
    assert frame["price"].sum() == sum(each.price for each in trades)
    frame = to_arrow(journal.events(event="trade")).to_pandas()
    own = sum(each.account == each.maker_account for each in trades)
    assert (frame.account == frame.maker_account).sum() == own


def test_a_time_from_a_frame_goes_back_into_a_call_whole():
    engine = Engine({"X": 1})
    engine.time = 1_800_000_000_123_456_789
    moment = to_arrow(engine.submit(1, "buy", 1, 1)).to_pandas().time[0]
    engine.advance(moment + pd.Timedelta(1))
    assert engine.time == 1_800_000_000_123_456_790


def test_a_depth_is_a_row_for_each_level():
    engine = Engine({"X": "0.5"})
    engine.submit(1, "buy", "9.5", 2)
    engine.submit(2, "sell", 11, 3)
    assert rows_of(to_arrow(engine.depth())) == [
        {"side": "buy", "price": D("9.5"), "qty": 2, "orders": 1},
        {"side": "sell", "price": 11, "qty": 3, "orders": 1},
    ]


def test_nothing_still_has_its_columns(journal):
    engine = Engine({"X": 1})
    for empty, column in [
        (to_arrow([]), "maker_id"),
        (to_arrow(engine.orders(), record=twinbook.Order), "filled"),
        (to_arrow(engine.depth()), "orders"),
        (to_arrow(np.zeros(0, twinbook.EVENT_DTYPE), engine.catalog), "maker_id"),
        (to_arrow(journal.events(order="none")), "maker_id"),
        (to_arrow(journal.commands(order="none")), "detail"),
    ]:
        assert pl.from_arrow(empty)[column].len() == len(empty.to_pandas()) == 0


STEPS = st.builds(lambda units, places: D(units).scaleb(-places), *[st.integers(1, 9)] * 2)
COUNTS = st.integers(1, 5) | st.integers(1, 10**18)
IDS = st.integers(0, 2**64 - 1) | st.text("aé€ 0", min_size=1, max_size=20)
ORDERS = st.tuples(IDS, st.sampled_from("ABC"), st.sampled_from(["buy", "sell"]), COUNTS, COUNTS)


@settings(max_examples=40)
@given(st.lists(STEPS, min_size=4, max_size=4), st.lists(ORDERS, min_size=1, max_size=12))
def test_arrays_are_exact_for_any_steps_sizes_and_ids(steps, orders):
    engine = Engine()
    engine.add_instrument("A", *steps[:2])
    engine.add_instrument("B", *steps[2:])
    terms = [
        {
            "id": id,
            "symbol": symbol,
            "side": side,
            "price": ticks * steps[0],
            "qty": lots * steps[1],
        }
        for id, symbol, side, ticks, lots in orders
    ]
    batch = join_commands([order_command(engine.catalog, Action.NEW, **each) for each in terms])
    events = engine.process(batch)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(conversion, "RUN_RECORDS", 3)
        assert rows_of(to_arrow(events, engine.catalog)) == rows_like(engine.decode(events))
    commands = to_arrow(batch, engine.catalog).select(list(terms[0]))
    assert rows_of(commands) == [each | {"id": str(each["id"])} for each in terms]


def test_one_absurd_order_spoils_only_its_own_cell():
    engine = Engine({"X": "0.01", "FINE": "1e-18", "COARSE": "1e17"})
    orders = [("X", "1e999999999"), ("X", "1e-40"), ("COARSE", "1e30"), ("X", "2.50")]
    batch = join_commands(
        [
            order_command(
                engine.catalog, Action.NEW, f"o{id}", symbol=s, side="buy", price=p, qty=1
            )
            for id, (s, p) in enumerate(orders)
        ]
    )
    batch.view(np.uint8)[16] = 0xFF  # the first id is not UTF-8
    events = engine.process(batch)
    with pytest.warns(UserWarning, match="some values of price are left empty"):
        table = to_arrow(events, engine.catalog)
    assert table["price"].to_pylist() == [None, None, None, D("2.5")]
    assert table["id"].to_pylist() == [str(event.id) for event in engine.decode(events)]


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        (lambda engine: np.zeros(1, twinbook.EVENT_DTYPE), "engine.catalog"),
        (lambda engine: np.zeros(1), "of EVENT_DTYPE or COMMAND_DTYPE"),
        (lambda engine: engine, "not Engine"),
        (lambda engine: [1], "not int"),
        (lambda engine: engine.submit(1, "buy", 1, 1) + engine.orders(), "not Event and Order"),
    ],
)
def test_what_is_no_table_is_named(rows, message):
    with pytest.raises(TypeError, match=message):
        to_arrow(rows(Engine({"X": 1})))


def test_the_missing_extra_is_named_and_only_tables_need_it(journal, monkeypatch):
    monkeypatch.delitem(sys.modules, "twinbook.ops.analysis.arrow_table", raising=False)
    monkeypatch.setitem(sys.modules, "pyarrow", None)
    with pytest.raises(twinbook.TwinbookError, match=r"twinbook\[arrow\]"):
        to_arrow(list(journal.commands(until=9)))
