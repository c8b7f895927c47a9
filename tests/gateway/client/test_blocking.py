"""The Python client and the native protocol, against real nodes."""

import csv
import itertools
import socket
import subprocess
import time
from decimal import Decimal

import pytest

import twinbook
from tests.certificates import write_certificates
from tests.command_line import TWINBOOK, run
from tests.forking import ForkedVenue
from tests.ops.pairs import add_account, connect, keep_only_a, kinds, start_pair
from twinbook import Action, Client, EventKind, Refusal, Side, Unavailable
from twinbook.engine.model import commands
from twinbook.engine.records import Command
from twinbook.gateway.client.admin import ask
from twinbook.ops.harness.workload import Workload
from twinbook.ops.settings.key_files import add_key, revoke_key
from twinbook.replication.access.rate_limits import RateLimits
from twinbook.replication.messages.admin import AskSnapshot, Done
from twinbook.replication.messages.client import Commands
from twinbook.replication.transport.link import HEADER


@pytest.fixture(scope="module")
def running(tmp_path_factory):
    with ForkedVenue(tmp_path_factory.mktemp("venue")) as scratch:
        add_account(scratch, "bob")
        add_account(scratch, "slow")
        add_account(scratch, "watched")
        scratch.edit("", "[limits.accounts]\nslow = 100\nwatched = 100")
        start_pair(scratch)
        yield scratch


@pytest.fixture
def venue(running):
    """A pair with empty books."""
    with connect(running, "trader", "bob") as client:
        for account in ("trader", "bob"):
            client.mass_cancel(account=account)
    return running


def sells(count, price=100):
    batch = Command.zeros(count)
    batch["id"], batch["side"], batch["price"], batch["qty"] = range(count), Side.SELL, price, 1
    return batch


def test_single_orders_are_exact_and_each_account_sees_only_its_own(venue):
    with twinbook.connect(venue.config) as seller, connect(venue, "bob") as buyer:
        (accepted,) = seller.submit("ask-é", "sell", "100.25", 5)
        assert (accepted.request, accepted.id, accepted.price) == (1, "ask-é", Decimal("100.25"))
        _, taken = buyer.submit(2**64 - 1, "buy", Decimal(101), 2)
        assert (taken.id, taken.account, taken.maker_id, taken.maker_account) == (
            2**64 - 1,
            "bob",
            None,
            None,
        )
        (made,) = seller.events(60)
        assert (made.maker_id, made.maker_leaves, made.trade_id) == ("ask-é", 3, taken.trade_id)
        assert (made.id, made.account, made.request, made.leaves) == (None,) * 4
        assert buyer.cancel("ask-é")[0].reason == "unknown_order"
        assert buyer.cancel("ask-é", account="trader")[0].reason == "unknown_account"
        assert seller.submit(1, "buy", "0.001", 1)[0].reason == "price_off_tick"
        assert kinds(seller.modify("ask-é", qty=1)) == ["modified"]
        assert seller.events() == buyer.events() == []


def test_a_command_may_cause_more_events_than_fit_in_a_message(venue):
    with connect(venue) as client:
        assert list(client.process(sells(20_000))["request"]) == list(range(1, 20_001))
        events = client.submit("sweep", "buy", 1, 20_000)
    assert [event.maker_id for event in events[1:]] == list(range(20_000))


def test_a_later_client_resumes_events_and_a_named_senders_numbers(venue):
    with connect(venue, sender="desk") as first:
        first.submit(1, "sell", 100, 5)
        seq, request = first.seq, first.last_request
    with connect(venue, "bob") as bob:
        bob.submit(1, "buy", 100, 2)
    with connect(venue, sender="desk", after=seq) as second:
        assert kinds(second.events(60)) == ["trade"]
        assert second.cancel(1)[0].request == request + 1
        with connect(venue, sender="desk"), pytest.raises(Refusal, match="taken over"):
            second.submit(2, "sell", 100, 5)
    with pytest.raises(Refusal, match="does not hold"):
        connect(venue, after=10**9)


