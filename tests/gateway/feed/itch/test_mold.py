"""MoldUDP64: its logic in memory, and the publisher and receiver on loopback."""

import asyncio
import random
import socket
from contextlib import ExitStack
from ipaddress import IPv4Network

import numpy as np
import pytest

from tests.gateway.feed.readers import as_blocks
from twinbook.gateway.feed.itch import publisher as publishing
from twinbook.gateway.feed.itch.mold import HEADER, FeedLost, Packet, Reassembly, RetransmitBuffer
from twinbook.gateway.feed.itch.publisher import MoldConfig, Publisher, RetransmitPolicy
from twinbook.gateway.feed.itch.receiver import MoldReceiver
from twinbook.ops.harness.scratch_venue import reserve_ports
from twinbook.replication.transport.address import Address

SESSION = b"SESSION001"
OURS = [IPv4Network("127.0.0.1/32")]


def numbered(first, count):
    return [str(number).encode().ljust(12 + number % 39) for number in range(first, first + count)]


def extend(buffer, count):
    messages = numbered(buffer.next, count)
    buffer.append(as_blocks(messages), np.cumsum([2 + len(each) for each in messages]))
    return messages


def test_a_packet_has_the_standard_layout():
    buffer = RetransmitBuffer(1000)
    buffer.append(b"\0\2hi\0\3you", np.array([4, 9]))
    assert buffer.packet(SESSION, 2) == (SESSION + bytes(7) + b"\2\0\1\0\3you", 1)


def test_the_buffer_is_bounded_and_says_what_it_no_longer_holds():
    buffer = RetransmitBuffer(50_000)
    for _ in range(100):
        extend(buffer, 100)
        assert len(buffer.contents()[0]) <= 50_000

    def answer(first, count):
        return buffer.answer(SESSION, HEADER.pack(SESSION, first, count))

    assert Packet.parse(answer(1, 5)) == (SESSION, buffer.first, [], False)
    assert Packet.parse(answer(buffer.first, 3)).messages == numbered(buffer.first, 3)
    assert Packet.parse(answer(10_000, 9)).messages == numbered(10_000, 1)
    assert 1350 < len(answer(9000, 0xFFFF)) <= 1400
    assert [answer(0, 1), answer(9000, 0), answer(10_001, 1), answer(2**64 - 1, 1)] == [None] * 4
    assert buffer.answer(b"ANOTHERONE", HEADER.pack(SESSION, 9000, 1)) is None


@pytest.mark.parametrize("seed", range(5))
def test_loss_repeats_and_reordering_are_recovered(seed):
    chance, buffer, order, received = (
        random.Random(seed),
        RetransmitBuffer(2**20),
        Reassembly(),
        [],
    )
    sent, packets, number = extend(buffer, 5000), [], 1
    while number < buffer.next:
        packet, count = buffer.packet(SESSION, number, chance.randint(1, 60))
        packets += [packet] * chance.choice([0, 1, 1, 2])
        number += count
    chance.shuffle(packets)
    for packet in [*packets, HEADER.pack(SESSION, buffer.next, 0xFFFF)]:
        received += order.take(Packet.parse(packet))
    while request := order.request():
        assert not order.ended
        received += order.take(Packet.parse(buffer.answer(SESSION, request)))
    assert received == sent and order.ended


def test_a_broken_packet_is_ignored_and_another_session_is_an_error():
    head = HEADER.pack(SESSION, 1, 2)
    for broken in (b"", head[:-1], head, head + b"\0\1a", head + b"\0\1a\0\5b", bytes(20)):
        assert Packet.parse(broken) is None
    with pytest.raises(FeedLost, match="has given way"):
        Reassembly(session=b"ANOTHERONE").take(Packet.parse(HEADER.pack(SESSION, 1, 0)))


def test_answers_are_limited_by_host_and_in_all():
    now = 0.0
    policy = RetransmitPolicy([IPv4Network("127.0.0.0/24")], lambda: now)
    granted = [sum(policy.admits(f"127.0.0.{host}") for _ in range(6000)) for host in range(1, 6)]
    assert granted == [publishing.ANSWERS_PER_HOST_PER_S] * 4 + [0]
    now = 1.0
    assert policy.admits("127.0.0.1") and not policy.admits("127.0.1.1")


@pytest.fixture
def port():
    with ExitStack() as cleanup:
        yield reserve_ports(cleanup)


def publish_while(read, port, hosts=("127.0.0.1",), before=0, history_bytes=2**20):
    """Publish 2,000 messages after some that are never sent, and run `read` beside that."""
    buffer, destinations = RetransmitBuffer(history_bytes), [Address(host, port) for host in hosts]
    config = MoldConfig(destinations, Address("127.0.0.1", port + 1), OURS, "127.0.0.1", 0, 0, None)

    async def publish():
        with Publisher(config) as publisher:
            if before:
                extend(buffer, before)
            publisher.begin(SESSION, buffer)
            extend(buffer, 2000)
            publisher.publish()
            return await asyncio.to_thread(read)

    return asyncio.run(publish())


def receive_all(receiver, count):
    messages = []
    while len(messages) < count:
        messages += (fresh := receiver.receive(30))
        assert fresh
    return messages


def test_multicast_reaches_every_member_and_each_asks_for_what_came_before(port):
    group, server = f"239.255.77.1:{port}", f"127.0.0.1:{port + 1}"
    with MoldReceiver(group, server) as early, MoldReceiver(group, server, first=401) as late:
        found = publish_while(
            lambda: (receive_all(early, 2500), receive_all(late, 2100)), port, ["239.255.77.1"], 500
        )
    assert found == (numbered(1, 2500), numbered(401, 2100))


def test_a_receiver_says_when_it_cannot_recover(port):
    late = MoldReceiver(str(port), str(port + 1))
    with late, pytest.raises(FeedLost, match="message 1 is no longer held"):
        publish_while(lambda: late.receive(30), port, before=5000, history_bytes=2**16)
    unheard = MoldReceiver(str(port), str(port + 2), gap_timeout_s=0.1)
    with unheard, pytest.raises(FeedLost, match="has not been resent"):
        publish_while(lambda: unheard.receive(30), port, before=5)


def test_unlisted_hosts_and_garbage_get_no_answer(port):
    server, request = ("127.0.0.1", port + 1), HEADER.pack(SESSION, 7, 1)
    garbage = [b"", request[:-1], request + b"x", bytes(60_000), random.Random(1).randbytes(20)]

    def ask():
        with (
            socket.socket(type=socket.SOCK_DGRAM) as allowed,
            socket.socket(type=socket.SOCK_DGRAM) as unlisted,
        ):
            unlisted.bind(("127.0.0.2", 0))
            unlisted.sendto(request, server)
            for datagram in [*garbage, HEADER.pack(SESSION, 9, 1)]:
                allowed.sendto(datagram, server)
            allowed.settimeout(30)
            assert Packet.parse(allowed.recv(2000)).messages == numbered(9, 1)
            with pytest.raises(BlockingIOError):  # its request was dealt with before the other
                unlisted.recv(2000, socket.MSG_DONTWAIT)

    publish_while(ask, port)
