"""Market data on a real gateway's HTTP port."""

import json
import random
import socket
from contextlib import contextmanager, suppress
from decimal import Decimal

import psutil
import pytest
from websockets.exceptions import ConnectionClosed
from websockets.sync.client import connect

from tests.gateway.feed.live import FeedVenue
from tests.gateway.feed.readers import Mirror, levels_of
from tests.gateway.gateways import GATEWAY
from tests.gateway.web.users import User, message, until_closed
from twinbook import Engine
from twinbook.engine.matcher import Matcher
from twinbook.engine.model import commands
from twinbook.engine.records import Action
from twinbook.gateway.feed.pipeline import Checkpoint, Pipeline
from twinbook.gateway.feed.websocket import subscriptions
from twinbook.gateway.feed.websocket.hub import Hub
from twinbook.gateway.feed.websocket.subscriptions import Subscriber, Topic

SYMBOLS = ("ACME", "BOLT")


@pytest.fixture(scope="module")
def scratch(tmp_path_factory):
    with FeedVenue(tmp_path_factory.mktemp("feed")) as scratch:
        scratch.set_gateway("web = { request_timeout_ms = 1500 }")
        scratch.start_gateway()
        assert User(scratch).call("GET", "/v1/book/ACME").status_code == 503
        scratch.start("a", "b")
        scratch.wait_for_feed()
        yield scratch
        assert "Traceback" not in scratch.log(GATEWAY)


@contextmanager
def market(scratch, *topics, **options):
    options = {"proxy": None, "max_queue": None} | options
    with connect(f"ws://{User(scratch).address}/v1/market", **options) as stream:
        for channel, symbol, *_ in topics:
            ask(stream, channel, symbol)
        yield stream


def ask(stream, channel, symbol, type="subscribe"):
    stream.send(json.dumps({"type": type, "channel": channel, "symbol": symbol}))


def next_of(stream, channel):
    while (received := message(stream)).get("channel") != channel:
        pass
    return received


def test_an_auction_as_every_channel_and_route_shows_it(scratch):
    topics = [(channel, "BOLT") for channel in ("l1", "trades", "status")]
    with market(scratch, *topics) as stream, scratch.venue.connect_as_operator() as operator:
        assert next_of(stream, "status")["phase"] == "continuous"
        operator.process(commands.set_phase(1, "auction", 0))
        assert next_of(stream, "status")["phase"] == "auction"
        order = {"symbol": "BOLT", "account": "trader"}
        operator.submit("private-a", "buy", "10.25", 9, **order)
        assert next_of(stream, "l1")["bid"] == ["10.25", "9", 1]
        operator.submit("private-b", "sell", "10", 4, **order)

        def is_indicated():
            operator.process(commands.tick())
            return User(scratch).get("/v1/book/BOLT")["status"]["auction"]["price"]

        scratch.wait(is_indicated, "an indicative price")
        while (auction := next_of(stream, "status")["auction"])["price"] is None:
            pass
        assert auction == {"price": "10.25", "qty": "4", "imbalance": "5", "side": "buy"}
        operator.process(commands.set_phase(1, "continuous", 0))
        (trade,) = next_of(stream, "trades")["trades"]
        assert (trade["price"], trade["qty"], trade["side"]) == ("10.25", "4", None)
        assert User(scratch).get("/v1/trades/BOLT", limit=1)["trades"] == [trade]
        book = User(scratch).get("/v1/book/BOLT")
        assert (book["bids"], book["asks"]) == ([["10.25", "5", 1]], [])
        assert (book["status"]["phase"], book["status"]["auction"]) == ("continuous", None)


def test_bad_requests_are_answered_and_bad_connections_ended(scratch):
    user = User(scratch)
    for path, status in [("book/NONE", 404), ("book/ACME?levels=0", 400), ("market", 400)]:
        assert user.call("GET", f"/v1/{path}").status_code == status
    assert user.call("GET", f"/v1/book/{'%20' * 1300}|").status_code == 400
    with market(scratch, ("l9", "ACME"), ("l2", "NONE")) as stream:
        assert message(stream)["type"] == "primary"
        stream.send("[" * 1000)
        for cause in ("channel", "no instrument 'NONE'", "JSON"):
            assert cause in message(stream)["message"]
        ask(stream, "l2", "ACME")
        ask(stream, "l2", "ACME", "unsubscribe")
        assert [message(stream)["type"] for _ in range(2)] == ["snapshot", "unsubscribed"]
    for sent, code in [("x" * 3000, 1009), (b"\0", 4400), (None, 4408)]:
        with market(scratch) as stream, pytest.raises(ConnectionClosed) as closed:
            if sent:
                stream.send(sent)
            while True:
                message(stream)
        assert closed.value.rcvd.code == code
    upgrade = (
        b"GET /v1/market HTTP/1.1\r\nHost: x\r\nUpgrade: websocket\r\nConnection: Upgrade\r\n"
        b"Sec-WebSocket-Key: AAAAAAAAAAAAAAAAAAAAAA==\r\nSec-WebSocket-Version: 13\r\n\r\n"
    )
    unfinished, endless, garbage = b"\x81\xe4\0\0\0\0{", b"\x81\xff\x7f" + bytes(11), b"\xff" * 999
    for stream in [user.raw(upgrade + frame) for frame in (unfinished, endless, garbage)]:
        until_closed(stream)
    assert user.get("/healthz")["status"] == "ok"