def test_orders_outlive_their_client_unless_it_asks_otherwise(venue):
    with connect(venue) as watcher:
        for order_id, grace_s, tidy in (
            (1, None, True),
            (2, None, False),
            (3, 600, True),
            (4, 0.05, False),
        ):
            client = connect(venue, cancel_on_disconnect_s=grace_s)
            client.submit(order_id, "sell", 100, 1)
            client.close() if tidy else client._driver.reactor.close()
        seen = []
        while len(seen) < 6:
            seen += watcher.events(60)
        assert [(each.id, each.reason) for each in seen if each.reason] == [
            (3, "disconnected"),
            (4, "disconnected"),
        ]
        assert [each.id for each in watcher.mass_cancel()[:-1]] == [1, 2]


def test_a_client_that_never_reads_delays_nobody_and_misses_nothing(venue):
    with connect(venue) as stuck, connect(venue) as busy:
        count = 0
        for batch in Workload(700_000).batches():  # more events than the node keeps in memory
            count += len(busy.process(batch))
        while stuck.seq < busy.seq:
            count -= len(stuck.receive(1))
    assert count == 0


def test_keys_have_roles_and_can_be_revoked_on_a_live_venue(venue):
    settings = venue.venue.settings
    nodes = [str(node.clients) for node in settings.nodes]
    with pytest.raises(Refusal, match="wrong"):
        Client(nodes, {"trader": venue.venue.key_of("bob")})
    with pytest.raises(Refusal, match="wrong"):
        Client(nodes, {}, operator_key=venue.venue.key_of("trader"))
    with pytest.raises(Refusal, match="wrong"):
        ask(settings.nodes[0].clients, None, settings.id.bytes, "a guess", AskSnapshot(), Done, 60)

    key, path = add_key(settings, "trader", "drop-copy")
    secret = path.read_text().strip()
    assert secret not in settings.keys.read_text() and path.stat().st_mode & 0o077 == 0
    assert f"{key.id}  drop-copy  trader" in run("key", "list", "-c", venue.config).stdout
    with Client(nodes, {"trader": secret}) as copy, connect(venue) as trader:
        trader.submit(1, "sell", 100, 1)
        assert kinds(copy.events(60)) == ["accepted"]
        assert copy.cancel(1)[0].reason == "unknown_account"
        revoke_key(settings, key.id)
        with pytest.raises(Refusal, match="revoked"):
            copy.events(60)
    assert secret not in venue.log("a")


@pytest.mark.parametrize(
    ("first_request", "records"),
    [
        (1, commands.open_account(9, "mine")),
        (1, commands.begin_epoch(99)),
        (1, commands.open_account(9, "mine")[:1]),
        (1, Command.zeros(0)),
        (5, sells(1)),
    ],
)
def test_a_batch_that_breaks_the_protocol_is_refused_whole(venue, first_request, records):
    with connect(venue) as client:
        before = venue.venue.status("a").journal_seq
        client._session._send(Commands(first_request, records.tobytes()))
        with pytest.raises(Refusal):
            client.events(60)
        assert venue.venue.status("a").journal_seq == before


def test_a_retry_that_overlaps_what_was_sequenced_runs_only_the_rest(venue):
    with connect(venue) as client:
        client.process(sells(3))
        client._session._send(Commands(1, sells(5).tobytes()))
        assert [event.id for event in client.events(60)] == [3, 4]


def test_garbage_on_any_port_is_dropped_and_the_pair_goes_on(venue):
    node = venue.venue.settings.nodes[0]
    for address in (node.clients, node.replication, node.heartbeat):
        for garbage in (
            b"GET / HTTP/1.1\r\n\r\n",
            HEADER.pack(2**31, 2),
            HEADER.pack(8, 2) + b"\xff" * 8,
        ):
            with socket.create_connection(address, timeout=60) as stream:
                stream.sendall(garbage)
                while stream.recv(4096):
                    pass
    with connect(venue) as client:
        assert kinds(client.submit(1, "sell", 100, 1)) == ["accepted"]
    assert venue.wait_until_paired() == ("a", "b")


