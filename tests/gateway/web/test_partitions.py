"""One gateway in front of two partitions: DEMO1 is in p1, and DEMO2 in p2."""

import json

import pytest
from openapi_schema_validator import validate
from websockets.exceptions import InvalidStatus

from tests.gateway.gateways import GATEWAY, GatewayVenue
from tests.gateway.web.users import User, events_until, flood, message, next_with, told
from twinbook.gateway.feed.itch.decoder import decode
from twinbook.gateway.feed.itch.receiver import MoldReceiver


@pytest.fixture(scope="module")
def scratch(tmp_path_factory):
    with GatewayVenue(tmp_path_factory.mktemp("partitions"), partitions=2) as scratch:
        scratch.set_gateway("web = { answer_timeout_ms = 2000, heartbeat_ms = 200 }")
        scratch.edit(f'fix = "127.0.0.1:{scratch.port + 10}"\n', "")
        scratch.start_all()
        wait_until(scratch, "ok")
        yield scratch


@pytest.fixture
def trader(scratch):
    yield (trader := User(scratch))
    assert trader.call("DELETE", "/v1/orders").ok
    assert "Traceback" not in scratch.log(GATEWAY)


def wait_until(scratch, status):
    scratch.wait(
        lambda: User(scratch).call("GET", "/healthz").json().get("status") == status, status
    )


def listed(user, **params):
    return [(each["symbol"], each["id"]) for each in user.get("/v1/orders", **params)["orders"]]


def test_orders_find_their_partition(trader):
    instruments = trader.get("/v1/instruments")["instruments"]
    assert [(each["symbol"], each["partition"]) for each in instruments] == [
        ("DEMO1", "p1"), ("DEMO2", "p2"),
    ]  # fmt: skip
    assert trader.post("a").json()["partition"] == "p1"
    assert trader.post("b", symbol="DEMO2").json()["partition"] == "p2"
    assert trader.post("c", symbol="NONE").json()["error"] == "unknown_symbol"
    assert "across partitions" in trader.post("c", symbol="DEMO1:1|DEMO2:-1").json()["message"]
    assert told(trader.call("PATCH", "/v1/orders/b", {"qty": "5"})) == [("modified", "b", "5")]
    assert trader.get("/v1/orders/b")["leaves"] == "5"
    assert listed(trader, symbol="DEMO2") == [("DEMO2", "b")]
    assert told(trader.call("DELETE", "/v1/orders/b")) == [("cancelled", "b", "5")]
    assert trader.call("DELETE", "/v1/orders/b").json()["error"] == "unknown_order"


def test_an_id_that_lives_in_both_needs_its_symbol(trader):
    trader.post("a", symbol="DEMO1")
    trader.post("a", qty="2", symbol="DEMO2")
    for method in ("GET", "DELETE"):
        assert "symbol: needed" in trader.call(method, "/v1/orders/a").json()["message"]
    assert trader.get("/v1/orders/a", symbol="DEMO2")["leaves"] == "2"
    assert trader.call("DELETE", "/v1/orders/a?symbol=DEMO1").ok
    assert listed(trader) == [("DEMO2", "a")]


def test_pages_and_mass_cancels_cover_both_as_openapi_says(trader):
    orders = [(f"DEMO{1 + id // 3}", str(id)) for id in range(6)]
    for symbol, id in orders[::-1]:
        trader.post(id, symbol=symbol)
    pages = [trader.get("/v1/orders", limit=2)]
    while pages[-1]["next"]:
        pages.append(trader.get("/v1/orders", limit=2, after=pages[-1]["next"]))
    assert [each["id"] for page in pages for each in page["orders"]] == list("210543")
    done = trader.call("DELETE", "/v1/orders", once="all")
    assert [id for kind, id, _ in told(done) if kind == "cancelled"] == list("210543")
    trader.post("later", symbol="DEMO2")
    again = trader.call("DELETE", "/v1/orders", once="all")
    assert (again.text, again.headers["Idempotent-Replayed"]) == (done.text, "true")
    assert listed(trader) == [("DEMO2", "later")]
    parts = {"components": trader.get("/openapi.json")["components"]}
    health = trader.get("/healthz")
    for name, value in [("OrderList", pages[0]), ("Outcome", done.json()), ("Health", health)]:
        validate(value, {"$ref": f"#/components/schemas/{name}"} | parts)


def test_a_key_belongs_to_one_request_in_all_partitions(trader):
    trader.post("a", symbol="DEMO2", once="new")
    assert trader.post("a", symbol="DEMO1", once="new").status_code == 409
    cancelled = trader.call("DELETE", "/v1/orders/a", once="cancel")
    trader.post("a", symbol="DEMO1")
    assert trader.call("DELETE", "/v1/orders/a", once="cancel").text == cancelled.text
    assert listed(trader) == [("DEMO1", "a")]


def test_a_streams_instructions_keep_their_order(trader):
    order = {"id": "a", "symbol": "DEMO2", "side": "buy", "price": "1", "qty": "1"}
    steps = [order, {"action": "cancel", "id": "a"}, order, {"action": "mass_cancel"}, order]
    with trader.stream() as stream:
        for ref, step in enumerate(steps):
            stream.send(json.dumps({"ref": ref, **step}))
        assert [next_with(stream, type="answer")["status"] for _ in steps] == [200] * 5
    assert listed(trader) == [("DEMO2", "a")]


