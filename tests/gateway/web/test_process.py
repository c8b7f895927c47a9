"""A gateway's start, its refusals to start, and its recovery from a changed journal."""

import re
import shutil
import socket
import sqlite3
from contextlib import closing

from tests.gateway.gateways import GATEWAY, GatewayVenue
from tests.gateway.web.users import User, closing_code, flood, next_with
from twinbook.journal.upkeep import delete_through
from twinbook.snapshot.data_folder import DataFolder


def test_it_says_why_it_cannot_listen(tmp_path):
    with GatewayVenue(tmp_path) as scratch:
        address = scratch.venue.settings.gateway().http
        with socket.create_server(address):
            scratch.start(GATEWAY)
            assert scratch.wait_for_exit(GATEWAY) == 1
        assert f"twinbook: cannot listen on {address}" in scratch.log(GATEWAY)
        scratch.edit(str(address), f"0.0.0.0:{address.port}")
        scratch.start(GATEWAY)
        assert scratch.wait_for_exit(GATEWAY) == 2
        assert "allow_plaintext" in scratch.log(GATEWAY)


def without_fix(scratch):
    scratch.edit(f'fix = "127.0.0.1:{scratch.port + 10}"\n', "")


def test_it_begins_from_a_snapshot_where_it_must_and_still_knows_its_keys(tmp_path):
    with GatewayVenue(tmp_path) as scratch:
        without_fix(scratch)
        scratch.edit("", "[journal]\nsegment_bytes = 1048576")
        scratch.start_all()
        trader = User(scratch).wait_for_health()
        trader.post("old", "sell", "9", "10", display_qty="4")
        User(scratch, "other").post("first", "buy", "9", "2")
        trader.post("taker", "buy", "9", "1", once="taker")
        scratch.kill(GATEWAY)
        for path in (tmp_path / GATEWAY).glob("history*"):
            path.unlink()
        with closing(sqlite3.connect(tmp_path / GATEWAY / "web.sqlite")) as database, database:
            database.execute("UPDATE receipts SET status = NULL")  # as if killed a moment sooner
        flood(scratch, "other", 30_000, tif="ioc")
        seq, _ = scratch.venue.take_snapshot()
        scratch.kill("a", "b")
        for node in scratch.venue.settings.nodes:
            delete_through(DataFolder(node.data).journal, seq)

        scratch.start_all()
        trader.wait_for_health()
        again = trader.post("taker", "buy", "9", "1", once="taker")
        assert (again.status_code, again.json()["error"]) == (410, "history_gone")
        order = trader.orders()["old"]
        assert (order["leaves"], order["filled"], order["shown"]) == ("7", "3", "1")
        scratch.wait(lambda: trader.call("GET", "/v1/book/DEMO").ok, "market data")
        assert trader.get("/v1/book/DEMO")["asks"] == [["9.00", "1", 1]]
        with trader.stream("?after=0") as stream:
            assert closing_code(stream) == 4410
        assert trader.call("DELETE", "/v1/orders/old").ok
        ended, fills = trader.get("/v1/history/orders/old"), trader.get("/v1/history/fills")
        assert (ended["qty"], ended["filled"], ended["complete"]) == ("10", "3", False)
        assert not fills["complete"] and fills["since"] < ended["time"]
        assert trader.get("/v1/history/fills", **{"from": fills["since"]})["complete"]
        held = trader.get("/v1/positions")
        assert held["complete"] and held["positions"] == [{"symbol": "DEMO", "position": "-2"}]


def test_it_follows_the_venue_into_another_history(tmp_path):
    def sessions():
        return re.findall(r"ITCH session (\w+)", scratch.log(GATEWAY))

    def ended_ids():
        return [each["id"] for each in trader.get("/v1/history/orders")["orders"]]

    def copy(source, target):
        shutil.rmtree(target, ignore_errors=True)
        shutil.copytree(source, target, ignore=shutil.ignore_patterns(GATEWAY, "*.log"))

    with GatewayVenue(tmp_path / "venue") as scratch:
        without_fix(scratch)
        scratch.edit("", "[journal]\nsegment_bytes = 1048576")
        scratch.start_all()
        trader = User(scratch).wait_for_health()
        kept = trader.post("kept", price="2", once="kept")
        trader.post("ended", tif="ioc")
        scratch.kill("a", "b")
        copy(scratch.folder, tmp_path / "backup")
        scratch.start("a", "b")
        scratch.wait(lambda: trader.post("lost", price="3", once="lost").ok and sessions(), "both")
        trader.post("undone", tif="ioc")
        assert ended_ids() == ["ended", "undone"]
        with trader.stream() as private, trader.market(("l1", "DEMO")) as public:
            next_with(public, bid=["3.00", "1", 1])
            scratch.kill("a", "b")
            for name in ("a", "b", "witness"):
                copy(tmp_path / "backup" / name, scratch.folder / name)
            scratch.start("a", "b")
            assert closing_code(private) == closing_code(public) == 4409

        scratch.wait(lambda: len(set(sessions())) == 2, "a new ITCH session")
        assert list(trader.wait_for_health().orders()) == ["kept"]
        assert ended_ids() == ["ended"]
        assert trader.get("/v1/book/DEMO")["bids"] == [["2.00", "1", 1]]
        assert trader.post("kept", price="2", once="kept").text == kept.text
        again = trader.post("lost", price="3", once="lost")
        assert again.ok and "Idempotent-Replayed" not in again.headers
        renamed = sessions()[-1]
        scratch.kill(GATEWAY)
        scratch.start(GATEWAY)
        assert scratch.wait(sessions, "market data")[-1] == renamed