def test_an_account_over_its_rate_waits(venue):
    with connect(venue, "slow") as client:
        batch = sells(130)
        batch["action"], batch["account"] = Action.CANCEL, client.catalog.account_number("slow")
        first, second = client.process(batch), client.process(batch[:1])
    assert second["time"][0] - first["time"][0] >= 0.29e9


def test_a_drop_copy_key_does_not_use_up_its_accounts_rate(venue):
    settings = venue.venue.settings
    nodes = {node.name: str(node.clients) for node in settings.nodes}
    _, path = add_key(settings, "watched", "drop-copy")
    with Client(nodes, {"watched": path.read_text().strip()}) as copy:
        copy.send(sells(8000))  # eighty seconds' worth, all rejected
        copy.wait(7900)
        with connect(venue, "watched") as client:
            cancels = sells(50)
            cancels["action"] = Action.CANCEL
            cancels["account"] = client.catalog.account_number("watched")
            events = client.process(cancels)
    assert len(set(events["time"])) == 1, "its bucket was full, so they went in one frame"


def test_a_bucket_holds_one_seconds_worth():
    limits = RateLimits(10, {"big": 1000})
    assert sum(limits.allow("small", 5.0) for _ in range(50)) == 10
    assert sum(limits.allow("small", 5.3) for _ in range(50)) == 3
    assert sum(limits.allow("big", 5.3) for _ in range(50)) == 50
    assert all(RateLimits().allow("any", 0.0) for _ in range(50))


def test_an_order_expires_in_a_quiet_market(venue):
    with connect(venue) as client:
        client.submit(1, "sell", 100, 1, tif="gtd", expires=time.time_ns() + 10**9)
        assert [event.reason for event in client.events(60)] == ["expired"]


def test_a_grace_period_outlasts_a_failover_and_an_expiry_in_it_happens_once(scratch):
    start_pair(scratch)
    with connect(scratch, cancel_on_disconnect_s=0) as client:
        away = connect(scratch, cancel_on_disconnect_s=0)
        away.submit("goes", "sell", 100, 1)
        client.submit("stays", "sell", 100, 1)
        client.submit("expires", "sell", 100, 1, tif="gtd", expires=time.time_ns() + 10**9)
        scratch.kill("a")
        ended = []
        while len(ended) < 2:
            ended += [(event.id, event.reason) for event in client.events(60) if event.reason]
        assert sorted(ended) == [("expires", "expired"), ("goes", "disconnected")]
        assert kinds(client.cancel("stays")) == ["cancelled"] and client.events() == []
        away.close()


def test_tls_covers_clients_replication_and_heartbeats(scratch):
    write_certificates(scratch.folder)
    stranger = write_certificates(scratch.folder / "stranger")[0]
    scratch.edit("", '[tls]\nca_file = "ca.pem"\ncert_file = "cert.pem"\nkey_file = "key.pem"')
    start_pair(scratch)
    node = scratch.venue.settings.nodes[0]
    for address in (node.clients, node.replication, node.heartbeat):
        with socket.create_connection(address, timeout=60) as stream:
            stream.sendall(b"not a TLS handshake")
            assert stream.recv(4096) == b"", "a plain listener would have sent its greeting"
    with connect(scratch) as client:
        assert (client.process(sells(30_000))["kind"] == EventKind.ACCEPTED).sum() == 30_000
        scratch.kill("a")
        assert len(client.submit("sweep", "buy", 1, 30_000)) == 30_001
    scratch.edit('"ca.pem"', f'"{stranger}"')
    with pytest.raises(Unavailable, match="certificate verify failed"):
        connect(scratch, timeout_s=2)


