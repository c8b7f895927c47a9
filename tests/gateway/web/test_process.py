"""How a gateway starts, and why it will not."""

import socket
import sqlite3
from contextlib import closing

from tests.gateway.gateways import GATEWAY, GatewayVenue
from tests.gateway.web.users import User, closing_code, flood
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


def test_it_begins_from_a_snapshot_where_it_must_but_not_on_another_history(tmp_path):
    with GatewayVenue(tmp_path) as scratch:
        scratch.edit("", "[journal]\nsegment_bytes = 1048576")
        scratch.start("a", "b")
        scratch.wait_until_paired()
        with scratch.venue.connect(["trader"]) as client:
            client.submit("old", "sell", 9, 10, display_qty=4)
            client.submit("taker", "buy", 9, 1)
        flood(scratch, "other", 30_000, tif="ioc")
        seq, _ = scratch.venue.take_snapshot()
        scratch.kill("a", "b")
        for node in scratch.venue.settings.nodes:
            delete_through(DataFolder(node.data).journal, seq)

        scratch.start_all()
        trader = User(scratch).wait_for_health()
        order = trader.orders()["old"]
        assert (order["leaves"], order["filled"], order["shown"]) == ("9", "1", "3")
        assert trader.get("/v1/book/DEMO")["asks"] == [["9.00", "3", 1]]
        with trader.stream("?after=0") as stream:
            assert closing_code(stream) == 4410
        assert trader.call("DELETE", "/v1/orders/old").ok

        scratch.kill(GATEWAY)
        with closing(sqlite3.connect(tmp_path / GATEWAY / "web.sqlite")) as database, database:
            database.execute("UPDATE head SET hash = zeroblob(16)")
        scratch.start(GATEWAY)
        assert scratch.wait_for_exit(GATEWAY) == 1
        assert "the web service cannot go on" in scratch.log(GATEWAY)
