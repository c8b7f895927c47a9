"""Garbage, oversized and never-finished messages, and too many connections."""

import random
from contextlib import ExitStack

import psutil
import pytest
from websockets.exceptions import InvalidStatus

from tests.gateway.gateways import GATEWAY
from tests.gateway.web.users import User, message, until_closed


def head(user, *lines):
    start = ["POST /v1/orders HTTP/1.1", "Host: venue", f"Authorization: Bearer {user.key}"]
    return "\r\n".join([*start, *lines, "", ""]).encode()


def test_garbage_and_oversized_messages_leave_memory_bounded(scratch, trader):
    process = psutil.Process(scratch.processes[GATEWAY].pid)
    before, dice, megabyte = process.memory_info().rss, random.Random(6), b"x" * 2**20
    for _ in range(25):
        for data in (
            dice.randbytes(2**16),
            b"GET /" + megabyte,
            b"GET / HTTP/1.1\r\n" + b"Header: value\r\n" * 2**16,
            head(trader).replace(b"\r\n\r\n", b"\0\r\n\r\n"),
            head(trader, f"Content-Length: {2**20}") + megabyte,
            head(trader, "Transfer-Encoding: chunked") + b"100000\r\n%b\r\n0\r\n\r\n" % megabyte,
        ):
            assert until_closed(trader.raw(data))[9:12] in (b"400", b"413", b"")
    assert process.memory_info().rss - before < 30 * 2**20
    assert trader.post("still up").ok


@pytest.mark.parametrize(
    ("body", "status"),
    [(b"", 400), (b"[]", 400), (b"\xff", 400), (b"[" * 8000, 400), (b" " * 8193, 413)],
    ids=["empty", "array", "binary", "deep", "long"],
)
def test_a_body_that_is_no_order(scratch, body, status):
    response = User(scratch).call("POST", "/v1/orders", data=body)
    assert (response.status_code, set(response.json())) == (status, {"error", "message"})


def test_unknown_paths_and_methods_are_answered_in_json(trader):
    assert trader.call("GET", "/v2/orders").json()["error"] == "not_found"
    assert trader.call("PUT", "/v1/orders").json()["error"] == "method_not_allowed"
    assert "WebSocket" in trader.call("GET", "/v1/stream").json()["message"]


def test_never_finished_messages_are_ended(trader):
    silent, half_head = trader.raw(), trader.raw(b"GET /healthz HTTP/1.1\r\nHo")
    half_body = trader.raw(head(trader, "Content-Length: 50") + b"{")
    bad_chunk = trader.raw(head(trader, "Transfer-Encoding: chunked") + b"1\r\n{\r\n")
    assert trader.post("meanwhile").ok
    bad_chunk.sendall(b"zz\r\n")
    assert until_closed(silent) == until_closed(half_head) == b""
    assert until_closed(half_body).startswith(b"HTTP/1.1 408")
    assert until_closed(bad_chunk)[9:12] in (b"400", b"408")


def test_unauthenticated_connections_are_closed_first_when_the_port_is_full(trader):
    with trader.stream() as stream, ExitStack() as crowd:
        message(stream)
        for _ in range(300):
            crowd.enter_context(trader.raw(b"GET /healthz HTTP/1.1\r\nHost: venue\r\n\r\n"))
        assert trader.post("gets in").ok
        assert trader.metric("connections") <= 200
        assert trader.metric("cut_off_total", cause="full") >= 100
        assert message(stream)["events"][0]["id"] == "gets in"


def test_one_account_cannot_take_every_connection(scratch, trader, other):
    with ExitStack() as streams:
        for _ in range(20):
            streams.enter_context(other.stream())
        with pytest.raises(InvalidStatus, match="429"):
            other.stream()
        assert trader.post("a").ok
    scratch.wait(lambda: other.call("GET", "/v1/orders").ok, "the connections to be freed")