def test_a_stream_resumes_from_any_position_and_sends_heartbeats_when_quiet(scratch, trader):
    start, ids, positions = trader.get("/v1/orders")["seq"], [str(id) for id in range(6)], []
    with trader.stream(f"?after={start}") as stream:
        for id in ids:
            trader.post(id, symbol=f"DEMO{1 + int(id) % 2}")
            positions.append(events_until(stream, id)[1])
        seq = User(scratch, "other").post("x", tif="ioc", symbol="DEMO2").json()["seq"]
        while not (heartbeat := message(stream))["seq"].endswith(f"p2:{seq}"):
            assert heartbeat["events"] == []
    for count, position in enumerate([start, *positions[:-1]]):
        with trader.stream(f"?after={position}") as stream:
            seen = []
            while len(seen) < len(ids) - count:
                seen += [each["id"] for each in message(stream).get("events", ())]
            assert (sorted(seen), message(stream)["events"]) == (ids[count:], [])
    for position in ("7", "p3:1", "p1:x", f"p2:{2**60}"):
        with pytest.raises(InvalidStatus, match="400"):
            trader.stream(f"?after={position}")


def test_market_data_comes_from_both(scratch, trader):
    scratch.wait(lambda: scratch.log(GATEWAY).count("ITCH session") == 2, "both feeds")
    with trader.market(("l1", "DEMO1"), ("l1", "DEMO2")) as stream:
        assert [message(stream)["partition"] for _ in range(2)] == ["p1", "p2"]
        for symbol, price in [("DEMO2", "8.00"), ("DEMO1", "7.00")]:
            trader.post(symbol, price=price, symbol=symbol)
            next_with(stream, symbol=symbol, bid=[price, "1", 1])
            assert trader.get(f"/v1/book/{symbol}")["bids"] == [[price, "1", 1]]
    assert trader.call("GET", "/v1/book/NONE").status_code == 404
    for first, symbol in [(scratch.port, "DEMO1"), (scratch.port + 20, "DEMO2")]:
        with MoldReceiver(f"127.0.0.1:{first + 13}", f"127.0.0.1:{first + 12}", first=4) as itch:
            assert decode(itch.receive(60)[0])["stock"] == symbol


def test_a_long_mass_cancel_of_both_is_cut_and_says_where_the_stream_has_it(scratch, trader):
    for first_id, symbol in ((0, "DEMO1"), (6000, "DEMO2")):
        flood(scratch, "trader", 6000, first_id, symbol=symbol)
    answer = trader.call("DELETE", "/v1/orders", once="long")
    body, events = answer.json(), []
    assert (len(body["events"]), body["rest"]["events"]) == (10_000, 2002)
    assert trader.call("DELETE", "/v1/orders", once="long").text == answer.text
    with trader.stream(f"?after={body['rest']['after']}") as stream:
        while len(events) < 12_002:
            events += message(stream).get("events", ())
    cancelled = [int(each["id"]) for each in events if each["event"] == "cancelled"]
    assert sorted(cancelled) == list(range(12_000))


def test_a_partition_that_is_down_stops_only_itself(scratch, trader):
    trader.post("up", symbol="DEMO2")
    first = trader.post("down", symbol="DEMO1", once="down")
    position = trader.get("/v1/orders")["seq"]
    polled = trader.get("/v1/history/orders")["seq"]
    scratch.kill("p1-a", "p1-b", GATEWAY)
    scratch.start_gateway()
    wait_until(scratch, "degraded")
    assert [trader.metric("ready", partition=name) for name in ("p1", "p2")] == [0, 1]
    assert trader.get("/v1/orders")["missing"] == ["p1"]
    assert listed(trader) == [("DEMO2", "up")]
    poll = trader.get("/v1/history/orders", after=polled)
    assert poll["missing"] == ["p1"] and poll["seq"].split(",")[0] == polled.split(",")[0]
    assert trader.post("down", symbol="DEMO2", once="down").status_code == 409
    assert "p1" in trader.post("refused", symbol="DEMO1").json()["message"]
    scratch.wait(lambda: trader.call("GET", "/v1/book/DEMO2").ok, "market data")
    with trader.stream(f"?after={position}") as stream, trader.market(("l1", "DEMO1")) as public:
        assert next_with(public, type="error")["error"] == "unavailable"
        part = trader.call("DELETE", "/v1/orders", once="part")
        assert (part.status_code, told(part)[0]) == (503, ("cancelled", "up", "1"))
        events_until(stream, "up")
        assert trader.post("stays", symbol="DEMO2").ok

        scratch.start("p1-a", "p1-b")
        wait_until(scratch, "ok")
        assert trader.post("down", symbol="DEMO1", once="down").text == first.text
        assert trader.call("DELETE", "/v1/orders", once="part").ok
        assert [each["id"] for each in events_until(stream, "down")[0]][:2] == ["stays", "down"]
        next_with(public, type="primary", partition="p1")
    assert listed(trader) == [("DEMO2", "stays")]
