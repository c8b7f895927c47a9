"""Orders on one connection, by the direct path and by aiohttp, however their bytes are cut."""

import http.client
import json

import pytest

from tests.gateway.web.users import until_closed
from twinbook.ops.settings.key_files import revoke_key


def request(user, body, *lines, key=None):
    content = json.dumps(body).encode() if isinstance(body, dict) else body
    head = [
        "POST /v1/orders HTTP/1.1", "Host: gateway", f"Authorization: Bearer {key or user.key}",
        f"Content-Length: {len(content)}", *lines, "", "",
    ]  # fmt: skip
    return "\r\n".join(head).encode() + content


def order(id):
    return {"id": id, "side": "buy", "price": "1", "qty": "1"}


def exchange(stream, *parts):
    for part in parts:
        stream.sendall(part)
    response = http.client.HTTPResponse(stream)
    response.begin()
    return response, response.read()


def is_direct(response):
    return "Server" not in response.headers


@pytest.mark.parametrize(
    ("body", "lines", "key", "status"),
    [
        (order("same"), ["Idempotency-Key:  direct "], None, 200),
        (order("é") | {"qty": "0"}, ["Idempotency-Key: rejected"], None, 422),
        (order("a"), ["Idempotency-Key: two words"], None, 400),
        (order("a") | {"side": "up"}, [], None, 400),
        (b"\xff{", [], None, 400),
        (b"", [], None, 400),
        (order("a"), [], "wrong", 401),
        (order("a") | {"account": "other"}, [], None, 403),
    ],
)
def test_both_paths_answer_alike(trader, body, lines, key, status):
    with trader.raw() as stream:
        exchange(stream, plain := request(trader, body, *lines, key=key))
        usual, expected = exchange(stream, request(trader, body, *lines, "Origin: null", key=key))
        direct, content = exchange(stream, plain)
    assert is_direct(direct) and not is_direct(usual)
    assert (direct.status, content) == (usual.status, expected) and direct.status == status
    names = set(usual.headers) - {"Server", "Date", "Vary"}
    assert {name: direct.headers[name] for name in names} == {
        name: usual.headers[name] for name in names
    }


def test_a_request_may_be_cut_anywhere(trader):
    for cut in range(1, len(request(trader, order("100"))), 7):
        data = request(trader, order(id := str(100 + cut)))
        with trader.raw(data[:cut]) as stream:
            trader.get("/livez")  # by now the gateway has read the first part
            assert json.loads(exchange(stream, data[cut:])[1])["events"][0]["id"] == id


def test_pipelined_requests_are_answered_in_order(trader):
    first, second = (
        request(trader, order("one")),
        request(trader, order("two"), "Connection: close"),
    )
    with trader.raw(first) as stream:
        stream.sendall(b"GET /livez HTTP/1.1\r\nHost: gateway\r\n\r\n" + second)
        data = until_closed(stream)
    assert data.index(b'"one"') < data.index(b'"ok"') < data.index(b'"two"')


@pytest.mark.parametrize("line", ["Content-Length: 2", "Transfer-Encoding: chunked"])
def test_a_body_that_is_framed_twice_is_refused(trader, line):
    with trader.raw() as stream:
        assert exchange(stream, request(trader, order("a"), line))[0].status == 400
    assert trader.orders() == {}


def test_each_request_on_a_connection_is_judged_by_its_own_key(scratch, trader, other):
    id, secret = scratch.new_key("trader", "trade")
    with trader.raw() as stream:

        def answer(key):
            data = request(trader, order("a") | {"tif": "ioc"}, key=key)
            body = json.loads(exchange(stream, data)[1])
            return body.get("error") or body["events"][0]["account"]

        assert [*map(answer, (secret, other.key, "wrong", secret))] == [
            "trader",
            "other",
            "unauthorized",
            "trader",
        ]
        revoke_key(scratch.venue.settings, id)
        scratch.wait(lambda: answer(secret) == "unauthorized", "the revocation")
