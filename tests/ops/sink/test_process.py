"""`twinbook sink` with real nodes and a real database."""

import itertools
import os
import shutil
import signal
import subprocess
import sys
import threading
from contextlib import ExitStack, contextmanager
from decimal import Decimal

import psycopg
import pytest

import twinbook
from tests.cli.test_walkthroughs import check_page
from tests.command_line import TWINBOOK, run, run_here
from tests.conftest import ROOT
from tests.forking import Forked, ForkedVenue
from tests.ops.pairs import LONG_TIMEOUTS, connect, keep_one_node_each, keep_only_a
from tests.ops.sink.tables import Expected, query, values
from twinbook.engine.errors import InputError
from twinbook.engine.model.catalog import Instrument
from twinbook.engine.model.commands import order_command
from twinbook.engine.records import Action
from twinbook.ops.harness.scratch_venue import reserve_ports, wait_for
from twinbook.ops.harness.workload import Mix, Workload
from twinbook.ops.settings.key_files import add_key
from twinbook.ops.sink.database import parse_url


class Sink:
    """A sink's process, which is killed when its venue ends."""

    _numbers = itertools.count()

    def __init__(self, scratch, url):
        self._log = scratch.folder / f"sink-{next(self._numbers)}.log"
        with self._log.open("w") as log, open(os.devnull) as nothing:  # noqa: PTH123
            self.process = Forked([*TWINBOOK, "sink", url, "-c", scratch.config], nothing, log, log)
        scratch.cleanup.callback(self.process.send_signal, signal.SIGKILL)

    def wait(self, find, what):
        def find_while_running():
            assert self.process.poll() is None, self._log.read_text()
            return find()

        return wait_for(find_while_running, what)

    def wait_for_line(self, text):
        self.wait(lambda: text in self._log.read_text(), repr(text))

    def end(self, number):
        self.process.send_signal(number)
        return self.process.wait()


def start(scratch, *nodes):
    add_key(scratch.venue.settings, "", role="read-only")
    scratch.start(*nodes)


def sink_once(scratch, url, *options, status=0):
    return run("sink", url, "-c", scratch.config, "--once", *options, status=status).stderr


def place(url):
    try:
        return values(url, "SELECT coalesce(sum(seq), 0) FROM sink_places")[0][0]
    except psycopg.errors.UndefinedTable:
        return 0


def check_against_replay(scratch, url, node, partition="main"):
    journal = twinbook.open_journal(scratch.folder / node)
    expected = Expected(journal.events())
    expected.check(url, partition, journal.engine_at())
    return expected


def trade(scratch, id, **terms):
    with connect(scratch) as client:
        client.submit(f"{id}-ask", "sell", "10.5", 3, **terms)
        return client.submit(f"{id}-bid", "buy", "10.5", 3, **terms)[-1]


@pytest.fixture
def single(scratch):
    keep_only_a(scratch)
    return scratch


@pytest.fixture(scope="module")
def parted(tmp_path_factory):
    """Two partitions of one node each, of which the first is funded."""
    instruments = [Instrument.of(each, "0.01") for each in "AB"]
    with ForkedVenue(tmp_path_factory.mktemp("parted"), instruments, partitions=2) as scratch:
        funded = 'base = "A"\nquote = "USD"\ntaker_fee_percent = "0.5"\n'
        scratch.edit('symbol = "A"\n', f'symbol = "A"\n{funded}')
        keep_one_node_each(scratch)
        start(scratch, *scratch.nodes)
        connect(scratch).close()
        yield scratch


def test_every_partition_is_written_with_its_fees_and_busts_and_only_once(parted, url):
    for line in ("deposit trader USD 100 --ref wire\\1", "deposit trader A 3 --ref a"):
        run_here("admin", *line.split(), "-c", parted.config)
    first, second = trade(parted, "a", symbol="A"), trade(parted, "b", symbol="B")
    sink_once(parted, url)
    run_here("admin", "bust", first.trade_id, "--partition", "p1", "-c", parted.config)
    for _ in range(2):
        sink_once(parted, url)

    columns = "partition, trade_id, symbol, taker_id, maker_id, taker_fee, busted, time_ns"
    assert values(url, f"SELECT {columns} FROM trades ORDER BY 1") == [
        ("p1", 1, "A", "a-bid", "a-ask", Decimal("0.1575"), True, first.time),
        ("p2", 1, "B", "b-bid", "b-ask", None, False, second.time),
    ]
    errors = "SELECT time_ns - extract(epoch FROM time) * 1000000000 FROM trades"
    assert all(0 <= error < 1000 for (error,) in values(url, errors))
    deposits = "SELECT ref FROM balance_changes WHERE cause = 'deposit' ORDER BY seq"
    assert values(url, deposits) == [("wire\\1",), ("a",)]
    for name in ("p1", "p2"):
        check_against_replay(parted, url, f"{name}-a", name)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ("UPDATE sink_schema SET version = 2", "are of version 2"),
        ("UPDATE sink_schema SET venue = gen_random_uuid()", "holds another venue"),
        ("UPDATE sink_places SET hash = substr(sha256(hash), 1, length(hash))", "another history"),
        ("UPDATE sink_places SET seq = seq + 1000", "another history"),
        ("DROP TABLE sink_schema", "a table that is not the sink's"),
    ],
)
def test_a_database_that_it_cannot_continue_is_refused_and_unchanged(parted, url, change, message):
    sink_once(parted, url)
    query(url, change)
    before = place(url)
    assert message in sink_once(parted, url, status=1)
    assert place(url) == before


