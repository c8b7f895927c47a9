"""Spreads and combinations in order files, in printed events and in a journal."""

import csv
import io
import subprocess

from tests.command_line import TWINBOOK
from twinbook.cli.orders import OrderFile
from twinbook.cli.orders.market import with_market
from twinbook.cli.orders.writer import write_csv
from twinbook.engine.model.batches import join_commands
from twinbook.ops.audit.case import Case
from twinbook.ops.audit.dump import command_rows
from twinbook.ops.audit.playback import END
from twinbook.ops.audit.selection import Selection
from twinbook.ops.settings.venue import load_market
from twinbook.snapshot.data_folder import DataFolder

VENUE = """
instruments = [
    { symbol = "MAR", tick = "0.25" },
    { symbol = "JUN", tick = "0.25" },
    { symbol = "MAR-JUN", tick = "0.25", legs = [
        { symbol = "MAR", ratio = 1 }, { symbol = "JUN", ratio = -1 } ] },
]
"""
ORDERS = """symbol,id,side,price,qty
MAR,1,sell,100.25,5
JUN,2,buy,101,9
JUN:-1|MAR:1,3,buy,-0.75,1
MAR:1|JUN:-2,4,buy,-101.75,2
JUN:2|MAR:-1,5,buy,90,1
"""


def match(tmp_path, orders, *options):
    (tmp_path / "orders.csv").write_text(orders)
    (tmp_path / "venue.toml").write_text(VENUE)
    command = [*TWINBOOK, "match", "orders.csv", *options]
    printed = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=True)
    rows = csv.DictReader(io.StringIO(printed.stdout))
    columns = ("symbol", "id", "price", "qty", "maker_id")
    return [" ".join(row[name] for name in columns) for row in rows if row["event"] == "trade"]


def test_match_trades_listed_spreads_and_combinations(tmp_path):
    assert match(tmp_path, ORDERS, "-c", "venue.toml") == [
        *("MAR-JUN 3 -0.75 1 ", "MAR 3 100.25 1 1", "JUN 3 101.00 1 2"),
        *("MAR:1|JUN:-2 4 -101.75 2 ", "MAR 4 100.25 2 1", "JUN 4 101.00 4 2"),
    ]


def test_symbols_made_as_they_appear_keep_their_numbers_among_combinations(tmp_path):
    orders = "symbol,id,side,price,qty\nA:1|B:-1,1,buy,1,1\nC,2,buy,5,1\nC,3,sell,5,1\n"
    assert match(tmp_path, orders + "B:1|A:-1,4,buy,-1,1\n")[:2] == [
        "C 3 5.00 1 2",
        "A:1|B:-1 4 1.00 1 1",
    ]


def test_a_journal_and_an_order_file_format_combinations_again(tmp_path):
    (tmp_path / "orders.csv").write_text(ORDERS)
    (tmp_path / "venue.toml").write_text(VENUE)
    records = join_commands([*with_market(OrderFile(tmp_path / "orders.csv"), tmp_path, None)])
    written = io.BytesIO()
    write_csv(written, [records], load_market(tmp_path).catalog(), ["symbol", "price"])
    assert written.getvalue().split()[-2:] == [b"MAR:1|JUN:-2,-101.75", b"JUN:2|MAR:-1,90"]

    direct = records[-1:].copy()
    direct["instrument"], direct["id"], direct["price"] = 3, 6, -800
    Case.of([(records, 1), (direct, 2)]).write_journal(tmp_path / "data")
    rows = [
        row
        for rows in command_rows(DataFolder(tmp_path / "data"), 1, END, Selection())
        for row in rows
    ]
    assert rows[2]["detail"] == "tick=0.25 lot=1 legs=MAR:1|JUN:-1"
    assert [(row["symbol"], str(row["price"])) for row in rows[-2:]] == [
        ("JUN:2|MAR:-1", "90"),
        ("MAR:1|JUN:-2", "-200.00"),
    ]
