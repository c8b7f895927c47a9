"""Orders, positions and depth from real nodes, against an `Engine` that has the same orders."""

import asyncio
import math
import signal
from dataclasses import replace
from datetime import UTC, datetime

import numpy as np
import pytest

import twinbook
from tests.forking import ForkedVenue
from tests.ops.pairs import add_account, connect, start_pair
from twinbook.engine.errors import InputError, Unavailable
from twinbook.engine.model import life_cycle
from twinbook.engine.model.catalog import Instrument
from twinbook.engine.model.commands import order_command
from twinbook.engine.records import Action, Side, TimeInForce
from twinbook.gateway.client.aio import AsyncClient
from twinbook.gateway.client.inquiries import Inquiries
from twinbook.gateway.client.lookups import _tables
from twinbook.ops.settings.key_files import add_key
from twinbook.replication.messages.queries import MAX_LEVELS, Page, Query, Subject
from twinbook.replication.sequencer.page_reader import PAGE_ORDERS
from twinbook.replication.transport.handshake import Refusal

SYMBOLS, ACCOUNTS = ("A", "B", "C", "D"), ("trader", "other")
ORDERS = [
    (("rests", "sell", "10.50", 9), {}),
    ((1, "buy", "10.50", 4), {"account": "other"}),
    ((2, "sell", "10.50", 50), {"account": "other", "display_qty": 5}),
    ((3, Side.BUY, "9", 1), {"tif": TimeInForce.GTD, "expires": datetime(2200, 1, 1, tzinfo=UTC)}),
    (("better", "buy", "9.75", 2), {}),
    (("trails", "sell", None, 1), {"type": "trailing_stop", "trail": "2"}),
    ((4, "buy", None, 1), {"type": "trailing_stop", "trail": "3"}),
    ((5, "buy", None, 1), {"type": "stop", "stop_price": "15"}),
    ((6, "buy", None, 1), {"type": "stop", "stop_price": "14"}),
    ((7, "buy", "8", 7), {"tif": "aon", "account": "other"}),
]


def without_seq(orders):
    return [replace(order, seq=0) for order in orders]


def bids(client, count, first_id=1000):
    """Return a batch of orders, each at a price of its own."""
    batch = order_command(client.catalog, Action.NEW, 0, side="buy", price=1, qty=1).repeat(count)
    batch["id"], batch["price"] = np.arange(count) + first_id, np.arange(count) + 1
    return batch


@pytest.fixture(scope="module")
def traded(tmp_path_factory):
    """A venue of two partitions, and an engine, after the same orders."""
    instruments = [Instrument.of(symbol, "0.01") for symbol in SYMBOLS]
    engine = twinbook.Engine(dict.fromkeys(SYMBOLS, "0.01"), ACCOUNTS)
    with ForkedVenue(tmp_path_factory.mktemp("lookups") / "venue", instruments, 2) as scratch:
        add_account(scratch, "other")
        scratch.edit("", "[failover]\ntimeout_ms = 3000")
        scratch.start(*scratch.nodes)
        scratch.wait_until_paired()
        with connect(scratch, *ACCOUNTS) as client:
            for symbol in SYMBOLS:
                for (id, *rest), terms in ORDERS:
                    id = f"{id}{symbol}" if isinstance(id, str) else id + 10 * ord(symbol)
                    for target in (client, engine):
                        first, *_ = target.submit(id, *rest, symbol=symbol, **terms)
                        assert first.event == "accepted"
        yield scratch, engine


@pytest.mark.parametrize("symbol", [None, "A", "D"])
def test_each_key_gets_the_engines_answer_for_its_accounts(traded, symbol):
    scratch, engine = traded
    with (
        connect(scratch, *ACCOUNTS) as both,
        connect(scratch, "other") as other,
        scratch.venue.connect_as_operator() as operator,
    ):
        for client, asked, seen in [
            (both, None, None),
            (both, "trader", "trader"),
            (other, None, "other"),
            (operator, None, None),
            (operator, "other", "other"),
        ]:
            expected = without_seq(engine.orders(symbol, seen))
            assert without_seq(client.orders(symbol, asked)) == expected != []
            assert client.positions(symbol, asked) == engine.positions(symbol, seen) != []
            for levels in (0, 1, 10, math.inf):
                assert client.depth(symbol, levels) == engine.depth(symbol, levels)


def test_many_tasks_ask_at_once_and_one_is_cancelled(traded):
    scratch, engine = traded

    async def ask():
        async with scratch.venue.client(AsyncClient, ACCOUNTS) as client:
            cancelled = asyncio.create_task(client.orders())
            await asyncio.sleep(0)
            cancelled.cancel()
            assert repr(client).startswith("<AsyncClient account='trader' partitions=['p1', 'p2']")
            return await asyncio.gather(client.orders(), client.positions(), client.depth("C"))

    orders, positions, depth = asyncio.run(ask())
    assert without_seq(orders) == without_seq(engine.orders())
    assert (positions, depth) == (engine.positions(), engine.depth("C"))


