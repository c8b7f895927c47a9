"""A gateway whose venue has pruned its journal and sends no snapshot, like one of release 0.1.0."""

import shutil
import sqlite3
from contextlib import closing

import pytest

from tests.gateway.fix.market.mirror import book_request
from tests.gateway.fix.peers import FixVenue, trader_of
from tests.gateway.gateways import GATEWAY, GatewayVenue
from tests.gateway.web.users import User, flood
from twinbook.journal.upkeep import delete_through
from twinbook.snapshot.data_folder import DataFolder

pytestmark = pytest.mark.slow

SMALL_SEGMENTS = "[journal]\nsegment_bytes = 1048576"
BUY, SELL = 1, 2


def fill_segments(scratch):
    """Return the command of a snapshot that follows several segments."""
    flood(scratch, "other", 30_000, tif="ioc")
    return scratch.venue.take_snapshot()[0]


def lose_all_before(scratch, seq):
    """The nodes start from their snapshots, which then go too."""
    scratch.kill(*scratch.nodes)
    folders = [DataFolder(node.data) for node in scratch.venue.settings.nodes]
    for folder in folders:
        delete_through(folder.journal, seq)
    scratch.start(*scratch.nodes)
    scratch.wait_until_paired()
    for folder in folders:
        shutil.rmtree(folder.snapshots.folder(seq), ignore_errors=True)


def test_fix_refuses_market_data_and_trades_on_until_there_is_a_snapshot(tmp_path):
    def has_book():
        fix.send("V", book_request("m", "DEMO"))
        return fix.receive()[35] == "W"

    with FixVenue(tmp_path) as scratch, trader_of(scratch) as fix:
        scratch.edit("", SMALL_SEGMENTS)
        scratch.start_all()
        seq = fill_segments(scratch)
        fix.log_on()
        fix.order("before", SELL, 5, 10)
        fix.expect("150=0")
        scratch.stop(GATEWAY)
        lose_all_before(scratch, seq)
        scratch.start_gateway()

        fix.log_on(reset=True)
        fix.send("V", book_request("m", "DEMO"))
        assert fix.expect("35=Y|262=m")[58].startswith("unavailable")
        fix.send("x", "320=list|559=4|")
        fix.expect("35=y|320=list|560=4")
        assert "No node sends a snapshot" in scratch.log(GATEWAY)
        fix.order("after", BUY, 1, 9)
        fix.expect("11=after|150=0")

        scratch.venue.take_snapshot()
        scratch.wait(has_book, "market data")
        assert "Traceback" not in scratch.log(GATEWAY)


def test_the_history_begins_at_the_present_and_calls_positions_incomplete(tmp_path):
    def saved_seq(name):
        with closing(sqlite3.connect(tmp_path / GATEWAY / name)) as database:
            return database.execute("SELECT seq FROM head").fetchone()[0]

    with GatewayVenue(tmp_path) as scratch:
        scratch.edit("", SMALL_SEGMENTS)
        scratch.set_gateway(
            "web = { recent_events = 1000 }"
        )  # or they would reach back to the start
        scratch.start_all()
        trader, other = User(scratch).wait_for_health(), User(scratch, "other")
        trader.post("old", "sell", "9", "10")
        other.post("first", "buy", "9", "2")
        seq = fill_segments(scratch)
        scratch.wait(lambda: saved_seq("web.sqlite") >= seq, "a checkpoint")
        scratch.wait(lambda: trader.call("GET", "/v1/book/DEMO").json().get("seq", 0) >= seq, "it")
        scratch.stop(GATEWAY)
        for pattern in ("history*", "candles*"):  # as release 0.1.0 leaves the folder
            for path in (tmp_path / GATEWAY).glob(pattern):
                path.unlink()
        lose_all_before(scratch, seq)
        scratch.start_gateway()

        held = trader.wait_for_health().get("/v1/positions")
        assert (held["positions"], held["complete"]) == ([], False)
        last = other.post("second", "buy", "9", "8").json()["seq"]
        scratch.wait(lambda: saved_seq("history.sqlite") >= last, "a checkpoint")
        scratch.kill(GATEWAY)
        scratch.start_gateway()
        for params in ({}, {"symbol": "DEMO"}):
            held = trader.wait_for_health().get("/v1/positions", **params)
            assert held["positions"] == [{"symbol": "DEMO", "position": "-8"}]
            assert not held["complete"]
        ended, fills = trader.get("/v1/history/orders/old"), trader.get("/v1/history/fills")
        assert (ended["filled"], ended["average_price"], ended["complete"]) == ("10", None, False)
        assert [each["qty"] for each in fills["fills"]] == ["8"] and not fills["complete"]
        assert "Traceback" not in scratch.log(GATEWAY)
