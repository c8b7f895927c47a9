"""Orders over HTTP, on a real pair."""

from concurrent.futures import ThreadPoolExecutor

import pytest

from tests.gateway.web.users import User, told
from twinbook.ops.settings.key_files import add_key, revoke_key
from twinbook.ops.settings.reader import read_key


def test_enter_modify_list_and_cancel(trader, other):
    assert told(trader.post("a/1 é", "sell", "10.50", "10")) == [("accepted", "a/1 é", "10")]
    fill = other.post(2**64 - 1, "buy", "11", 4).json()["events"][1]
    assert (fill["id"], fill["price"], fill["maker_id"]) == (str(2**64 - 1), "10.50", None)
    path = "/v1/orders/a%2F1%20%C3%A9"
    changed = trader.call("PATCH", path, {"price": "10.75", "total_qty": "9"})
    assert told(changed) == [("modified", "a/1 é", "5")]
    order = trader.get(path)
    assert [order[name] for name in ("price", "leaves", "filled")] == ["10.75", "5", "4"]
    assert trader.orders() == {"a/1 é": order}
    assert told(trader.call("DELETE", path)) == [("cancelled", "a/1 é", "5")]
    assert trader.orders() == {}
    again = trader.call("DELETE", path)
    assert (again.status_code, again.json()["error"]) == (404, "unknown_order")


def test_every_order_type(trader, other):
    other.post("last price", "sell", "9")
    other.post("is below the stops", "buy", "9")
    other.post("ice", "sell", "10", "25", display_qty="10")
    assert other.orders()["ice"]["shown"] == "10"
    trader.post("stop", price=None, type="stop", stop_price="10")
    trader.post("far", price="21", type="stop_limit", stop_price="20")
    trader.post("aon", price="10", qty="100", tif="aon")
    trader.post("gtd", tif="gtd", expires="2100-01-01T00:00:00Z", post_only="true")
    trader.post("day", tif="day", stop_price="")
    listed = {id: (each["price"], each["shown"]) for id, each in trader.orders().items()}
    assert listed == {
        "stop": (None, "0"), "far": ("21.00", "0"), "aon": ("10.00", "0"),
        "gtd": ("1.00", "1"), "day": ("1.00", "1"),
    }  # fmt: skip
    fields = ("type", "tif", "stop_price", "expires")
    assert [[each[name] for name in fields] for each in trader.orders().values()] == [
        ["stop", "gtc", "10.00", None], ["stop_limit", "gtc", "20.00", None],
        ["limit", "aon", None, None], ["limit", "gtd", None, "4102444800000000000"],
        ["limit", "day", None, None],
    ]  # fmt: skip
    assert told(trader.post("fok", price="10", qty="26", tif="fok"))[1:] == [
        ("cancelled", "fok", "26")
    ]
    assert trader.post("post", price="10", post_only=True).json()["error"] == "would_take"
    assert told(trader.post("market", price=None, qty="2", type="market"))[1:] == [
        ("trade", "market", "2"), ("triggered", "stop", "1"), ("trade", "stop", "1"),
    ]  # fmt: skip
    assert told(trader.post("ioc", price="10", qty="9", tif="ioc"))[1:] == [
        ("trade", "ioc", "7"), ("trade", "ioc", "2"),
    ]  # fmt: skip
    assert [other.orders()["ice"][name] for name in ("leaves", "shown")] == ["13", "8"]
    own = other.post("own", price="10", stp="cancel_taker").json()["events"][-1]
    assert own["reason"] == "self_trade"
    moved = trader.call("PATCH", "/v1/orders/gtd", {"expires": "2001-01-01T00:00:00+01:00"})
    assert (moved.status_code, moved.json()["error"]) == (422, "expiry_passed")
    assert list(trader.orders()) == ["far", "aon", "gtd", "day"]


def test_a_modify_counts_in_its_own_instrument(trader):
    trader.post("b", price="100.5", qty="0.002", symbol="BTC/USD")
    assert told(trader.call("PATCH", "/v1/orders/b", {"qty": "0.001"}))[0][2] == "0.001"


def test_pages_filters_and_mass_cancel_cover_every_channel(scratch, trader):
    with scratch.venue.connect(["trader"]) as client:
        for id in range(5):
            seq = client.submit(id, "buy", 1, 1)[0].seq
    assert trader.post("s", "sell", "9", symbol="BTC/USD").json()["seq"] > seq
    first = trader.get("/v1/orders", limit=3, side="buy")
    last = trader.get("/v1/orders", limit=2, side="buy", after=first["next"])
    assert [each["id"] for each in first["orders"] + last["orders"]] == list("01234")
    assert last["next"] is None
    assert trader.call("DELETE", "/v1/orders?symbol=").status_code == 400
    assert trader.call("DELETE", "/v1/orders?symbl=DEMO").status_code == 400
    assert trader.call("DELETE", "/v1/orders", {"symbol": "DEMO"}).status_code == 400
    assert len(told(trader.call("DELETE", "/v1/orders?symbol=DEMO"))) == 6
    assert list(trader.orders()) == list(trader.orders(symbol="BTC/USD")) == ["s"]