def test_plaintext_beyond_loopback_needs_a_setting(scratch):
    keep_only_a(scratch)
    scratch.edit(f"127.0.0.1:{scratch.port}", f"venue.invalid:{scratch.port}")
    assert "allow_plaintext" in run("node", "a", "-c", scratch.config, status=2).stderr


def sweep_in_parts(client, icebergs):
    """Send icebergs and an order that takes them all, and return its first events."""
    for number in range(icebergs):
        client.submit(f"iceberg-{number}", "sell", 100, 100_000, display_qty=1)
    terms = {"side": "buy", "price": 100, "qty": icebergs * 100_000}
    client.send(commands.order_command(client.catalog, Action.NEW, 1, **terms))
    return client.receive_answers()


def leaves_of_trades(parts):
    return [n for part in parts for n in part["leaves"][part["kind"] == EventKind.TRADE].tolist()]


def test_a_long_command_comes_in_parts_and_once_across_a_failover(scratch):
    start_pair(scratch)
    with connect(scratch, whole_commands=False) as client:
        parts = [sweep_in_parts(client, 1)]
        seq, epoch = parts[0]["seq"][0], client.epoch
        assert (client.unanswered, client.seq) == (1, seq - 1)
        scratch.kill("a")
        while client.unanswered:
            parts.append(client.receive_answers())
        assert client.epoch > epoch and client.seq >= seq and client.seq_hash
    assert max(map(len, parts)) <= 2**15
    assert all(part["kind"][-1] != EventKind.TEXT for part in parts)
    assert leaves_of_trades(parts) == [*range(100_000)][::-1]


def test_a_key_added_inside_a_command_counts_from_the_next(venue):
    with connect(venue, "bob") as bob, connect(venue, whole_commands=False) as client:
        bob.submit("iceberg", "sell", 100, 100_000, display_qty=1)
        parts = [sweep_in_parts(client, 1)]
        client.add_key("bob", venue.venue.key_of("bob"))
        assert kinds(client.submit(1, "sell", 101, 1, account="bob")) == ["accepted"]
        parts.append(client.receive())
    assert leaves_of_trades(parts) == [*range(100_000)][::-1]
    assert all((part["account"] == 0).all() for part in parts)


def test_a_client_learns_the_names_of_only_the_accounts_whose_keys_it_has(venue):
    with connect(venue, "bob") as client:
        catalog = client.catalog
        assert catalog.accounts == ["", "bob"]
        client.add_key("trader", venue.venue.key_of("trader"))
        assert catalog.account_number("trader") == 0
        assert client.submit(1, "sell", 100, 1, account="trader")[0].account == "trader"
        client.add_key("slow", "a guess")
        with pytest.raises(Refusal, match="wrong"):
            client.cancel(1)


def test_send_meets_accounts_on_the_way_through_standard_input(venue):
    add_key(venue.venue.settings, "unopened")
    many = "".join(f"cancel,BOB,{number}\n" for number in range(3000))  # for the compiled printer
    command = [*TWINBOOK, "send", "-", "-c", venue.config]
    pipes = dict.fromkeys(["stdin", "stdout"], subprocess.PIPE)
    with subprocess.Popen(command, text=True, bufsize=1, **pipes) as sender:
        rows = csv.DictReader(sender.stdout)
        sender.stdin.write("action,account,id\n" + many)
        assert {row["account"] for row in itertools.islice(rows, 3000)} == {"bob"}
        sender.stdin.write("cancel,unopened,a\ncancel,,b\ncancel,eve,c\n")
        sender.stdin.close()
        assert [(row["account"], row["id"], row["reason"]) for row in rows] == [
            ("unopened", "a", "unknown_account"),
            ("trader", "b", "unknown_order"),
            ("eve", "c", "unknown_account"),
        ]
    assert sender.returncode == 0
