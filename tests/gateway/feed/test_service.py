"""The ITCH stream of real gateways, through loss, failover, crashes and late starts."""

import random
import re
import signal
import subprocess
import sys

import pytest

from tests.command_line import run
from tests.conftest import ROOT
from tests.gateway.feed.live import FeedVenue, receive_until
from tests.gateway.feed.readers import as_blocks, independent_orders, itch_orders
from tests.gateway.gateways import GATEWAY
from tests.journal.journals import flip
from twinbook.engine.errors import InputError
from twinbook.gateway.feed.checkpoint import CheckpointStore
from twinbook.gateway.feed.itch.decoder import ItchBooks, decode, split
from twinbook.gateway.feed.itch.mold import Packet
from twinbook.gateway.feed.pipeline import Checkpoint
from twinbook.journal.upkeep import delete_through
from twinbook.snapshot.data_folder import DataFolder


@pytest.fixture
def scratch(tmp_path):
    with FeedVenue(tmp_path) as scratch:
        yield scratch


def test_one_stream_whatever_happens_and_a_tenth_of_the_packets_lost(scratch, monkeypatch):
    chance, parse, lost, heard = random.Random(1), Packet.parse, [], []
    monkeypatch.setattr(
        Packet, "parse", lambda data: lost.append(data) if chance.random() < 0.1 else parse(data)
    )
    late = f'{{ to = ["{scratch.port + 15}"], retransmit = "{scratch.port + 16}" }}'
    scratch.edit("", f'[[gateways]]\nname = "late"\ndata = "late"\nitch = {late}')
    scratch.start(GATEWAY, "a", "b")
    scratch.wait_for_feed()
    with scratch.receiver() as receiver:

        def listen():
            heard.extend(receiver.receive(0))

        scratch.trade(6000, listen)
        scratch.fail_over()
        scratch.trade(6000, listen)
        scratch.kill(GATEWAY)
        scratch.start(GATEWAY, "late")
        scratch.trade(3000, listen)
        scratch.wait_for_feed()
        scratch.trade(3000, listen)
        done = run("itch", scratch.folder / "b", out := scratch.folder / "out")
        written = list(split(out.read_bytes()))
        assert receive_until(scratch, receiver, heard, len(written)) == written
    assert len(lost) > 20
    assert sum("epoch" in decode(each) for each in heard) == 1
    assert independent_orders(as_blocks(heard)) == scratch.engine_orders() != []
    with scratch.receiver("late") as receiver:
        assert receive_until(scratch, receiver, [], len(written)) == written
    session = re.search(r"session \w+", done.stderr)[0]
    assert session in scratch.log("late") and session in scratch.log(GATEWAY)


def test_a_shortened_journal_is_bridged_by_a_checkpoint_or_else_a_snapshot(scratch):
    scratch.edit("", "[journal]\nsegment_bytes = 1048576")
    scratch.start("a", "b")
    scratch.wait_until_paired()
    scratch.trade(15_000)
    seq, _ = scratch.venue.take_snapshot()
    scratch.start(GATEWAY)
    scratch.wait_for_feed()
    before = re.search(r"ITCH session \w+", scratch.log(GATEWAY))[0]
    scratch.signal(GATEWAY, signal.SIGTERM)
    assert scratch.wait_for_exit(GATEWAY) == 0
    scratch.kill("a", "b")
    for name in "ab":
        delete_through(DataFolder(scratch.folder / name).journal, seq)
    scratch.start("a", "b", GATEWAY)
    scratch.wait_for_feed()
    assert before in scratch.log(GATEWAY) and "market data begins anew" not in scratch.log(GATEWAY)

    scratch.kill(GATEWAY)
    (scratch.folder / "gateway/feed.npz").unlink()
    scratch.trade(1000)
    scratch.start(GATEWAY)
    scratch.wait_for_feed()
    session, following = re.search(
        r"(session \w+) is at message (\d+)", scratch.log(GATEWAY)
    ).groups()
    assert session not in before and "market data begins anew" in scratch.log(GATEWAY)
    books = ItchBooks()
    with scratch.receiver() as receiver:
        for message in receive_until(scratch, receiver, [], int(following) - 1):
            books.apply(message)
    assert itch_orders(books) == scratch.engine_orders()


def test_a_damaged_checkpoint_is_passed_over_and_another_venues_is_refused(tmp_path):
    store = CheckpointStore(tmp_path / "feed.npz", bytes(16))
    store.save(Checkpoint(seq=7, references=9))
    with pytest.raises(InputError, match="another venue"):
        CheckpointStore(store.path, b"x" * 16).load()
    sound = store.path.read_bytes()
    for offset in range(0, len(sound), 41):
        store.path.write_bytes(sound)
        flip(store.path, offset)
        assert ((loaded := store.load()).seq, loaded.references) in [(0, 0), (7, 9)]
        store.path.write_bytes(sound[:offset])
        assert store.load().seq == 0


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ('retransmit = "127.0.0.1', 'retransmit = "192.0.2.1', "list the networks"),
        ('to = ["127.0.0.1', 'to = ["localhost', "must have an IPv4 address"),
        ("itch = {", 'itch = { session = "SHORT",', "session"),
    ],
)
def test_unsound_settings_are_refused(scratch, old, new, cause):
    with pytest.raises(InputError, match=cause):
        scratch.edit(old, new)


def test_the_example_feed_handler_joins_from_a_file(scratch):
    scratch.start("a", "b", GATEWAY)
    itch, out = scratch.venue.settings.gateway(GATEWAY).itch, scratch.folder / "out"
    scratch.wait_until_paired()
    with scratch.venue.connect(["trader"]) as client:
        client.submit("a", "sell", "100.25", 5)
        run("itch", scratch.folder / "a", out)
        script = [sys.executable, ROOT / "examples/feed_handler.py", "--file", out]
        addresses = [str(itch.to[0]), str(itch.retransmit)]
        with subprocess.Popen([*script, *addresses], stdout=subprocess.PIPE, text=True) as handler:
            try:
                assert handler.stdout.readline() == "ACME no bid, ask 5 @ 100.25\n"
                client.submit("b", "buy", "101", 7)
                assert handler.stdout.readline() == "ACME trade 5 @ 100.25\n"
                assert handler.stdout.readline() == "ACME bid 2 @ 101, no ask\n"
                run("admin", "bust", "1", "-c", scratch.config)
                assert handler.stdout.readline() == "ACME trade 5 @ 100.25 is broken\n"
                run("admin", "delist", "ACME", "-c", scratch.config)
                assert handler.stdout.readline() == "ACME is delisted\n"
            finally:
                handler.terminate()
