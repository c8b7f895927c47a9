"""Tests that no account can stop a pair or lock another out, on real nodes under a memory cap."""

import re
import signal
import time
from pathlib import Path

import numpy as np
import pytest

from tests.command_line import run
from tests.ops.pairs import HALTING, LONG_TIMEOUTS, connect, kinds, start_pair
from twinbook import Client
from twinbook.engine.model.batches import number_requests
from twinbook.engine.model.times import SECOND
from twinbook.engine.records import Action, Event, EventKind, Reason, Side, TimeInForce
from twinbook.journal import frames
from twinbook.journal.cursor import Cursor
from twinbook.journal.writer import Journal
from twinbook.ops.harness.orders import iceberg_pairs, mass_cancels, orders, stream
from twinbook.ops.harness.raw_connection import leave_together, open_sessions
from twinbook.replication.messages.client import Commands, Events, records_in
from twinbook.replication.transport.handshake import Refusal
from twinbook.snapshot.data_folder import DataFolder

MAX_ADDRESS_BYTES = 3 * 2**30
SLICES = 100_000  # an iceberg and its taker make 200,001 events, of 25 MB
PAIRS = 30
MAX_GROWTH_BYTES = 300 * 2**20  # two fifths of the size of all the pairs' events


@pytest.fixture(autouse=True)
def _capped(scratch):
    scratch.max_address_bytes = MAX_ADDRESS_BYTES


def peak_bytes(scratch):
    """Return the most that either node has held in memory."""
    texts = [Path(f"/proc/{scratch.processes[name].pid}/status").read_text() for name in "ab"]
    return max(1024 * int(re.search(r"VmHWM:\s*(\d+)", text)[1]) for text in texts)


def roles(scratch):
    statuses = scratch.venue.statuses()
    return [(each.role, each.epoch, each.in_sync) for each in statuses], scratch.times_alone()


def count_of(kind, events):
    return np.count_nonzero(events["kind"] == kind.value)


def assert_same_state(scratch):
    assert len({each.state_hash for each in scratch.wait_until_caught_up()}) == 1


def test_icebergs_and_their_takers_trade_in_bounded_memory_with_no_change_of_role(scratch):
    scratch.add_account("other")
    start_pair(scratch, failover="")
    before, peak_before = roles(scratch), peak_bytes(scratch)
    with connect(scratch) as client, connect(scratch, "other") as other:
        batches = stream(client, iceberg_pairs(PAIRS, SLICES))
        assert sum(count_of(EventKind.TRADE, each) for each in batches) == PAIRS * SLICES
        assert kinds(other.submit(1, "buy", 5, 1)) == ["accepted"]
    assert peak_bytes(scratch) - peak_before < MAX_GROWTH_BYTES
    assert roles(scratch) == before
    assert_same_state(scratch)


def append_one_frame(scratch, name, commands):
    """Journal commands as release 0.1.0 did: in one frame, whatever they cost."""
    settings, disk = scratch.venue.settings, DataFolder(scratch.folder / name).journal
    journal = Journal(disk, settings.id.bytes, settings.journal.segment_bytes, "test")
    number_requests(commands, 1)
    journal.append(frames.sequence(journal.tip, journal.tip.epoch, time.time_ns(), [commands]))
    journal.syncer()()
    return journal.tip.seq


def test_a_journal_with_one_huge_frame_starts_and_serves_a_standby_and_a_reader(scratch):
    start_pair(scratch)
    peak_before = peak_bytes(scratch)
    scratch.kill("b")
    scratch.wait_for_status("a", lambda a: a.alone, "to trade alone")
    scratch.signal("a", signal.SIGTERM)
    assert scratch.wait_for_exit("a") == 0
    last_seq = append_one_frame(scratch, "a", iceberg_pairs(PAIRS, SLICES))

    scratch.start("a", "b")
    assert scratch.wait_until_paired() == ("a", "b")
    with connect(scratch, after=0, whole_commands=False) as reader:
        trades = 0
        while reader.seq < last_seq:
            events = reader.receive(60)
            assert len(events), reader.trouble
            trades += count_of(EventKind.TRADE, events)
        assert trades == PAIRS * SLICES
        assert kinds(reader.submit(1, "buy", 5, 1)) == ["accepted"]
    assert peak_bytes(scratch) - peak_before < MAX_GROWTH_BYTES
    assert_same_state(scratch)


def journaled(scratch, action):
    """Return the time and the number of the commands of one action in each frame that has any."""
    cursor = Cursor(DataFolder(scratch.folder / "a").journal)
    counts = [(each.time, np.count_nonzero(each.commands["action"] == action)) for each in cursor]
    return [each for each in counts if each[1]]


