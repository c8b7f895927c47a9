"""Each account's share of connections and of buffers."""

import contextlib

import pytest

from twinbook.replication.access.connection_shares import RESERVED, ConnectionShares
from twinbook.replication.access.keys import OPERATOR
from twinbook.replication.messages.client import Commands
from twinbook.replication.transport.handshake import Refusal
from twinbook.replication.transport.link import LONG_BYTES, SHORT_BYTES, BufferPool, Link


def take_all(shares, account):
    taken = []
    with contextlib.suppress(Refusal):
        while True:
            taken.append(shares.take(account))
    return taken


def test_an_account_takes_three_quarters_of_what_the_others_leave():
    shares = ConnectionShares(1600 + RESERVED, None)
    first, second = take_all(shares, "first"), take_all(shares, "second")
    assert (len(first), len(second)) == (1200, 300)
    assert first[0].window_bytes < second[0].window_bytes
    for share in first:
        shares.give_back(share)
    assert len(take_all(shares, "third")) == 975


def test_the_operator_gets_in_when_the_accounts_hold_all_they_may():
    shares = ConnectionShares(1000, 1000)
    assert len(take_all(shares, "hog")) == 1000 - RESERVED
    with pytest.raises(Refusal, match="'other' holds 0 connections"):
        shares.take("other")
    assert shares.take(OPERATOR).connections == 1


def test_links_take_turns_at_a_pools_places_and_hold_little_meanwhile():
    writer, pool, links = Link(), BufferPool(2), [Link() for _ in range(10)]
    for first in range(3):
        writer.send(Commands(first, bytes(3 * LONG_BYTES)))
    data, fed, received, finished = b"".join(writer.outgoing), dict.fromkeys(links, 0), [], 0
    for link in links:
        link.use_pool(pool)
    while len(received) < 30:
        before = sum(fed.values()), len(received)
        for link in links:
            count = link.read_limit
            link.feed(data[fed[link] : fed[link] + count])
            fed[link] = min(len(data), fed[link] + count)
            held = fed[link] - received.count(link) * len(data) // 3
            assert held <= SHORT_BYTES + LONG_BYTES or link in pool.holders
            if link.receive():
                received.append(link)
                finished += received.count(link) == 3
        assert len(pool.holders) <= 2 and (sum(fed.values()), len(received)) != before
    assert set(received[:10]) == set(links) and finished == 10 and not pool.holders
