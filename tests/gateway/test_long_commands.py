"""Commands of very many events through a real gateway: HTTP, streams and the feed."""

import json
from concurrent.futures import ThreadPoolExecutor

import pytest

from tests.command_line import run
from tests.gateway.feed.live import receive_until
from tests.gateway.gateways import GATEWAY, GatewayVenue
from tests.gateway.web.users import User, flood, message, next_with
from twinbook.gateway.feed.itch.decoder import split
from twinbook.gateway.feed.itch.receiver import MoldReceiver
from twinbook.gateway.http.responses import MAX_ANSWER_EVENTS


@pytest.fixture(scope="module")
def scratch(tmp_path_factory):
    with GatewayVenue(tmp_path_factory.mktemp("long")) as scratch:
        scratch.set_gateway("web = { recent_events = 20000, heartbeat_ms = 50 }")
        scratch.edit("", "[failover]\ntimeout_ms = 5000")
        scratch.start_all()
        User(scratch).wait_for_health()
        yield scratch


@pytest.fixture
def trader(scratch):
    yield User(scratch)
    assert "Traceback" not in scratch.log(GATEWAY)


def restart(scratch):
    scratch.kill(GATEWAY)
    scratch.start_gateway()
    User(scratch).wait_for_health()


def iceberg(user, id, slices):
    return user.post(id, "sell", "95", str(slices), display_qty="1").json()["seq"]


def test_the_feed_is_the_journals_stream_through_a_crash_in_a_sweep(scratch, trader):
    scratch.wait(lambda: "ITCH session" in scratch.log(GATEWAY), "market data")
    itch, out = scratch.venue.settings.gateway(GATEWAY).itch, scratch.folder / "out"
    iceberg(trader, "fed", 20_000)
    with trader.market(("trades", "DEMO")) as market, scratch.venue.connect(["other"]) as other:
        next_with(market, type="snapshot")
        with ThreadPoolExecutor() as pool:
            pool.submit(other.submit, "sweep", "buy", "95", 20_000)
            assert len(next_with(market, type="update")["trades"]) <= 512
            restart(scratch)
    run("itch", scratch.folder / "a", out)
    written = list(split(out.read_bytes()))
    with MoldReceiver(str(itch.to[0]), str(itch.retransmit)) as receiver:
        assert receive_until(scratch, receiver, [], len(written)) == written
    assert len(written) > 40_000
    trades = trader.get("/v1/trades/DEMO", limit=1000)["trades"]
    assert [int(each["trade_id"]) for each in trades] == list(range(19_001, 20_001))


def test_a_long_answer_is_cut_and_the_stream_has_it_all_once(scratch, trader):
    count = MAX_ANSWER_EVENTS + 2000
    iceberg(User(scratch, "other"), "ice", count)
    with trader.stream() as live:
        answer = trader.post("sweep", "buy", "95", str(count), once="sweep")
        body = answer.json()
        assert len(body["events"]) == MAX_ANSWER_EVENTS
        assert body["rest"] == {"events": 2001, "after": body["seq"] - 1}
        streamed = command_on(live)
    assert streamed[:MAX_ANSWER_EVENTS] == body["events"]
    assert [int(each["leaves"]) for each in streamed] == list(range(count, -1, -1))
    restart(scratch)
    assert trader.post("sweep", "buy", "95", str(count), once="sweep").text == answer.text
    with trader.stream(f"?after={body['rest']['after']}") as resumed:
        assert command_on(resumed) == streamed


def command_on(stream):
    """Return the events of the next command. No message within it has a place to resume from."""
    events = []
    while True:
        received = message(stream)
        assert len(received.get("events", ())) <= 1000
        events += received.get("events", ())
        if events and received["seq"] is not None:
            assert received["seq"] >= events[-1]["seq"]  # it may have passed others' commands too
            return events


def test_a_sweep_takes_little_memory_and_its_senders_next_order_waits(scratch, trader):
    other, before = User(scratch, "other"), scratch.peak_bytes()
    for name in "abc":
        iceberg(other, name, 100_000)
    order = {"side": "buy", "price": "95"}
    with trader.stream(max_size=None, max_queue=None) as stream:
        # It is an iceberg too, so that it is alone in flight.
        stream.send(json.dumps({"id": "sweep", "qty": "300000", "display_qty": "9", **order}))
        stream.send(json.dumps({"id": "next", "qty": "1", "tif": "ioc", **order}))
        next_with(stream, seq=None)
        meanwhile = other.post("meanwhile", tif="ioc").json()
        sweep, following = (next_with(stream, type="answer") for _ in range(2))
    assert sweep["seq"] < meanwhile["seq"] < following["seq"]
    assert sweep["rest"]["events"] == 300_001 - MAX_ANSWER_EVENTS
    assert not other.orders()
    assert scratch.peak_bytes() - before < 100 * 2**20  # the events alone are nearly twice that


def test_a_long_mass_cancel_leaves_no_order_behind_after_a_crash(scratch, trader):
    flood(scratch, "trader", 30_000)
    answer = trader.call("DELETE", "/v1/orders", once="all")
    body = answer.json()
    assert (len(body["events"]), body["rest"]["events"]) == (MAX_ANSWER_EVENTS, 20_001)
    restart(scratch)
    assert not trader.orders() and not trader.metric("live_orders")
    assert trader.call("DELETE", "/v1/orders", once="all").text == answer.text
