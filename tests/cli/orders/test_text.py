"""CSV and JSON Lines as people save them: the canonical file's commands, or a clear refusal."""

import csv
import io

import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.cli.files import outcome, read, small_catalog
from twinbook.cli.orders import Listings
from twinbook.engine.model.batches import join_commands
from twinbook.engine.model.catalog import Catalog, Step
from twinbook.engine.model.commands import order_command
from twinbook.engine.records import Action

CANONICAL = """\
action,account,id,side,price,qty,tif
new,Müller,a1,sell,1250.25,2000,gtc
new,trader,7,buy,99.5,3,ioc
modify,Müller,a1,,,5,
cancel,Müller,a1,,,,
"""
COMMAS = CANONICAL.replace(",", ";").replace(".", ",")
JSON = """\
{"account": "Müller", "id": "a1", "side": "sell", "price": 1250.25, "qty": 2e3}
{"Account": "trader", "Order ID": 7, "side": " B ", "price": "99.5", "qty": 3, "tif": "IOC"}

{"action": "modify", "account": "M\\u00fcller", "id": "a1", "price": null, "qty": "5"}
{"action": "cancel", "account": "Müller", "id": "a1", "side": ""}"""
HEADER = "id,side,price,qty\n"


def canonical_commands():
    catalog, owner = small_catalog(), {"account": "Müller"}
    return join_commands([
        order_command(catalog, Action.NEW, "a1", side="sell", price="1250.25", qty=2000, **owner),
        order_command(catalog, Action.NEW, 7, side="buy", price="99.5", qty=3, tif="ioc"),
        order_command(catalog, Action.MODIFY, "a1", qty=5, **owner),
        order_command(catalog, Action.CANCEL, "a1", **owner),
    ]).tobytes()  # fmt: skip


SAME = {
    "canonical": CANONICAL,
    "json lines": JSON,
    "json lines in utf-16": JSON.encode("utf-16"),
    **{name: CANONICAL.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32")},
    "windows line ends": CANONICAL.replace("\n", "\r\n"),
    "old mac line ends": CANONICAL.replace("\n", "\r"),
    "no last line end": CANONICAL.rstrip(),
    "tabs": CANONICAL.replace(",", "\t"),
    "bars": CANONICAL.replace(",", "|"),
    "decimal commas": COMMAS,
    "german thousands": COMMAS.replace("1250", "1.250").replace("2000", "2.000"),
    "french thousands": COMMAS.replace("2000", "2\u202f000"),
    "english thousands": CANONICAL.replace("1250.25", '"1,250.25"').replace("2000", '"2,000"'),
    "stray spaces": CANONICAL.replace(",", " ,\xa0 "),
    "all quoted": "".join('"' + row.replace(",", '","') + '"\n' for row in CANONICAL.splitlines()),
    "upper case": CANONICAL.upper().replace("A1", "a1"),
    "empty rows": CANONICAL.replace("\n", "\n\n,,,,,,\n  \n"),
    "a title": "sep=,\nOrders, March\n\n" + CANONICAL,
    "header again": CANONICAL.replace("modify", CANONICAL.splitlines()[0] + "\nmodify"),
    "trailing commas": CANONICAL.replace("\n", ",\n").replace("tif,", "tif"),
    "short rows": CANONICAL.replace(",,,,\n", "\n"),
    "other names": CANONICAL.replace(
        "id,side,price,qty,tif", "Order ID,B/S,Px,Quantity,TimeInForce"
    ),
    "other words": CANONICAL.replace("sell", "ask").replace("buy", "B").replace("modify", "Amend"),
    "ids kept as text": CANONICAL.replace("a1", '="a1"').replace(",7,", ",'7,"),
    "a note": CANONICAL.replace("tif", "tif,note").replace("gtc", 'gtc,"two\n""lines"", here"'),
}  # fmt: skip


@pytest.mark.parametrize("block_bytes", [3, 2**18])
@pytest.mark.parametrize("name", SAME)
def test_a_variant_gives_the_canonical_files_commands(name, block_bytes):
    assert read(SAME[name], block_bytes=block_bytes).tobytes() == canonical_commands()


def test_a_code_page_must_be_named_only_where_it_matters():
    assert "line 2: the account 'M?ller' is not UTF-8" in outcome(CANONICAL.encode("cp1252"))[1]
    assert read(CANONICAL.encode("cp1252"), encoding="cp1252").tobytes() == canonical_commands()
    harmless = "Aufträge\nid;side;price;qty;note\n1;buy;1\xa0250,5;2;grün\n".encode("cp1252")
    assert read(harmless)["price"].tolist() == [125050]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (HEADER + '1,buy,"1,250",5', "line 2: price '1,250' is ambiguous"),
        (HEADER + '1,buy,9.5,"1,250"', "line 2: qty '1,250' is ambiguous"),
        ("id;side;price;qty\n1;buy;1.250;5", "line 2: price '1.250' is ambiguous"),
        (HEADER + '1,buy,1.250,5\n2,buy,"1,5",5', "line 3: price '1,5' needs a decimal comma"),
        (HEADER + "1.2E+17,buy,1,5", "line 2: the id '1.2E+17' is ambiguous"),
        (HEADER + "17.0,buy,1,5", "line 2: the id '17.0' is ambiguous"),
        (HEADER + "1,buy,1,1.2E+17", "line 2: qty '1.2E+17' may have been rounded"),
        (HEADER + "\n\n1,buy,100,25,5", "line 4: the row has 5 cells but the header has 4"),
        ("id,side,price,qty,note\n1,buy,9,5,\n2,buy,9,25,5,", "line 3: the row has 6 cells"),
        (HEADER + "1,hold,1,5", "line 2: side must be one of buy, sell, not 'hold'"),
        (HEADER + "1,buy,NaN,5", "line 2: price 'NaN' is not a number"),
        (HEADER + "1,buy,1_0,5", "line 2: price '1_0' is not a number"),
        (HEADER + "1,buy,,5", "line 2: this new order has no price"),
        (HEADER + ",buy,1,5", "line 2: the id is missing"),
        (HEADER + "x" * 65 + ",buy,1,5", "line 2: an id must be printable text of 1 to 64 bytes"),
        (HEADER + "\x1b[2J,buy,1,5", r"not '\x1b[2J'"),
        (HEADER + "x" * 300 + ",buy,1,5", "line 2: the id is longer than 256 characters"),
        (HEADER + "1,buy,1,5" + " " * 10**6, "line 2: the line is longer than 65536 bytes"),
        (HEADER + '"1,buy,1,5\n2,buy,1,5', "line 2: a double quote is opened and never closed"),
        (HEADER + '"1"2,buy,1,5', "line 2: text follows the closing quote of cell 1"),
        ("id,side,price,qty,expires\n1,buy,1,5,03/04/2026", "line 2: expires '03/04/2026'"),
        ("action,id\nmass_cancel,7", "line 2: a mass cancel goes by symbol, account and side"),
        ("id,side,qty,type\n1,buy,5,stop", "line 2: this new order has no stop_price"),
        ("id,side,price,qty,size\n", "line 1: both 'qty' and 'size' name the column qty"),
        ("1,buy,1,5\n2,buy,1,5\n", "line 1: expected a header"),
        ('[{"id": 1}]', "item 1: this new order has no side"),
        ('{"id": 1,}', "line 1: it is not JSON"),
        ('{"id": 1, "id": 2}', "line 1: both 'id' and 'id'"),
        ('{"id": 1.2e17}', "line 1: the id must be a string or a whole number"),
        ('{"id": 1, "qty": [1]}', "line 1: the qty must be a string or a number"),
        ('{"id":' + "[" * 50_000, "line 1: the JSON is nested too deeply"),
        (b"PK\x03\x04 and so on", "cut short or damaged"),
    ],
    ids=lambda value: repr(value[-30:]),
)
def test_a_refusal_names_the_line_and_the_cause(text, message):
    assert message in outcome(text)[1]


