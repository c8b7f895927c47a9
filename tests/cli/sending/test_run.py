"""A `send` that is cut short, and `--resume`."""

import csv
import gzip
import itertools
import os
import shutil
import signal
from collections import Counter
from pathlib import Path
from unittest.mock import Mock

import pytest

from tests.command_line import TWINBOOK, run, run_here
from tests.forking import Forked, ForkedVenue
from tests.ops.pairs import add_account, connect, keep_one_node_each, keep_only_a, start_pair
from twinbook.cli.sending import record
from twinbook.cli.sending.sender import OutputError, Sender
from twinbook.engine.model.catalog import Instrument
from twinbook.gateway.client.resumable import ResumableClient
from twinbook.ops.harness.scratch_venue import wait_for

COUNT = 6000  # their events are more than a pipe holds, so a `send` that is not read cannot end
EVERY = Counter(range(1, COUNT + 1))


def started(folder, partitions):
    with ForkedVenue(folder, [Instrument.of(name, "1") for name in "AB"], partitions) as scratch:
        (keep_one_node_each if partitions > 1 else keep_only_a)(scratch)
        add_account(scratch, "bob")
        scratch.start(*scratch.nodes)
        run_here("status", "-c", scratch.config, "--wait", 300)
        yield scratch


@pytest.fixture(scope="module")
def single(tmp_path_factory):
    yield from started(tmp_path_factory.mktemp("single"), 1)


@pytest.fixture(scope="module")
def split(tmp_path_factory):
    yield from started(tmp_path_factory.mktemp("split"), 2)


@pytest.fixture(params=["single", "split"])
def venue(request):
    return request.getfixturevalue(request.param)


@pytest.fixture(autouse=True)
def state(tmp_path, monkeypatch):
    monkeypatch.setenv("TWINBOOK_STATE", str(tmp_path / "state"))
    return tmp_path / "state"


