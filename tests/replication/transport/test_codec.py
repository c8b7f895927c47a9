"""Framing, encoding and the handshake."""

import os
from contextlib import suppress

import pytest
from hypothesis import given
from hypothesis import strategies as st

from twinbook.engine.model.catalog import Instrument
from twinbook.journal.frames import Position
from twinbook.replication.messages.client import Commands, Events, Goodbye, Listed, Waiting
from twinbook.replication.messages.peer import Confirm, Join
from twinbook.replication.transport import handshake
from twinbook.replication.transport.codec import KINDS, SCHEMA, Control, ProtocolError, _fields
from twinbook.replication.transport.environment import Environment
from twinbook.replication.transport.handshake import (
    Authority,
    ClientHandshake,
    Credential,
    Refusal,
    ServerHandshake,
)
from twinbook.replication.transport.link import HEADER, LONG_BYTES, READ_AHEAD, Link

MESSAGES = [
    Join([Position(2**62, 3, b"h" * 32)], "rules 1", Position(7, 2, b"r" * 32)),
    Listed([Instrument.of("ÅB", "0.25", "0.001")], ["alice"]),
    Goodbye(),
    Confirm(5, 4, b"d" * 16, b"data"),
    Commands(1, b"x" * 160),
    Events(9, b"h" * 16, b""),
]
LONG = Commands(2, bytes(range(251)) * 400)
KEY = Credential(Authority.ACCOUNT, "alice", "a key that is long enough")


def drain(link):
    data = b"".join(link.outgoing)
    link.mark_sent(len(data))
    return data


@given(st.lists(st.sampled_from(MESSAGES)), st.integers(1, 300))
def test_messages_arrive_whole_however_the_bytes_are_split(messages, size):
    near, far, received = Link(), Link(), []
    for message in messages:
        near.send(message)
    while near.backlog:
        part = b"".join(near.outgoing)[:size]
        near.mark_sent(len(part))
        far.feed(part)
        received += iter(far.receive, None)
    assert received == messages and not near.outgoing


@given(st.lists(st.sampled_from([*MESSAGES[2:], LONG]), max_size=6), st.randoms())
def test_long_messages_are_read_in_place_and_keep_their_order(messages, random):
    near, far, received = Link(), Link(), []
    for message in messages:
        near.send(message)
    data = drain(near)
    while data:
        gap = far.gap()
        part = data[: min(random.choice([5, 9000, LONG_BYTES]), len(gap) or LONG_BYTES)]
        if gap:
            gap[: len(part)] = part
            far.mark_filled(len(part))
        else:
            far.feed(part)
        data = data[len(part) :]
        if random.random() < 0.3:
            received += iter(far.receive, None)
    assert [*received, *iter(far.receive, None)] == messages


def test_long_messages_count_towards_the_bounds_of_a_link():
    link, begun = Link(), 0
    while link.read_limit:
        link.feed(HEADER.pack(2 * LONG_BYTES, Commands.kind))
        link.mark_filled(len(link.gap()))
        begun += 1
    assert begun == READ_AHEAD // (2 * LONG_BYTES)
    link.feed(HEADER.pack(link.message_limit + 1, Commands.kind))
    assert not link.gap()


@given(st.sampled_from([0, *KINDS]), st.binary(max_size=120))
def test_any_payload_is_a_message_or_a_protocol_error(kind, payload):
    link = Link()
    link.feed(HEADER.pack(len(payload), kind) + payload)
    with suppress(ProtocolError):
        assert link.receive().kind == kind


@given(st.sampled_from(MESSAGES[:2]), st.data())
def test_any_change_to_a_control_message_is_a_message_or_a_protocol_error(message, data):
    payload = bytearray(message.encode()[0])
    payload[data.draw(st.integers(0, len(payload) - 1))] = data.draw(st.integers(0, 255))
    with suppress(ProtocolError):
        assert type(message).decode(memoryview(payload)).kind == message.kind


def test_every_control_message_has_just_the_fields_of_its_schema():
    for kind in filter(lambda kind: issubclass(kind, Control), KINDS.values()):
        in_schema = getattr(SCHEMA, kind.__name__).schema.fieldnames
        assert [name for _, name, _ in _fields(kind)] == list(in_schema)


def test_a_message_may_quote_a_file_name_that_is_not_utf_8():
    (payload,) = Waiting("cannot write " + os.fsdecode(b"/caf\xe9")).encode()
    assert Waiting.decode(memoryview(payload)).reason == "cannot write /caf?"


def test_a_link_bounds_what_it_holds():
    link = Link()
    link.feed(HEADER.pack(2**31, Goodbye.kind))
    with pytest.raises(ProtocolError, match="over the limit"):
        link.receive()
    link = Link()
    link.feed(HEADER.pack(0, Commands.kind) * (READ_AHEAD // HEADER.size))
    assert not link.read_limit


def shake(credential=KEY, venue=b"venue", tamper=lambda data: data):
    env, near, far = Environment(), Link(), Link()
    known = {(KEY.authority, KEY.name): [b"?" * 32, handshake.verifier_of(KEY.key)]}
    listener = ServerHandshake(env, far, b"venue", lambda *who: known.get(who, []))
    caller = ClientHandshake(env, near, venue, [credential])
    near.feed(drain(far))
    caller.step()
    logon = drain(near)
    far.feed(tamper(logon))
    assert listener.step()
    near.feed(drain(far))
    assert caller.step()
    return logon


def test_a_logon_shows_no_secret_and_cannot_be_replayed():
    logon = shake()
    assert KEY.key.encode() not in logon and handshake.verifier_of(KEY.key) not in logon
    with pytest.raises(Refusal, match="wrong"):
        shake(tamper=lambda _: logon)


@pytest.mark.parametrize(
    "change", [{"key": "another key"}, {"name": "bob"}, {"authority": Authority.OPERATOR}]
)
def test_a_wrong_credential_is_refused(change):
    with pytest.raises(Refusal, match="wrong"):
        shake(KEY._replace(**change))


def test_a_caller_refuses_another_venue_and_a_listener_that_lacks_its_key():
    with pytest.raises(Refusal, match="another venue"):
        shake(venue=b"other")
    near, impostor = Link(), Link()
    impostor.send(handshake.Greeting(1, b"venue", b"nonce"))
    impostor.send(handshake.Admitted(b"s" * 32))
    near.feed(drain(impostor))
    with pytest.raises(Refusal, match="does not know our key"):
        ClientHandshake(Environment(), near, b"venue", [KEY]).step()


def test_a_silent_caller_is_hung_up_on():
    env, link = Environment(), Link()
    listener = ServerHandshake(env, link, b"venue", lambda *_: [])
    env.now += handshake.LOGON_TIMEOUT_S + 1
    assert not listener.step() and link.closing