def test_a_database_of_another_encoding_is_refused(parted, server):
    url = server.new_database("ENCODING 'LATIN1' TEMPLATE template0")
    assert "needs UTF8" in sink_once(parted, url, status=2)


def test_bad_input_is_named_and_no_password_is_shown(parted, server, url):
    query(url, "CREATE USER clerk PASSWORD 'hunter2'")
    query(server.url(), "REVOKE CREATE ON SCHEMA public FROM public")
    for bad, message, status in [
        (server.url(user="clerk:hunter3"), "authentication failed", 2),
        (server.url("absent", "clerk:hunter2"), "does not exist", 2),
        (server.url(user="clerk:hunter2"), "permission denied", 1),
        (server.url(user="clerk:hunter2/a"), "percent-encoded", 2),
        (server.url(user="clerk:hunter2%zz"), "percent-encoded", 2),
        ("mysql://clerk:hunter2@/db", "postgresql://", 2),
    ]:
        said = sink_once(parted, bad, status=status)
        assert message in said and "hunter" not in said
    assert "--role read-only" in sink_once(parted, url, "--key", "absent.key", status=2)
    trader = parted.venue.settings.account_key_file("trader")
    assert "the read-only key is wrong" in sink_once(parted, url, "--key", trader, status=1)


@pytest.mark.parametrize("password", ["a@hunter2", "hunter2/a", "1/hunter2", "a@b?hunter2"])
def test_a_password_that_would_be_taken_for_a_host_or_a_database_is_refused(password):
    with pytest.raises(InputError, match="percent-encoded") as caught:
        parse_url(f"postgresql://clerk:{password}@localhost/venue")
    assert "hunter" not in str(caught.value)


def test_it_waits_for_a_venue_that_is_down_at_its_start_or_later(single, url):
    start(single)
    sink = Sink(single, url)
    sink.wait_for_line("waiting for the venue")
    single.start("a")
    sink.wait(lambda: place(url), "a commit")
    single.kill("a")
    sink.wait_for_line("main: waiting for the venue")
    single.start("a")
    last = trade(single, 1)
    sink.wait(lambda: place(url) >= last.seq, "the trade")


def test_without_psycopg_the_error_names_the_extra(single):
    program = "import sys; sys.modules['psycopg'] = None; import twinbook.cli.main as m; m.main()"
    command = [sys.executable, "-c", program, "sink", "postgresql://", "-c", single.config]
    ran = subprocess.run(command, capture_output=True, text=True)
    assert ran.returncode == 2 and "twinbook[postgres]" in ran.stderr


def test_a_second_sink_waits_and_takes_over_and_a_stuck_database_delays_no_trade(single, url):
    start(single, "a")
    first = Sink(single, url)
    first.wait(lambda: place(url), "a commit")
    second = Sink(single, url)
    second.wait_for_line("waiting for another sink")
    with psycopg.connect(url) as blocker:
        blocker.execute("LOCK TABLE trades")
        assert trade(single, 1).event == "trade"
        first.wait(lambda: query(url, "SELECT 1 FROM pg_locks WHERE NOT granted"), "it to block")
        last = trade(single, 2)
        first.end(signal.SIGKILL)
    second.wait(lambda: place(url) >= last.seq, "the second to take over")
    assert second.end(signal.SIGTERM) == 0
    assert len(check_against_replay(single, url, "a").trades) == 2


def test_a_venue_that_was_restored_from_a_backup_needs_a_new_schema(single, url):
    start(single, "a")
    trade(single, "kept")
    run("backup", single.folder / "a", single.folder / "copy")
    trade(single, "lost")
    sink_once(single, url)
    single.stop("a")
    shutil.rmtree(single.folder / "a")
    (single.folder / "copy").rename(single.folder / "a")
    single.start("a")
    single.wait_for_status("a", lambda status: status.role != "down", "to start")
    run("promote", "a", "--force", "--yes", "-c", single.config, status=None)
    for id in range(3):
        trade(single, id)
    assert "another history" in sink_once(single, url, "--skip-pruned", status=1)

    query(url, "ALTER SCHEMA public RENAME TO lost; CREATE SCHEMA public")
    sink_once(single, url)
    check_against_replay(single, url, "a")
    key = "partition, trade_id, time_ns"
    lost = f"SELECT taker_id FROM lost.trades WHERE ({key}) NOT IN (SELECT {key} FROM trades)"
    assert values(url, lost) == [("lost-bid",)]


