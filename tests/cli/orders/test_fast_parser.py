"""Agreement of the parser's fast path with its general path, and of the writer with both."""

import io
import json
from unittest import mock

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.cli.files import outcome, read, small_catalog
from twinbook.cli.orders import Listings
from twinbook.cli.orders.fast import parser as fast_parser
from twinbook.cli.orders.rows import RowReader
from twinbook.cli.orders.vocabulary import COLUMNS
from twinbook.cli.orders.writer import write_csv, write_jsonl
from twinbook.engine.model.batches import join_commands
from twinbook.engine.model.catalog import Catalog, Instrument, Step
from twinbook.engine.model.commands import order_command
from twinbook.engine.records import Action
from twinbook.ops.harness.workload import Mix, Workload

AMOUNTS = [
    "5", "10", "100", "0", "007", "0.125", "1.25", "1.250", "2.5000", "-5", "-0", "0.00000001",
    "9" * 18, "9" * 16, "1" + "0" * 18, "0." + "0" * 16 + "1",
]  # fmt: skip
ODD_AMOUNTS = ["1.", ".5", "1.2.3", "-", "1,5", "1,250", "1e-2", " 5", "+5", "x", "", " "]
ODD_AMOUNTS += ["$5", "$-5", "$", "$$5", "5 EUR", "MKT"]
IDS = ["0", "1", "007", "a", "a-b_c", "1e5", "x" * 64, *(str(2**64 + n) for n in (-7, -1, 0, 4))]
ODD_IDS = ["", "x" * 65, "-1", "1.0", "1E+5", "é", " a", "'1", 'a"b', "a\\b", "9" * 20, str(2**63)]
# By column: cells that a run of rows can share, and cells to meet after those.
CELLS = {
    "action": (["new", "", "modify", "cancel", "NEW"], ["action", "buy", "mass_cancel", "x"]),
    "symbol": (["ACME", "BOND", "COIN", ""], ["acme", "NOPE", "y" * 120]),
    "account": (["trader", "Müller", ""], ["nobody"]),
    "id": (IDS, ODD_IDS),
    "side": (["buy", "S"], ["", "hold"]),
    "price": (AMOUNTS, ODD_AMOUNTS),
    "qty": (AMOUNTS, ODD_AMOUNTS),
    "total_qty": ([""], AMOUNTS),
    "type": (["", "limit", "MKT"], ["stop", "trailing_stop", "LOC", "x"]),
    "tif": (["", "ioc", "fok", "OPG", "at_close"], ["gtd", "MOO", "x"]),
    "stop_price": (["", "", *AMOUNTS], ODD_AMOUNTS),
    "display_qty": (["", "0", "0", *AMOUNTS], ODD_AMOUNTS),
    "post_only": (["", "true", "false"], ["Y", "x"]),
    "stp": (["", "cancel_both", "decrement"], ["x"]),
    "expires": (["", "2026-03-04", "1772641800"], ["03/04/2026"]),
    "status": (["", "open"], ["filled"]),
    "event": ([""], ["add", "cancel", "trade"]),
    "hidden": (["", "0", "no"], ["5"]),
    "desk": (["", "Canada", "io"], ["IOC", " cancel ", "reduce_only"]),
    "note": ([""], ["a;b", 'a"b', "a\nb"]),
}

# Rows with the terms that share a field, and mostly with one of them.
SHARED_CELLS = {name: CELLS[name] for name in ("symbol", "id", "side", "price", "qty", "tif")} | {
    "type": (["MKT", "limit", "MKT"], ["stop", "TRAIL"]),
    "action": (["new"], ["cancel", "modify"]),
    "trail_percent": ([""], ["", "", "1"]),
}
SHARED_TERMS = ("trail", "min_qty", "quote_qty", "stop_price")


@st.composite
def shared_tables(draw):
    """Rows of one of the terms that share a field, with another now and then."""
    random = draw(st.randoms(use_true_random=True))
    term = random.choice(SHARED_TERMS[:3])
    cells = SHARED_CELLS | dict.fromkeys(SHARED_TERMS, ([""], AMOUNTS))
    cells[term] = ([*AMOUNTS, "1" + "0" * 30], ODD_AMOUNTS)
    if term == "trail":
        cells["type"] = (["TRAIL", "trailing_stop"], ["stop", ""])
        cells["action"] = (["new", "modify"], ["cancel"])
    row = {column: usual[0] for column, (usual, _) in cells.items()}
    rows = []
    for _ in range(60):
        column = random.choice([*cells, *[term] * 6])
        row = row | {column: random.choice(cells[column][0])}
        odd = {column: random.choice(cells[column][1])} if random.random() < 0.05 else {}
        rows += [row | odd] * 2
    return list(cells), rows, random


