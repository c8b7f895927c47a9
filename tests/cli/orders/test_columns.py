"""Columns that twinbook does not read, and the ways in which other systems write orders."""

import pytest

from tests.cli.files import outcome, read
from tests.command_line import run

HEADER = "id,side,price,qty"
PLAIN = f"{HEADER}\n1,sell,10,5\n2,sell,10,5\n"


def with_column(heading, first, second):
    return f"{HEADER},{heading}\n1,sell,10,5,{first}\n2,sell,10,5,{second}\n"


def assert_same(text, expected, **options):
    for compiled in (False, True):
        assert read(text, compiled=compiled, **options).tobytes() == read(expected).tobytes()


@pytest.mark.parametrize("heading", ["event", "Event Type", "update_type", "OrderAction"])
def test_a_column_that_says_what_a_row_does_is_its_action(heading):
    assert_same(with_column(heading, "add", "cancel"), with_column("action", "new", "cancel"))
    assert "line 3: action must be" in outcome(with_column(heading, "add", "trade"))[1]
    assert f"--ignore-column {heading!r}" in outcome(with_column(heading, "add", "hedge"))[1]


@pytest.mark.parametrize(
    ("heading", "harmless", "harmful"),
    [
        ("status", "open", "cancelled"),
        ("OrdStatus", "New", "Filled"),
        ("action,event", "new,add", "new,cancel"),
        ("kind", "limit", "trade"),
        ("is_cancel", "false", "true"),
        ("hidden", "N", "Y"),
        ("Reserve Size", "0", "500"),
        ("icebergQty", "0.000", "2"),
        ("expires_in", "", "60"),
        ("ttl", "0", "60"),
        ("good after", "", "10:00"),
        ("reduceOnly", "False", "True"),
        ("all_or_none", "no", "yes"),
        ("ExecInst", "", "6"),
        ("price2", "", "11"),
        ("new_price", "", "11"),
        ("AuxPrice", "0", "11"),
        ("stop_loss", "", "9"),
        ("filled", "0", "2"),
        ("LeavesQty", "", "3"),
        ("is_buy", "", "1"),
        ("oco_group", "", "7"),
        ("strike", "", "100"),
        ("acount", "", "bob"),
        ("what", "add", "CANCEL"),
        ("what", "N", "C"),
        ("msg", "A", "remove"),
        ("ordertyp", "limit", "market"),
        ("stock", "AAPL", "MSFT"),
        ("SecurityID", "1", "2"),
        ("market", "BTC-USD", "ETH-USD"),
        ("visible", "true", "false"),
        ("active", "Y", "0"),
        ("state", "NY", "filled"),
        ("", "x", "ioc"),
    ],
)
def test_a_value_that_would_change_a_row_is_refused(heading, harmless, harmful):
    assert_same(with_column(heading, harmless, harmless), PLAIN)
    for compiled in (False, True):
        records, error = outcome(with_column(heading, harmless, harmful), compiled=compiled)
        assert len(records) == 1 and "line 3" in error and "would change what the row" in error
    if name := heading.split(",")[-1]:
        assert_same(with_column(heading, harmless, harmful), PLAIN, ignore_columns=[name])


def test_a_json_key_that_would_change_a_row_is_refused():
    row = '{"id":1,"side":"buy","price":1,"qty":1,"reduce_only":%s}\n'
    assert "line 2: 'True' under 'reduce_only'" in outcome(row % "false" + row % "true")[1]
    row = '{"id":1,"side":"buy","price":1,"qty":1,"more":%s}\n'
    for compiled in (False, True):
        text = row % '{"id":7,"desk":"a"}' + row % '{"terms":[{"tif":"ioc"}]}'
        assert "line 2: '(an object with terms" in outcome(text, compiled=compiled)[1]


@pytest.mark.parametrize(
    "heading",
    ["note", "desk", "strategy", "currency", "commission", "notional", "amount", "Last Price",
     "tick_size", "exchange", "seq", "cancel reason", "client", "count",
     "display_name", "sell side broker", "bid_price", "state"],
)  # fmt: skip
def test_a_harmless_column_is_a_warning(heading, caplog):
    assert_same(with_column(heading, "12", "to cancel later"), PLAIN)
    assert f"ignoring the unknown column {heading!r}" in caplog.text


@pytest.mark.parametrize("format", ["csv", "jsonl"])
def test_printed_events_are_not_taken_as_orders(format):
    events = run("match", "-", "--format", format, input=PLAIN).stdout
    records, error = outcome(events)
    assert len(records) == 0 and "twinbook's own events" in error


def test_fix_codes_are_read_under_fix_names():
    fix = """\
MsgType,ClOrdID,OrigClOrdID,Side,Price,OrderQty,OrdType,TimeInForce
D,a,,1,10,5,2,3
D,b,,2,,5,1,0
G,a,a,1,11,6,,
F,c,a,1,,,,
F,d,a,1,,,,
"""
    own = """\
action,id,side,price,qty,total_qty,type,tif
new,a,buy,10,5,,limit,ioc
new,b,sell,,5,,market,day
modify,a,buy,11,,6
cancel,a,buy
cancel,a,buy
"""
    assert_same(fix, own)
    assert "keeps its id" in outcome(fix + "G,e,a,1,11,6,,\n")[1]
    assert "ambiguous" in outcome(f"{HEADER}\n1,2,10,5\n")[1]


def test_a_price_may_be_a_word_or_have_a_currency():
    prices = ["MKT", "5", "$1250.50", '"$1,250.50"', "1250.50 €", "USD 1250.50", "-$3"]
    plain = [",market", "5,", *["1250.5,"] * 4, "-3,"]
    assert_same(
        "id,side,qty,price\n" + "".join(f"1,buy,1,{each}\n" for each in prices),
        "id,side,qty,price,type\n" + "".join(f"1,buy,1,{each}\n" for each in plain),
    )
    assert "but the type is 'limit'" in outcome(f"{HEADER},type\n1,buy,MKT,5,limit\n")[1]
    assert "qty '$5' is not a number" in outcome(f"{HEADER}\n1,buy,1,$5\n")[1]


def test_full_width_words_and_numbers_are_read():
    wide = "".join(chr(0xFEE0 + ord(each)) for each in "sell|10.5").replace("\uff5c", ",")
    assert_same(f"{HEADER}\n1,{wide},5\n", f"{HEADER}\n1,sell,10.5,5\n")


def test_orders_without_ids_are_numbered():
    assert_same("side,price,qty\nsell,10,5\nsell,10,5\n", PLAIN)
    assert_same('{"side":"sell","price":10,"qty":5}\n' * 2, PLAIN)
    assert "the id is missing" in outcome("action,side,price,qty\ncancel,sell,10,5\n")[1]
    mixed = '{"side":"sell","price":10,"qty":5}\n{"id":1,"side":"sell","price":10,"qty":5}\n'
    assert "the orders before it have none" in outcome(mixed)[1]


def test_match_names_the_option_that_its_rejections_call_for():
    orders = f"{HEADER}\n1,sell,10,0.121\n2,buy,10,0.05\n"
    closing = run("match", "-", input=orders).stderr
    assert "2 of 2 orders were rejected, 2 as qty_off_lot; --lot" in closing
    ran = run("match", "-", "--lot", "0.001", input=orders)
    assert ran.cells("event qty")[-1] == "trade 0.050" and ran.stderr == ""
    assert "--lot must be" in run("match", "-", "--lot", "0", input=orders, status=2).stderr
