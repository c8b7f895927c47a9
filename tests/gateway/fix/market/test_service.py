"""FIX market data from a real gateway that serves nothing else."""

import socket
from decimal import Decimal

import pytest

from tests.gateway.fix.market.mirror import Mirror, book_request, entries_of
from tests.gateway.fix.peers import FixVenue, trader_of
from tests.gateway.gateways import GATEWAY
from twinbook.engine.model.catalog import Instrument

SYMBOLS = ("ACME", "BOLT")


@pytest.fixture(scope="module")
def scratch(tmp_path_factory):
    instruments = [Instrument.of(symbol, "0.01") for symbol in SYMBOLS]
    with FixVenue(tmp_path_factory.mktemp("market"), instruments, partitions=2) as scratch:
        scratch.start_all()
        yield scratch
        assert "Traceback" not in scratch.log(GATEWAY)


def venue_book(client, symbol):
    depth = client.depth(symbol, 1000)
    sides = (("buy", depth.bids), ("sell", depth.asks))
    return {(side, price): (qty, n) for side, levels in sides for price, qty, n in levels}


def read_until(reader, mirror, is_done):
    while not is_done():
        message = reader.receive()
        mirror.take(message[35], message.pairs)


def test_every_partition_is_listed_and_followed_through_a_failover(scratch):
    with trader_of(scratch, "other") as reader, scratch.venue.connect(["trader"]) as client:
        reader.log_on(reset=True)
        reader.expect_nothing()
        assert "market data" not in scratch.log(GATEWAY)
        reader.send("x", "320=list|559=4|")
        listed = entries_of(reader.expect("35=y|320=list|893=Y").pairs, 146)
        assert [each[55] for each in listed] == [*SYMBOLS]
        reader.send("V", book_request("m", *SYMBOLS))
        mirror = Mirror()
        read_until(reader, mirror, lambda: len(mirror.books) == 2)
        for step in range(40):
            if step == 20:
                scratch.fail_over(scratch.venue.settings.partitions[1].partition)
            for symbol in SYMBOLS:
                client.submit(f"b{step}{symbol}", "buy", 50 + step % 7, 3, symbol=symbol)
                client.submit(f"s{step}{symbol}", "sell", 53 + step % 5, 2, symbol=symbol)
        for symbol in SYMBOLS:
            client.submit(f"last{symbol}", "buy", 1, 1, symbol=symbol)
        last = ("buy", Decimal(1))
        read_until(reader, mirror, lambda: all(last in each for each in mirror.books.values()))
        assert mirror.books == {("m", symbol): venue_book(client, symbol) for symbol in SYMBOLS}
        ids = sorted(trade_id for trade_id, _, _ in mirror.trades["m"])
        assert ids[::2] == ids[1::2] == list(range(1, ids[-1] + 1))
        assert (mirror.snapshots, mirror.others) == (2, [])


def test_subscriptions_end_with_the_logon_and_are_never_resent(scratch):
    _, key = scratch.new_key("other", "drop-copy")
    with trader_of(scratch, "other", key) as reader, scratch.venue.connect(["trader"]) as client:
        scratch.wait(lambda: reader.try_log_on(reset=True), "the new key")
        reader.send("V", book_request("m", "ACME"))
        reader.expect("35=W|34=2")
        reader.send("2", "7=2|16=0|")
        reader.expect("35=4|34=2|123=Y|36=3")
        reader.close()
        reader.log_on()
        client.submit("unseen", "buy", 2, 1, symbol="ACME")
        reader.send("V", book_request("m", "BOLT"))
        reader.expect("35=W|55=BOLT")
        reader.expect_nothing()


def test_a_reader_that_stalls_holds_up_nobody_and_then_has_the_right_book(scratch):
    with (
        trader_of(scratch, "other") as slow,
        trader_of(scratch) as quick,
        scratch.venue.connect(["trader"]) as client,
    ):
        for price in range(1000, 1300):
            client.submit(f"deep{price}", "sell", price, 1, symbol="ACME")
        slow.log_on(reset=True)
        slow.socket.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 2**16)
        for number in range(100):
            slow.send("V", book_request(number, "ACME", types="01", more="265=0|"))
        quick.log_on(reset=True)
        quick.send("V", book_request("m", "ACME", types="01"))
        seen, stalled = Mirror(), Mirror()
        read_until(quick, seen, lambda: seen.books)
        for price in range(1300, 1340):
            client.submit(f"deep{price}", "sell", price, 1, symbol="ACME")
            read_until(quick, seen, lambda price=price: ("sell", price) in seen.books["m", "ACME"])
        wanted = {(str(number), "ACME"): venue_book(client, "ACME") for number in range(100)}
        read_until(slow, stalled, lambda: stalled.books == wanted)
        assert stalled.snapshots < 2000  # of the 4,100 that a reader who kept up might get