@st.composite
def tables(draw):
    """Rows that mostly repeat one another's words, so that they take the fast path."""
    random = draw(st.randoms(use_true_random=True))
    columns = [
        each
        for each in CELLS
        if each in ("side", "price", "qty") or random.random() < (0.9 if each == "id" else 0.6)
    ]
    random.shuffle(columns)
    row = {column: CELLS[column][0][0] for column in columns}
    rows = []
    for _ in range(60):
        column = random.choice(columns)
        row = row | {column: random.choice(CELLS[column][0])}
        rows.append(
            row | {column: random.choice(CELLS[column][1])} if random.random() < 0.04 else row
        )
    return columns, rows, random


def assert_agreement(text, **options):
    general, error = outcome(text, **options)
    fast, fast_error = outcome(text, compiled=True, **options)
    assert (fast.tobytes(), fast_error) == (general.tobytes(), error)


@settings(max_examples=400)
@given(tables() | shared_tables(), st.sampled_from(",;\t"), st.booleans(), st.booleans())
def test_both_paths_agree_on_csv(table, delimiter, commas, listing):
    columns, rows, random = table

    def format_cell(cell):
        cell = cell.replace(".", ",") if commas and delimiter != "," else cell
        return '"' + cell.replace('"', '""') + '"' if random.random() < 0.2 else cell

    lines = [columns, *([format_cell(row[column]) for column in columns] for row in rows)]
    text = "".join(delimiter.join(line) + random.choice(["\n", "\n", "\n\n"]) for line in lines)
    assert_agreement(text, listings=Listings(Step.of("0.5"), True) if listing else None)


@settings(max_examples=300)
@given(
    tables() | shared_tables(), st.sampled_from([",", ", "]), st.sampled_from([None, None, "comma"])
)
def test_both_paths_agree_on_json_lines(table, comma, mark):
    _, rows, random = table
    if random.random() < 0.8:  # any other key leaves a row to the general path
        rows = [{key: row[key] for key in row if key in COLUMNS} for row in rows]

    def format_cell(cell):
        bare = 0.3 if cell.replace(".", "").isdigit() and cell != "007" else 0.005
        return (cell or "null") if random.random() < bare else json.dumps(cell, ensure_ascii=False)

    members = ((f'"{key}":{format_cell(cell)}' for key, cell in row.items()) for row in rows)
    assert_agreement("".join("{" + comma.join(each) + "}\n" for each in members), decimal_mark=mark)


def test_both_paths_agree_where_a_row_differs_from_the_last_in_more_than_amounts():
    assert_agreement("action,id\nmass_cancel,\nmass_cancel,7\n")
    assert_agreement("action,id,qty,total_qty\nmodify,1,,5\nmodify,1,,6\nmodify,1,7,\nmodify,1,8,9")


@pytest.mark.parametrize("write", [write_csv, write_jsonl])
@pytest.mark.parametrize(("symbols", "max_general_rows"), [(1, 20), (60, 600)])
def test_simple_rows_seldom_take_the_general_path(write, symbols, max_general_rows):
    catalog = Catalog([Instrument.of(f"S{n}", "0.25") for n in range(symbols)], ["trader"])
    commands = Workload(10_000, mix=Mix.AGED, symbols=symbols).commands()
    stream = io.BytesIO()
    write(stream, [commands], catalog)
    with (
        mock.patch.object(fast_parser, "_FIRST_SLOTS", 32),  # so that the table has to grow
        mock.patch.object(
            RowReader, "command", autospec=True, side_effect=RowReader.command
        ) as spy,
    ):
        records = read(stream.getvalue(), compiled=True, catalog=catalog)
    assert records.tobytes() == commands.tobytes()
    assert 0 < spy.call_count <= max_general_rows


@pytest.mark.parametrize(
    "row", ["new,TRAIL,,1,{},,", "modify,,,,{},,", "new,,5,99,,{},", "new,MKT,,,,,{}.999"]
)
def test_the_terms_that_share_a_field_take_the_fast_path(row):
    rows = (f"{number},buy,{row.format(number)}\n" for number in range(1, 50))
    text = "id,side,action,type,price,qty,trail,min_qty,quote_qty\n" + "".join(rows)
    with mock.patch.object(
        RowReader, "command", autospec=True, side_effect=RowReader.command
    ) as spy:
        records = read(text, compiled=True)
    assert spy.call_count <= 2 and records.tobytes() == read(text).tobytes()