@pytest.mark.parametrize(
    ("change", "status", "words"),
    [
        ({"price": 1.5}, 400, "price: must be a string"),
        ({"price": "1_0"}, 400, "price: must be a decimal"),
        ({"qty": True}, 400, "qty:"),
        ({"price": None}, 400, "no price"),
        ({"id": None}, 400, "id: missing"),
        ({"id": "a\r\nb"}, 400, "id: it must be printable"),
        ({"id": "\ud800"}, 400, "Invalid JSON"),
        ({"side": "hold"}, 400, "side: must be 'buy' or 'sell'"),
        ({"quantity": "1"}, 400, "quantity: no such field"),
        ({"tif": "gtd", "expires": "2100-01-01T00:00:00"}, 400, "expires: must be like"),
        ({"legs": [{"symbol": "DEMO", "ratio": 1}]}, 400, "legs: "),
        ({"legs": [{"symbol": "DEMO", "ratio": "x"}] * 2}, 400, "legs.0.ratio: "),
        ({"legs": [{"symbol": "A:1|B", "ratio": 1}] * 2}, 400, "legs.0.symbol: "),
        ({"legs": [{"symbol": "DEMO", "ratio": 1}] * 2, "symbol": "DEMO"}, 400, "either"),
        ({"legs": [{"symbol": "DEMO", "ratio": 1}] * 2}, 422, "invalid legs"),
        ({"symbol": "DEMO:1|" + " " * 5000}, 400, "symbol: legs must be"),
        ({"price": "1.001"}, 422, "price off tick"),
        ({"qty": "9e99"}, 422, "qty too large"),
        ({"symbol": "NONE"}, 422, "unknown symbol"),
    ],
)
def test_bad_orders_are_explained(scratch, change, status, words):
    order = {"id": "x", "side": "buy", "price": "1", "qty": "1"} | change
    response = User(scratch).call("POST", "/v1/orders", order)
    assert response.status_code == status
    assert words in response.json()["message"]


def test_a_key_runs_its_request_once(trader, other):
    with ThreadPoolExecutor(8) as pool:
        answers = list(pool.map(lambda _: trader.post("a", tif="ioc", once="k"), range(8)))
    assert len({each.text for each in answers}) == 1
    assert sum("Idempotent-Replayed" not in each.headers for each in answers) == 1
    assert trader.post("a", qty="2", tif="ioc", once="k").status_code == 409
    assert other.post("a", tif="ioc", once="k").json()["seq"] > answers[0].json()["seq"]
    assert trader.post("a", once="two words").status_code == 400


def test_a_rejection_is_repeated_too(trader):
    refused = trader.call("DELETE", "/v1/orders/late", once="cancel-late")
    trader.post("late")
    again = trader.call("DELETE", "/v1/orders/late", once="cancel-late")
    assert (again.status_code, again.text) == (404, refused.text)
    assert list(trader.orders()) == ["late"]


def test_accounts_are_kept_apart(scratch, trader, other):
    trader.post("mine")
    assert other.orders() == {}
    assert other.call("GET", "/v1/orders/mine").status_code == 404
    assert other.call("DELETE", "/v1/orders/mine").status_code == 404
    assert other.call("GET", "/v1/orders?account=trader").status_code == 403
    assert other.post("x", account="trader").status_code == 403
    assert User(scratch, key="wrong").post("x").status_code == 401
    assert User(scratch, key="caf\xe9").post("x").status_code == 401  # sent as Latin-1
    assert trader.call("GET", "/v1/orders", headers={"Authorization": None}).status_code == 401
    assert list(trader.orders()) == ["mine"]


def test_roles_and_revocation(scratch, trader):
    operator = User(scratch, key=read_key(scratch.venue.settings.operator_key_file))
    assert operator.post("x").status_code == 400
    assert operator.post("x", account="nobody").status_code == 403
    assert operator.post("x", account="trader").status_code == 200
    key_id, secret = scratch.new_key("trader", "drop-copy")
    watcher = User(scratch, key=secret)
    assert list(watcher.orders()) == ["x"]
    assert watcher.call("DELETE", "/v1/orders/x").status_code == 403
    revoke_key(scratch.venue.settings, key_id)
    scratch.wait(lambda: watcher.call("GET", "/v1/orders").status_code == 401, "the revocation")


def test_an_account_over_its_rate_is_refused_and_keeps_its_key(scratch, trader):
    limited = User(scratch, "limited")
    answers = (limited.post(id, tif="ioc", once=str(id)) for id in range(1000))
    id, refused = next((id, each) for id, each in enumerate(answers) if not each.ok)
    assert (refused.status_code, refused.headers["Retry-After"]) == (429, "1")
    assert id >= 3
    assert trader.post("free").ok
    [done] = scratch.wait(
        lambda: [it] if (it := limited.post(id, tif="ioc", once=str(id))).ok else None, "a token"
    )
    assert "Idempotent-Replayed" not in done.headers


def test_instruments_and_metrics(trader):
    assert trader.get("/v1/instruments")["instruments"][1] == {
        "symbol": "BTC/USD", "tick": "0.5", "lot": "0.001",
    }  # fmt: skip
    before = trader.metric("commands_total", outcome="done")
    seq = trader.post("a").json()["seq"]
    assert trader.metric("commands_total", outcome="done") == before + 1
    assert trader.metric("seq") >= seq
    assert (trader.metric("live_orders"), trader.metric("ready")) == (1, 1)
    lines = trader.call("GET", "/metrics").text.splitlines()
    assert all(line.startswith(("#", "twinbook_")) for line in lines)


def test_a_key_of_several_accounts_serves_the_one_that_a_request_names(scratch, trader, other):
    path = scratch.folder / "secrets" / "both.group"
    add_key(scratch.venue.settings, "trader", path=path, more_accounts=["other"])
    broker = User(scratch, key=read_key(path))
    broker.post("mine")
    broker.post("theirs", account="other")
    assert (list(trader.orders()), list(other.orders())) == (["mine"], ["theirs"])
    assert list(broker.orders(account="other")) == ["theirs"]
    assert broker.post("a", account="limited").status_code == 403
    assert other.post("a", account="trader").status_code == 403