def test_floods_of_garbage_leave_the_gateway_up_and_no_larger(scratch):
    gateway, chance = psutil.Process(scratch.processes[GATEWAY].pid), random.Random(1)
    before, itch = gateway.memory_info().rss, scratch.venue.settings.gateway(GATEWAY).itch
    with socket.socket(type=socket.SOCK_DGRAM) as sender, market(scratch, ("l1", "ACME")) as stream:
        for _ in range(1000):
            for size in (0, 19, 20, 21, 60_000):
                sender.sendto(chance.randbytes(size), itch.retransmit)
            stream.send("x" * 1024)
            while message(stream)["type"] != "error":
                pass
    scratch.trade(200)
    with scratch.receiver() as receiver:  # it has missed message 1, and so must ask
        assert receiver.receive(30)[0].startswith(b"S")
    assert gateway.memory_info().rss - before < 16 * 2**20


def test_a_reader_that_stops_is_cut_off_and_the_rest_go_on(scratch):
    with socket.socket() as narrow:
        narrow.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 4096)
        narrow.connect(User(scratch).address)
        topics = [("l3", symbol) for symbol in SYMBOLS]
        with market(scratch, *topics, sock=narrow, max_queue=1, close_timeout=0) as stream:
            next_of(stream, "l3")
            scratch.trade(16_000)
            port, gateway = narrow.getsockname()[1], psutil.Process(scratch.processes[GATEWAY].pid)
            scratch.wait(
                lambda: all(each.raddr[1:] != (port,) for each in gateway.net_connections("tcp")),
                "the slow reader to be cut off",
            )
    assert User(scratch).get("/v1/book/ACME")["bids"]


def test_a_backlog_is_bounded(monkeypatch):
    monkeypatch.setattr(subscriptions, "MAX_BACKLOG_BYTES", 2000)
    hub = Hub()
    hub.open(Pipeline(Matcher().catalog, Checkpoint(), 0), 1)
    subscriber = Subscriber(hub)
    for epoch in range(2, 100):
        hub.note_epoch(epoch)
    assert subscriber.ended.is_set() and subscriber.take() is None


def test_a_new_history_inherits_nothing_from_a_subscriber_that_is_slow_to_go():
    engine, hub, topic = Engine({"A": 1}), Hub(), Topic("l1", "A")
    matcher = engine._matcher
    hub.open(lost := Pipeline(matcher.catalog, Checkpoint(), 0), 1)
    order = commands.order_command(matcher.catalog, Action.NEW, 1, side="buy", price=1, qty=1)
    list(lost.apply(engine.process(order)))
    assert json.loads(*(old := Subscriber(hub)).subscribe(topic))["bid"]
    hub.close()
    hub.open(Pipeline(matcher.catalog, Checkpoint(), 0), 2)
    assert old.error.body["error"] == "history_changed"
    assert json.loads(*Subscriber(hub).subscribe(topic))["bid"] is None


def test_l2_and_l3_give_the_engines_book_across_a_failover(scratch):
    topics = [Topic(channel, symbol) for channel in ("l2", "l3") for symbol in SYMBOLS]
    scratch.trade(2000)
    with market(scratch, *topics) as early:
        scratch.trade(2000)
        scratch.fail_over()
        scratch.trade(1000)
        with market(scratch, *topics) as late:
            scratch.trade(1000)
            orders = scratch.engine_orders()
            mirrors = [read_until_equal(stream, orders) for stream in (early, late)]
    assert mirrors[0].epochs == [mirrors[1].epochs[0] - 1, *mirrors[1].epochs]
    best = max(key[2] for key in levels_of(orders) if key[:2] == ("ACME", "buy"))
    assert Decimal(User(scratch).get("/v1/book/ACME", levels=1)["bids"][0][0]) == best


def read_until_equal(stream, orders):
    mirror = Mirror()
    while (mirror.orders(), mirror.levels()) != (orders, levels_of(orders)):
        mirror.take(message(stream))
        with suppress(TimeoutError):
            while True:
                mirror.take(json.loads(stream.recv(0.05)))
    return mirror