def test_both_paths_agree_on_money_where_a_lot_at_one_tick_overflows():
    huge = "9" * 18
    for tick, lot in ((huge, huge), (f"0.{huge}", f"0.{huge}"), ("0.000000001", "0.0000000001")):
        rows = "".join(f"1,buy,market,{amount}\n" for amount in AMOUNTS * 2)
        catalog = Catalog([Instrument.of("X", tick, lot)], ["trader"])
        assert_agreement("id,side,type,quote_qty\n" + rows, catalog=catalog)


TEXTS = st.text("=+-@'\",;.0123E é", min_size=1, max_size=7)
NAMES = TEXTS.filter(lambda text: text == text.strip())
AMOUNT = st.sampled_from(AMOUNTS)
NEW_TERMS = st.fixed_dictionaries({
    "type": st.sampled_from(["limit", "market", "stop", "stop_limit"]),
    "tif": st.sampled_from(["gtc", "ioc", "fok", "aon", "day", "gtd", "at_open", "at_close"]),
    "stop_price": st.sampled_from(["5", "1.25", "0.001"]),
    "display_qty": st.sampled_from([None, "10", "0", "0.5"]),
    "post_only": st.booleans(),
    "stp": st.sampled_from([None, "cancel_taker", "cancel_maker", "cancel_both", "decrement"]),
    "expires": st.integers(1, 2**63 - 1),
})  # fmt: skip
SHARED = st.dictionaries(st.sampled_from(SHARED_TERMS), AMOUNT, min_size=1, max_size=2).flatmap(
    lambda terms: st.sampled_from(["limit", "market", *["trailing_stop"] * ("trail" in terms)]).map(
        lambda type: terms | {"type": type}
    )
)


def with_terms(order):
    owner = {name: order[name] for name in ("symbol", "account", "side")}
    if order["action"] == Action.NEW:
        others = (NEW_TERMS | SHARED).map(lambda terms: order | terms)
    elif order["action"] == Action.MODIFY:
        others = st.just(order | {"qty": None, "total_qty": order["qty"], "stop_price": "0"})
        others |= AMOUNT.map(lambda trail: order | {"trail": trail})
    else:
        others = st.just(owner | {"action": Action.MASS_CANCEL, "id": 0})
    return st.just(order) | others


ORDERS = st.fixed_dictionaries({
    "action": st.sampled_from([Action.NEW, Action.MODIFY, Action.CANCEL]),
    "id": st.integers(0, 2**64 - 1) | TEXTS,
    "symbol": st.sampled_from([None, "ACME", "BOND", "COIN"]) | NAMES,
    "account": st.sampled_from([None, "Müller"]) | NAMES,
    "side": st.sampled_from(["buy", "sell"]),
    "price": AMOUNT,
    "qty": AMOUNT,
}).flatmap(with_terms)  # fmt: skip


@given(st.lists(ORDERS, max_size=8), st.sampled_from([write_csv, write_jsonl]))
def test_what_is_written_reads_back(orders, write):
    commands = join_commands([order_command(small_catalog(), **order) for order in orders])
    stream = io.BytesIO()
    write(stream, [commands], small_catalog())
    assert read(stream.getvalue()).tobytes() == commands.tobytes()


@pytest.mark.parametrize("blank", [" ", "\xa0"])
@pytest.mark.parametrize(
    "rows",
    [
        "action,id,price,total_qty\nmodify,1,5,_\nmodify,1,5,8\n",
        "action,id,qty,total_qty\nmodify,1,_,5\nmodify,1,7,8\n",
        "action,symbol,id\nmodify,ACME,1\ncancel,_,1\ncancel,ACME,1\n",
        "action,id\nmass_cancel,_\nmass_cancel,7\n",
    ],
)
def test_a_cell_of_spaces_is_no_template_for_a_filled_one(rows, blank):
    rows = rows.replace("_,", f"{blank},").replace(",_", f",{blank}")
    assert_agreement(rows)
    header, *cells = (line.split(",") for line in rows.splitlines())
    objects = (dict(zip(header, each, strict=True)) for each in [cells[0], *cells])
    assert_agreement("".join(json.dumps(each, ensure_ascii=False) + "\n" for each in objects))
