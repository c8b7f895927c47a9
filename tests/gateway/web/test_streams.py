"""The private stream."""

import json
import socket

import pytest
from websockets.exceptions import ConnectionClosed, InvalidStatus

from tests.gateway.web.users import User, closing_code, events_until, flood, message, next_with
from twinbook.ops.settings.key_files import revoke_key


def test_a_maker_sees_its_fill_and_nothing_of_the_taker(trader, other):
    with trader.stream() as stream:
        assert message(stream)["type"] == "subscribed"
        trader.post("rests", "sell", "5", "3")
        other.post("secret", "buy", "5", "2")
        trader.post("end")
        events, _ = events_until(stream, "end")
    assert [each["event"] for each in events] == ["accepted", "trade", "accepted"]
    assert (events[1]["maker_id"], events[1]["maker_leaves"]) == ("rests", "1")
    assert "secret" not in str(events)
    assert "other" not in str(events)


def test_a_list_and_the_stream_after_it_join_up(trader):
    trader.post("listed")
    seq = trader.get("/v1/orders")["seq"]
    trader.post("missed")
    with trader.stream(f"?after={seq}") as stream:
        trader.post("live")
        assert [each["id"] for each in events_until(stream, "live")[0]] == ["missed", "live"]


def test_it_resumes_from_beyond_the_recent_events(scratch, trader):
    seq = trader.post("first").json()["seq"]
    trader.post("old")
    flood(scratch, "other", 20_000, tif="ioc")
    recent = trader.post("recent").json()["seq"]
    replays = trader.metric("stream_replays_total")
    with trader.stream(f"?after={seq}") as stream:
        assert [each["id"] for each in events_until(stream, "recent")[0]] == ["old", "recent"]
    assert trader.metric("stream_replays_total") == replays + 1

    flood(scratch, "other", 20_000, tif="ioc")
    User(scratch, "other").post("the gateway has seen the flood")
    with trader.stream(f"?after={recent}") as stream:
        trader.post("live")
        assert [each["id"] for each in events_until(stream, "live")[0]] == ["live"]
    assert trader.metric("stream_replays_total") == replays + 1  # a quiet account needs none


def test_only_the_last_part_of_a_huge_command_has_a_number(scratch, trader):
    flood(scratch, "other", 2500, side="sell")
    with trader.stream() as stream:
        message(stream)
        seq = trader.post("sweep", qty="2500").json()["seq"]
        parts = [message(stream) for _ in range(3)]
    assert [len(part["events"]) for part in parts] == [1000, 1000, 501]
    assert [part["seq"] for part in parts[:2]] == [None, None]
    assert parts[2]["seq"] >= seq


def test_instructions_on_the_stream_run_in_order_and_share_keys_with_http(trader):
    first = trader.post("a", once="shared")
    order = {"id": "a", "side": "buy", "price": "1", "qty": "1"}
    with trader.stream(with_header=False) as stream:
        for each in [
            {"key": trader.key},
            {"ref": "repeat", "idempotency_key": "shared", **order},
            {"ref": "bad", **order, "side": "up"},
            *({"ref": n, "action": "modify", "id": "a", "qty": n} for n in range(1, 101)),
        ]:
            stream.send(json.dumps(each))
        answers = {}
        while len(answers) < 102:
            if (received := message(stream))["type"] == "answer":
                answers[received["ref"]] = received
    assert answers["repeat"]["replayed"]
    assert answers["repeat"]["events"] == first.json()["events"]
    assert answers["bad"]["status"] == 400
    seqs = [answers[str(n)]["seq"] for n in range(1, 101)]
    assert seqs == sorted(seqs)


def test_streams_that_are_refused(scratch, trader):
    for user, query, status in [
        (User(scratch, key="wrong"), "", 401),
        (trader, "?account=other", 403),
        (trader, "?after=-1", 400),
        (trader, f"?after={2**60}", 400),
    ]:
        with pytest.raises(InvalidStatus) as refused:
            user.stream(query)
        assert refused.value.response.status_code == status
    with trader.stream(with_header=False) as silent:
        for first, code in [
            ('{"key": "wrong"}', 4401),
            ("[", 4400),
            (b"\0", 4400),
            ("x" * 9000, 1009),
        ]:
            with trader.stream(with_header=False) as stream:
                stream.send(first)
                assert closing_code(stream) == code
        assert closing_code(silent) == 4408


def test_revoking_a_key_ends_its_stream(scratch, trader):
    key_id, secret = scratch.new_key("trader", "drop-copy")
    with User(scratch, key=secret).stream() as stream:
        trader.post("seen")
        events_until(stream, "seen")
        revoke_key(scratch.venue.settings, key_id)
        assert closing_code(stream) == 4401


def test_a_slow_reader_is_cut_off_and_resumes_with_no_gap(scratch, trader, other):
    narrow = socket.socket()
    narrow.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 2**14)
    narrow.connect(trader.address)
    cut_before = trader.metric("cut_off_total", cause="slow_reader")
    with trader.stream(sock=narrow, max_queue=1) as stream:
        seq, events = message(stream)["seq"], []
        last = flood(scratch, "trader", 10_000)
        assert other.post("is not held up").ok
        scratch.wait(
            lambda: trader.metric("cut_off_total", cause="slow_reader") > cut_before, "the cut"
        )
        with pytest.raises(ConnectionClosed):
            while received := message(stream):
                seq, events = received["seq"], events + received["events"]
    with trader.stream(f"?after={seq}") as stream:
        events += events_until(stream, last)[0]
    assert [each["id"] for each in events] == [str(id) for id in range(10_000)]


def test_a_modify_may_follow_its_order_at_once_in_any_instrument(trader):
    order = {"id": "b", "symbol": "BTC/USD", "side": "buy", "price": "100.5", "qty": "0.002"}
    with trader.stream() as stream:
        stream.send(json.dumps(order))
        stream.send(json.dumps({"ref": "m", "action": "modify", "id": "b", "qty": "0.001"}))
        assert next_with(stream, ref="m")["status"] == 200
    assert trader.orders()["b"]["leaves"] == "0.001"