def test_a_pruned_journal_stops_it_unless_it_has_a_backup_or_may_leave_a_gap(single, server, url):
    single.edit("4_000_000", "1048576\nkeep_segments = 1\n[snapshots]\nkeep = 1")
    start(single, "a")
    with connect(single) as client:
        client.submit("early", "sell", 900_000, 5), client.submit("quiet", "sell", 900_002, 5)
        sink_once(single, url), sink_once(single, behind := server.new_database())
        before = place(url)
        client.submit("missed", "sell", 900_001, 5)
        for id in range(3):
            batch = order_command(client.catalog, Action.CANCEL, id, account="trader")
            client.process(batch.repeat(18_000))
            run("backup", single.folder / "a", single.folder / f"backup{id}")
            single.venue.take_snapshot()
    single.stop("a")  # so that no events are in memory
    single.start("a")
    for each in (behind, server.new_database()):
        backups = [["--backup", single.folder / f"backup{id}"] for id in range(3)]
        assert "an older backup" in sink_once(single, each, *backups[2], status=2)
        for backup in backups:
            said = sink_once(single, each, *backup, status=None)
        assert "current" in said and not query(each, "SELECT * FROM sink_gaps")
        assert values(each, "SELECT id FROM orders") == [("early",), ("quiet",), ("missed",)]
    for each in (url, server.new_database()):
        assert "--skip-pruned" in sink_once(single, each, status=1)
        assert "skipping commands" in sink_once(single, each, "--skip-pruned")
    assert values(url, "SELECT first_seq FROM sink_gaps") == [(before + 1,)]
    with connect(single) as client:
        client.submit("late", "buy", 900_001, 7)
    sink_once(single, url)
    columns = "id, status, leaves, created IS NULL"
    assert values(url, f"SELECT {columns} FROM orders ORDER BY order_number") == [
        ("early", "filled", 0, False),
        ("quiet", "unknown", 5, False),
        ("missed", "open", 3, True),
        ("late", "filled", 0, False),
    ]


@contextmanager
def load(scratch):
    """Send flow without a pause, about 10,000 commands a second."""
    stopping = threading.Event()

    def send():
        with connect(scratch) as client:
            for batch in Workload(10**7, mix=Mix.AGED).batches():
                for at in range(0, len(batch), 200):
                    client.process(batch[at : at + 200])
                    if stopping.wait(0.02):
                        return

    thread = threading.Thread(target=send)
    thread.start()
    try:
        yield
    finally:
        stopping.set()
        thread.join()


@pytest.mark.slow
def test_the_tables_equal_a_replay_after_the_sink_the_database_and_the_primary_are_killed(
    scratch, server, url
):
    def wait_for_progress():
        goal = scratch.venue.primary().seq + 2000
        sink.wait(lambda: place(url) > goal, "the sink to go on")

    scratch.edit("", LONG_TIMEOUTS)
    start(scratch, "a", "b")
    primary, standby = scratch.wait_until_paired()
    sink = Sink(scratch, url)
    with load(scratch):
        for _ in range(3):
            wait_for_progress()
            sink.end(signal.SIGKILL)
            sink = Sink(scratch, url)
        wait_for_progress()
        server.kill()
        sink.wait_for_line("waiting for the database")
        server.start()
        wait_for_progress()
        scratch.kill(primary)
        scratch.wait_for_status(standby, lambda status: status.role == "primary", "to lead")
        sink.wait_for_line(f"following epoch {scratch.venue.primary().epoch}")
        wait_for_progress()
    last = scratch.venue.primary().seq
    sink.wait(lambda: place(url) >= last, "the sink to catch up")
    assert sink.end(signal.SIGINT) == 0
    assert len(check_against_replay(scratch, url, standby).trades) > 100


@pytest.mark.slow
def test_the_manual_runs_as_it_shows(url, tmp_path, monkeypatch):
    monkeypatch.setenv("DATABASE_URL", url)
    with ExitStack() as cleanup:
        init = f"$ twinbook init venue --port {reserve_ports(cleanup)}"
        text = (ROOT / "docs/sink.md").read_text()
        check_page(text.replace("$ twinbook init venue", init), tmp_path)


def test_the_manual_names_every_column(parted, url):
    sink_once(parted, url)
    manual = (ROOT / "docs/sink.md").read_text()
    columns = "SELECT column_name FROM information_schema.columns WHERE table_schema = 'public'"
    assert [name for (name,) in values(url, columns) if f"`{name}`" not in manual] == []