def test_the_rows_before_a_bad_one_are_yielded():
    records, error = outcome(CANONICAL + "new,trader,8,buy,x,1,\n" + CANONICAL)
    assert records.tobytes() == canonical_commands()
    assert error == "orders, line 6: price 'x' is not a number"


def test_the_decimal_mark_can_be_named():
    text = "id;side;price;qty\n1;buy;1,250;1.250\n"
    assert read(text, decimal_mark="comma")[["price", "qty"]].tolist() == [(125, 1250)]
    assert read(text, decimal_mark="point")[-1]["price"] == 125_000


def test_what_is_ignored_gets_a_warning(caplog):
    read("Monday\nid,side,price,qty,tiff,\n1,buy,1,1,,x\n")
    assert [message.split(": ", 1)[1] for message in caplog.messages] == [
        "ignoring 'Monday' above the header",
        "ignoring the unknown column 'tiff'; did you mean tif?",
        "ignoring a column that has no name",
    ]


def test_a_side_may_stand_under_action():
    assert read("Action,id,price,qty\nSELL,1,2,3") == read(HEADER + "1,sell,2,3")


def test_names_are_made_just_before_their_first_use():
    catalog = Catalog()
    text = "symbol,account,id,action\nX,a,1,cancel\nx,a,2,cancel\nY,a,3,cancel\n"
    records = read(text, catalog=catalog, listings=Listings(Step.of(1), accounts=True))
    assert [Action(each).name for each in records["action"] if each != Action.TEXT] == [
        "LIST_INSTRUMENT", "OPEN_ACCOUNT", "CANCEL", "CANCEL", "LIST_INSTRUMENT", "CANCEL",
    ]  # fmt: skip
    assert [each.symbol for each in catalog.instruments] == ["X", "Y"]


@given(
    ids=st.lists(st.text('ab ,;|"é', max_size=6).map(lambda text: f"x{text}x"), min_size=1),
    note=st.text('a ,;"\t\n'),
    delimiter=st.sampled_from(",;\t|"),
    quoting=st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
)
def test_whatever_the_csv_module_writes_is_read(ids, note, delimiter, quoting):
    text = io.StringIO()
    rows = [("action", "note", "id"), *(("cancel", note, each) for each in ids)]
    csv.writer(text, delimiter=delimiter, quoting=quoting).writerows(rows)
    expected = [order_command(small_catalog(), Action.CANCEL, each) for each in ids]
    assert read(text.getvalue()).tobytes() == join_commands(expected).tobytes()


@given(st.sampled_from(list(SAME.values())), st.data())
def test_a_damaged_file_is_read_or_refused_alike_however_it_arrives(content, data):
    content = bytearray(content.encode() if isinstance(content, str) else content)
    for _ in range(data.draw(st.integers(1, 4))):
        position = data.draw(st.integers(8, len(content)))
        content[position : position + data.draw(st.integers(0, 3))] = data.draw(
            st.binary(max_size=3)
        )
    records, error = outcome(content)
    again, error_again = outcome(content, compiled=True, block_bytes=data.draw(st.integers(1, 99)))
    if (
        error and "is not utf-" in error
    ):  # a whole block is refused, so the line depends on its size
        assert error_again
    else:
        assert (again.tobytes(), error_again) == (records.tobytes(), error)