def test_a_wrong_name_is_an_error_and_the_node_keeps_other_accounts_back(traded):
    scratch, _ = traded
    with connect(scratch, "other", partition="p1") as client:
        for call in (client.orders, client.positions, client.depth):
            with pytest.raises(InputError, match="no instrument 'Z'"):
                call("Z")
        with pytest.raises(ValueError, match="negative"):
            client.depth(levels=-1)
        for subject in (Subject.ORDERS, Subject.POSITIONS):
            lookup = client._ask(subject, None, "trader")
            assert [each.pages for each in lookup._inquiries.values()] == [[Page()]]
        with pytest.raises(InputError, match="no account 'trader' that this client's keys may see"):
            client.orders(account="trader")
    assert " closed " in repr(client)
    with pytest.raises(ValueError, match="closed"):
        client.orders()


def test_a_read_only_key_sees_every_account_and_event(traded, tmp_path):
    scratch, engine = traded
    key = add_key(scratch.venue.settings, "", "read-only", tmp_path / "key")[1].read_text().strip()
    with (
        scratch.venue.connect([], read_only_key=key, after=0) as client,
        scratch.venue.connect_as_operator(after=0) as operator,
    ):
        assert without_seq(client.orders()) == without_seq(engine.orders())
        assert client.positions(account="other") == engine.positions(account="other")
        for reader in (client, operator):
            trades = []
            while len(trades) < len(SYMBOLS):
                trades += [each for each in reader.events(60) if each.event == "trade"]
            assert {(each.account, each.maker_account) for each in trades} == {("other", "trader")}


def test_long_answers_an_unreleased_order_and_a_failover(scratch):
    add_account(scratch, "other")
    start_pair(scratch, "[failover]\ntimeout_ms = 5000\nstall_timeout_ms = 100_000")
    count = 3 * PAGE_ORDERS
    with connect(scratch) as client, connect(scratch, "other") as other:
        batch = bids(client, count)
        client.process(batch)
        assert [order.id for order in client.orders()] == batch["id"][::-1].tolist()
        assert len(client.depth(levels=MAX_LEVELS).bids) == MAX_LEVELS
        with pytest.raises(InputError, match="more than the 5,000 levels"):
            client.depth(levels=math.inf)
        cancels = batch[::2].copy()
        cancels["action"] = Action.CANCEL
        client.process(cancels)
        other.submit("few", "sell", "61.44", 3)
        live = batch["id"][1:-1:2][::-1].tolist()
        assert [order.id for order in client.orders()] == live
        assert [(order.id, order.leaves) for order in other.orders()] == [("few", 2)]

        scratch.signal("b", signal.SIGSTOP)
        client.send(bids(client, 1, first_id=1))
        client.receive()
        scratch.wait_for_status("a", lambda a: a.journal_seq > a.released_seq, "to hold an order")
        assert other.depth(levels=MAX_LEVELS).bids[-1].price == client.orders()[-1].price
        assert len(client.orders()) == len(live)
        scratch.signal("b", signal.SIGCONT)
        client.wait()

        scratch.signal("a", signal.SIGSTOP)
        client.timeout_s = 0.1
        with pytest.raises(Unavailable):
            client.positions()
        client.timeout_s = 120
        with client._look_up(Subject.ORDERS, None) as lookup:
            scratch.kill("a")
            client._wait_for(lookup.owing)
        assert ([order.id for order in lookup.orders()], client.epoch) == ([*live, 1], 2)

        with scratch.venue.connect_as_operator() as operator:
            symbol = client.catalog.instruments[0].symbol
            operator.process(life_cycle.delist(operator.catalog, symbol))
        assert client.orders(symbol) == []
        assert [(each.position, each.delisted) for each in client.positions(symbol)] == [(1, True)]

        client.receive()
        session = client._session
        session._send(Query(Subject.ORDERS))
        session._send(Query(Subject.ORDERS))
        with pytest.raises(Refusal, match="must wait for the answer"):
            while True:
                client.receive(60)


def test_an_inquiry_begins_again_on_a_new_connection():
    inquiries = Inquiries()
    inquiry = inquiries.add(Query(Subject.ORDERS))
    assert inquiries.next_query(is_supported=True).start == 0
    inquiries.take(Page(next=7))
    assert inquiries.next_query(is_supported=True).start == 7
    inquiries.restart()
    assert (inquiries.next_query(is_supported=True).start, inquiry.pages) == (0, [])


def test_an_id_that_is_used_again_between_two_pages_is_listed_once():
    engine = twinbook.Engine({"A": 1})
    pages = []
    for price in (5, 6):
        engine.mass_cancel()
        for id in (1, "text", 10 + price):
            engine.submit(id, "buy", price, 1)
        tables = engine._matcher.image().tables
        rows, texts = tables["orders"], tables["texts"][-1:]
        rows["name"] = rows["name"] != 0
        pages.append(Page(0, rows.tobytes(), texts.tobytes()))
    assert _tables(pages)["orders"]["price"].tolist() == [6, 6, 6, 5]