@pytest.fixture
def orders(tmp_path):
    """Orders of two accounts and symbols, and cancels that go to every partition. None trades."""

    def row(number):
        account = ("trader", "bob")[number // 3 % 2]
        if number % 3 == 2:
            return f"cancel,,{account},{'o' if number % 2 else 'none'}{number - 1},,,\n"
        return f"new,{'AB'[number % 7 % 2]},{account},o{number},buy,10,1\n"

    text = "action,symbol,account,id,side,price,qty\n" + "".join(map(row, range(COUNT)))
    path = tmp_path / "orders.csv.gz"
    path.write_bytes(gzip.compress(text.encode()))
    return path


class Sending:
    """A `send` that has printed some events into a pipe."""

    def __init__(self, venue, orders, *options, lines=500):
        reading, writing = os.pipe()
        self.output, self.log = os.fdopen(reading), orders.with_suffix(".log")
        command = [*TWINBOOK, "send", orders, "-c", venue.config, *options]
        with os.fdopen(writing) as pipe, self.log.open("w") as log, open(os.devnull) as nothing:  # noqa: PTH123
            self.process = Forked(command, nothing, pipe, log)
        self.text = "".join(self.output.readline() for _ in range(lines))

    def end(self, *signals):
        for number in signals:
            self.process.send_signal(number)
        with self.output:
            self.text += self.output.read()
        self.status, self.said = self.process.wait(), self.log.read_text()
        self.rows = list(csv.DictReader(self.text.split("\n")[:-1]))  # less a line that was cut
        return self


def send(venue, orders, *options, status=0):
    return run("send", orders, "-c", venue.config, *options, status=status)


def requests(*runs):
    return Counter(int(row["request"]) for each in runs for row in each.rows if row["request"])


def senders(venue):
    """Count those that are open. A closed one keeps its row."""
    views = (run_here("replay", venue.folder / node, "--view", "senders") for node in venue.nodes)
    return sum(seq != "0" for each in views for seq in each.cells("opened_seq"))


@pytest.fixture
def watcher(venue):
    """A client that sees all that runs, in a venue with no orders."""
    with connect(venue, "trader", "bob") as client:
        for account in ("trader", "bob"):
            client.mass_cancel(account=account)
        client.events()
        yield client


def assert_ran_once(watcher):
    for symbol in "AB":
        watcher.cancel("nothing", symbol=symbol)
    events = watcher.events()
    entered = Counter(each.id for each in events if each.event in ("accepted", "rejected"))
    assert entered == Counter(f"o{number}" for number in range(COUNT) if number % 3 != 2)
    assert sum(each.event == "cancelled" for each in events) == COUNT // 6


@pytest.mark.parametrize(
    ("venue", "number"), [("single", signal.SIGINT), ("split", signal.SIGTERM)], indirect=["venue"]
)
def test_after_a_signal_all_that_ran_is_printed_and_resume_prints_the_rest(
    venue, orders, watcher, number
):
    first = Sending(venue, orders, "--rate", 10_000).end(number)
    assert first.status == 128 + number and "--resume" in first.said
    assert f"stopped after request {len(first.rows)};" in first.said and len(first.rows) < COUNT
    assert requests(first, send(venue, orders, "--resume")) == EVERY
    again = send(venue, orders, "--resume")
    assert not again.rows and "nothing to resume" in again.stderr
    assert_ran_once(watcher)


def test_a_file_runs_once_through_kills_and_leaves_no_sender(venue, orders, watcher):
    before = senders(venue)
    runs = [Sending(venue, orders, "--rate", 10_000).end(signal.SIGKILL)]
    runs += [Sending(venue, orders, "--resume").end(signal.SIGKILL) for _ in range(2)]
    runs.append(send(venue, orders, "--resume"))
    assert requests(*runs).keys() == EVERY.keys() and set(requests(runs[-1]).values()) == {1}
    assert len({(row["request"], row["seq"], row["id"]) for r in runs for row in r.rows}) == COUNT
    assert_ran_once(watcher)
    wait_for(lambda: senders(venue) == before, "its senders to be closed")


@pytest.mark.slow
def test_a_closed_pipe_and_a_full_disk_are_named_and_resumed(venue, orders, watcher, tmp_path):
    first = Sending(venue, orders, lines=0)
    first.output.close()
    assert first.process.wait() == 1 and "may have run" in first.log.read_text()

    def resume_into(path):
        command = [*TWINBOOK, "send", orders, "-c", venue.config, "--resume"]
        with path.open("a") as output, first.log.open("w") as log:
            return Forked(command, log, output, log).wait()

    assert resume_into(Path("/dev/full")) == 1 and "No space left" in first.log.read_text()
    (path := tmp_path / "events.csv").write_text("cut")
    assert resume_into(path) == 0
    cut, *rows = csv.reader(path.read_text().splitlines())
    assert cut == ["cut"] and Counter(int(row[2]) for row in rows) == EVERY
    assert_ran_once(watcher)


@pytest.mark.parametrize("venue", ["split"], indirect=True)
@pytest.mark.slow
def test_with_one_partition_frozen_it_gives_up_and_resumes_later(venue, orders, watcher):
    sending = Sending(venue, orders, "--rate", 10_000, "--timeout", 0.5)
    venue.signal(venue.nodes[0], signal.SIGSTOP)
    try:
        first = sending.end()
    finally:
        venue.signal(venue.nodes[0], signal.SIGCONT)
    assert first.status == 1 and " of the requests " in first.said
    assert requests(first, send(venue, orders, "--resume")) == EVERY
    assert_ran_once(watcher)


@pytest.mark.parametrize("venue", ["split"], indirect=True)
@pytest.mark.slow
def test_a_partition_that_was_down_from_the_start_gets_its_commands_once(venue, orders):
    venue.kill(venue.nodes[1])
    first = Sending(venue, orders).end(signal.SIGTERM)
    assert first.status == 143 and "may have run" in first.said
    venue.start(venue.nodes[1])
    assert requests(first, send(venue, orders, "--resume")) == EVERY


@pytest.mark.slow
def test_a_partition_that_comes_up_late_is_sent_its_commands(split, orders):
    split.kill(split.nodes[1])
    sending = Sending(split, orders)
    split.start(split.nodes[1])
    assert requests(sending.end()) == EVERY and sending.status == 0


def test_a_second_interrupt_ends_it_while_its_output_is_blocked(single, orders):
    sending = Sending(single, orders)

    def has_ended():
        sending.process.send_signal(signal.SIGINT)
        return "may have run" in sending.log.read_text() or None

    wait_for(has_ended, "the end")
    assert sending.process.wait() in (130, -signal.SIGINT)
    assert requests(sending.end(), send(single, orders, "--resume")).keys() == EVERY.keys()


@pytest.mark.slow
def test_an_older_record_repeats_no_order(venue, orders, watcher, state, tmp_path):
    def put_back(name):
        shutil.copytree(tmp_path / name, state, dirs_exist_ok=True)

    first = Sending(venue, orders, "--rate", 10_000).end(signal.SIGINT)
    shutil.copytree(state, tmp_path / "older")
    Sending(venue, orders, "--resume", "--rate", 10_000).end(signal.SIGINT)
    shutil.copytree(state, tmp_path / "newer")
    put_back("older")
    if len(venue.nodes) == 1:
        assert requests(first, send(venue, orders, "--resume")) == EVERY
    else:
        assert "more than was recorded" in send(venue, orders, "--resume", status=1).stderr
        put_back("newer")
        send(venue, orders, "--resume")
    put_back("older")
    said = send(venue, orders, "--resume", status=1).stderr
    assert "`twinbook replay`" in said and "any later one may have run" in said
    assert_ran_once(watcher)


@pytest.mark.slow
def test_resume_crosses_a_failover(scratch, tmp_path):
    start_pair(scratch, "[failover]\ntimeout_ms = 1000\nstall_timeout_ms = 100_000\n")
    path = tmp_path / "orders.csv"
    path.write_text("id,side,price,qty\n" + "".join(f"{n},buy,1,1\n" for n in range(COUNT)))
    first = Sending(scratch, path).end(signal.SIGKILL)
    scratch.kill("a")
    rest = send(scratch, path, "--resume")
    assert requests(first, rest).keys() == EVERY.keys()
    assert requests(run("replay", scratch.folder / "b")) == EVERY


@pytest.mark.slow
def test_resume_refuses_a_venue_that_was_restored_from_a_backup(scratch, orders, tmp_path):
    keep_only_a(scratch)
    scratch.start("a")
    Sending(scratch, orders, "--rate", 10_000).end(signal.SIGINT)
    scratch.kill("a")
    shutil.copytree(scratch.folder, tmp_path / "backup", ignore=shutil.ignore_patterns("*.log"))
    scratch.start("a")
    Sending(scratch, orders, "--resume", "--rate", 10_000).end(signal.SIGINT)
    scratch.kill("a")
    shutil.rmtree(scratch.folder / "a")
    shutil.copytree(tmp_path / "backup", scratch.folder, dirs_exist_ok=True)
    scratch.start("a")
    refused = send(scratch, orders, "--resume", status=1)
    assert "restored" in refused.stderr and "`twinbook replay`" in refused.stderr
    assert not refused.rows


def test_resume_refuses_what_it_cannot_finish(single, split, orders):
    def refusal(venue, file, *options, status=2):
        return send(venue, file, "--resume", *options, status=status).stderr

    assert "no record" in refusal(single, orders)
    assert "not a file" in refusal(single, "-")
    sending = Sending(single, orders)
    assert "another process" in refusal(single, orders, status=1)
    second = send(single, orders)
    assert "another process" in second.stderr and requests(second) == EVERY
    sending.end(signal.SIGKILL)
    assert "no record" in refusal(split, orders)
    assert "without --date-order dmy" in refusal(single, orders, "--date-order", "dmy")
    orders.write_text("id,side,price,qty\n1,buy,1,1\n")
    assert "has changed" in refusal(single, orders)


@pytest.mark.slow
def test_a_plain_send_warns_and_replaces_the_one_that_was_cut_short(venue, orders):
    before = senders(venue)
    Sending(venue, orders).end(signal.SIGKILL)
    again = send(venue, orders)
    assert "--resume" in again.stderr and requests(again) == EVERY
    assert not send(venue, orders, "--resume").rows
    wait_for(lambda: senders(venue) == before, "its senders to be closed")


@pytest.mark.slow
def test_a_run_that_sent_nothing_is_resumed_from_the_start(scratch, orders):
    keep_only_a(scratch)
    send(scratch, orders, "--timeout", 0.1, status=1)
    scratch.start("a")
    assert requests(send(scratch, orders, "--resume")) == EVERY


@pytest.mark.parametrize("venue", ["single"], indirect=True)
def test_an_interrupt_cancels_on_disconnect_at_once(venue, orders, watcher):
    Sending(venue, orders, "--rate", 10_000, "--cancel-on-disconnect", 3600).end(signal.SIGINT)
    wait_for(lambda: any(each.reason == "disconnected" for each in watcher.events()) or None, "it")
    assert "disconnected" in send(venue, orders, "--resume").cells("reason")


def test_with_no_home_the_record_is_kept_among_temporary_files(single, orders, monkeypatch):
    orders.write_text("action,id\ncancel,1\n")
    monkeypatch.setenv("TWINBOOK_STATE", "/dev/null")
    assert "TWINBOOK_STATE" in send(single, orders).stderr
    monkeypatch.delenv("TWINBOOK_STATE")
    monkeypatch.delenv("XDG_STATE_HOME", raising=False)
    monkeypatch.setattr(Path, "home", Mock(side_effect=RuntimeError))
    monkeypatch.setattr(record.tempfile, "tempdir", str(orders.parent))
    run_here("send", orders, "-c", single.config)
    assert not run_here("send", orders, "-c", single.config, "--resume").rows


def test_an_interrupted_admin_command_says_whether_it_ran(split, tmp_path):
    frozen, log = split.nodes[1], tmp_path / "log"
    split.signal(frozen, signal.SIGSTOP)
    try:
        with log.open("w") as file:
            admin = Forked([*TWINBOOK, "admin", "unblock", "bob", "-c", split.config], *[file] * 3)
        wait_for(lambda: "Done in p1" in log.read_text() or None, "the first partition")
        admin.send_signal(signal.SIGINT)
        assert admin.wait() == 130
    finally:
        split.signal(frozen, signal.SIGCONT)
    assert "p1: the change was made" in log.read_text()
    assert "p2: the change was not sent" in log.read_text()


@pytest.mark.slow
def test_resume_prints_the_fills_in_between_though_every_command_was_answered(
    venue, orders, watcher, monkeypatch
):
    def send_all_and_stop(*arguments):
        send_all(*arguments)
        raise OutputError("cut short")

    send_all, fills = Sender.send_all, 40_000
    orders.write_text(f"symbol,account,id,side,price,qty\nB,trader,rests,sell,50,{fills}\n")
    with monkeypatch.context() as patch:
        patch.setattr(Sender, "send_all", send_all_and_stop)
        run_here("send", orders, "-c", venue.config, status=1)
    takers = orders.with_name("takers.csv")
    rows = "".join(f"B,bob,{number},buy,50,1\n" for number in range(fills))
    takers.write_text(f"symbol,account,id,side,price,qty\n{rows}")
    send(venue, takers)
    assert send(venue, orders, "--resume").cells("event").count("trade") == fills


def test_answers_that_are_read_while_commands_are_released_are_printed(split, orders, monkeypatch):
    def release_and_read(client):
        release(client)
        if next(calls) >= 2:  # as when its last write frees a link, or finds one ended
            client.wait()

    release, calls = ResumableClient.release, itertools.count()
    monkeypatch.setattr(ResumableClient, "release", release_and_read)
    monkeypatch.setattr(ResumableClient, "receive", lambda client, _=0: client._take_inbox())
    orders.write_text("action,symbol,id\ncancel,A,1\n")
    assert run_here("send", orders, "-c", split.config).cells("event") == ["cancel_rejected"]