def test_an_order_overtakes_most_of_an_earlier_message_of_mass_cancels(scratch):
    scratch.add_account("other")
    start_pair(scratch, HALTING)
    with connect(scratch) as client, connect(scratch, "other") as other:
        list(stream(client, orders(100_000, Side.BUY, 1 + np.arange(100_000) % 1000)))
        # While the standby is frozen, the primary can go no further than its first few frames.
        scratch.signal("b", signal.SIGSTOP)
        before = client.seq
        client.send(mass_cancels(8000, Side.SELL))

        def has_begun():
            assert not len(client.receive())
            return scratch.venue.status("a").journal_seq > before

        scratch.wait(has_begun, "the first mass cancel to be journaled")
        other.send(orders(1, Side.BUY, 5, account=other.catalog.require_account("other")))
        scratch.venue.status("a")  # by its answer, the primary has read the order
        scratch.signal("b", signal.SIGCONT)
        other.wait()
        (accepted,) = other.receive()
    assert accepted["kind"] == EventKind.ACCEPTED
    assert 0 < accepted["seq"] - before - 1 < 4000, "the mass cancels that came first"


def test_a_rate_limit_holds_within_one_message(scratch):
    rate, count = 2000, 8000
    scratch.add_account("other")
    start_pair(scratch, f"{LONG_TIMEOUTS}[limits]\ncommands_per_second = {rate}")
    with connect(scratch) as client, connect(scratch, "other") as other:
        client.send(mass_cancels(count, Side.SELL))
        scratch.wait(lambda: len(client.receive()), "the first answers")
        (accepted,) = other.submit(1, "buy", 5, 1)
        client.wait()
        assert np.any(client.receive()["seq"] > accepted.seq)
    times, counts = np.array(journaled(scratch, Action.MASS_CANCEL.value)).T
    assert counts.sum() == count
    # The bucket starts with one second's worth. A quarter of a second more is for rounding.
    assert np.all(np.cumsum(counts) <= rate * (1.25 + (times - times[0]) / SECOND))


def test_an_account_that_takes_all_the_connections_it_can_locks_nobody_out(scratch):
    greedy = scratch.add_account("greedy")
    start_pair(scratch, f"{LONG_TIMEOUTS}[limits]\nconnections = 200")
    held = []
    scratch.cleanup.callback(lambda: [each.socket.close() for each in held])
    with pytest.raises(Refusal, match="connections"):
        for _ in range(200):
            held += open_sessions(scratch.venue.settings, "a", [greedy])
    assert len(held) >= 100
    assert re.search("greedy.*connections|connections.*greedy", scratch.log("a"))

    with connect(scratch) as other:
        assert kinds(other.submit(1, "buy", 5, 1)) == ["accepted"]
    assert "primary" in run("status", "-c", scratch.config).stdout
    run("admin", "block", "greedy", "-c", scratch.config)
    number = scratch.venue.settings.catalog().require_account("greedy")
    held[0].send(Commands(1, orders(1, Side.BUY, 5, account=number).data))
    while not len(events := records_in(held[0].expect(Events).data, Event)):
        pass
    assert events["reason"][-1] == Reason.ACCOUNT_BLOCKED


def test_an_idle_connection_is_sent_only_rare_progress_while_another_account_trades(scratch):
    credential = scratch.add_account("idle")
    start_pair(scratch)
    began = time.monotonic()
    idle = open_sessions(scratch.venue.settings, "a", [credential] * 100)
    with connect(scratch) as client:
        for _ in range(500):
            client.process(orders(1, Side.BUY, 5, tif=TimeInForce.IOC))
        last_seq = client.seq
    for connection in idle:
        messages = [connection.expect(Events)]
        while messages[-1].through < last_seq:
            messages.append(connection.expect(Events))
        assert not any(len(each.data) for each in messages)
        assert len(messages) <= 1 + 2 * (time.monotonic() - began), "at most two a second"
    leave_together(idle)


def test_many_logons_beside_many_accounts_change_no_role_and_learn_no_other_name(scratch):
    credentials = scratch.add_accounts([f"account{number}" for number in range(20_000)])
    start_pair(scratch, failover="")
    before, settings = roles(scratch), scratch.venue.settings
    for takes_blank_names in (True, False):  # a client of release 0.1.0 does not
        options = {"wave": 150, "takes_blank_names": takes_blank_names}
        leave_together(open_sessions(settings, "a", credentials[-150:], **options))
    assert roles(scratch) == before

    keys = {each.name: each.key for each in (credentials[7], credentials[-1])}
    with Client([str(node.clients) for node in settings.nodes], keys) as client:
        assert set(client.catalog.accounts) - {""} == set(keys)
        for name in keys:
            assert [each.account for each in client.submit(1, "buy", 5, 1, account=name)] == [name]
