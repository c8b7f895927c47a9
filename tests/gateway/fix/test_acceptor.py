"""The acceptor as a process: outages, `kill -9`, and clients that misbehave."""

import random
import shutil
import signal
import socket
import sqlite3
import threading
from contextlib import ExitStack, closing, suppress

import psutil
import pytest

from tests.certificates import write_certificates
from tests.gateway.fix.peers import FixVenue, trader_of
from tests.gateway.gateways import GATEWAY
from twinbook.gateway.fix.session.codec import MAX_BODY_BYTES
from twinbook.gateway.fix.session.state import Clock
from twinbook.gateway.fix.store import Store
from twinbook.replication.transport.tls import client_context

BUY, SELL = 1, 2
MAX_CONNECTIONS = 50


@pytest.fixture
def scratch(tmp_path):
    with FixVenue(tmp_path) as scratch:
        scratch.set_gateway(f"fix_connections = {MAX_CONNECTIONS}")
        yield scratch


def test_it_waits_for_the_venue_and_loses_nothing_to_kill_9(scratch):
    scratch.start_gateway()
    with trader_of(scratch) as fix:
        fix.log_on()
        fix.order("early", SELL, 9, 10)
        scratch.start("a", "b")
        fix.expect("11=early|150=0")

        # Stored and counted, but never seen by the venue.
        scratch.kill("a", "b")
        fix.send("G", "11=later|41=early|55=DEMO|54=2|40=2|38=8|44=10|")
        fix.order("7", SELL, 1, 11)
        fix.expect_nothing()
        scratch.kill(GATEWAY)
        scratch.start("a", "b")
        with scratch.venue.connect(["other"]) as other:
            other.submit(1, "buy", "10", 2)
            scratch.start_gateway()
            fix.log_on().has("34=4")
            fix.expect("11=early|150=F|14=2|151=7")
            fix.expect("11=later|41=early|150=5|14=2|151=6")
            fix.expect("11=7|150=0")

            # A clean stop, and the chain is still there.
            scratch.signal(GATEWAY, signal.SIGTERM)
            fix.expect("35=5|58=The gateway is stopping")
            assert scratch.wait_for_exit(GATEWAY) == 0
            other.submit(2, "buy", "10", 1)
        scratch.start_gateway()
        fix.log_on()
        fix.expect("11=later|150=F|14=3|151=5")
        fix.order("early", SELL, 1, 10)
        fix.expect("150=8|103=6")
        fix.send("2", "7=2|16=2|")
        fix.expect("34=2|43=Y|11=early|150=0")


def test_a_store_from_a_backup_stops_the_gateway(scratch):
    folder, backup = scratch.venue.settings.gateways[0].data, scratch.folder / "backup"
    scratch.start_all()
    with trader_of(scratch) as fix:
        for name in "ab":
            fix.log_on()
            fix.order(name, BUY, 1, 1)
            fix.expect("150=0")
            scratch.kill(GATEWAY)
            if name == "a":
                shutil.copytree(folder, backup)
                scratch.start_gateway()
    shutil.rmtree(folder)
    backup.rename(folder)
    scratch.start(GATEWAY)
    assert scratch.wait_for_exit(GATEWAY) == 1
    assert "restored from a backup" in scratch.log(GATEWAY)


def test_a_history_that_it_cannot_go_on_from_stops_it_only_if_it_has_orders(scratch):
    def restart_from_another_history():
        scratch.kill(GATEWAY)
        path = scratch.venue.settings.gateways[0].data / "fix.sqlite"
        Store(path.parent, scratch.venue.settings.id.bytes, Clock()).close()  # which recovers it
        with closing(sqlite3.connect(path)) as store, store:
            assert store.execute("SELECT length(hash) FROM partitions").fetchall() == [(16,)]
            store.execute("UPDATE partitions SET hash = zeroblob(16)")
        scratch.start(GATEWAY)

    scratch.start_all()
    with trader_of(scratch) as fix:
        fix.log_on()
        fix.order("ends", BUY, 1, 1, "59=3|")
        fix.expect("150=0")
        fix.expect("150=4")
        restart_from_another_history()
        scratch.wait_for_gateway()
        fix.log_on()
        fix.order("rests", BUY, 1, 1)
        fix.expect("150=0")
        restart_from_another_history()
    assert scratch.wait_for_exit(GATEWAY) == 1
    assert "promoted by force" in scratch.log(GATEWAY) and "--force" in scratch.log(GATEWAY)


def test_one_session_trades_on_while_a_partition_is_down(tmp_path):
    with FixVenue(tmp_path, partitions=2) as scratch, trader_of(scratch) as fix:
        scratch.start_all()
        fix.log_on()
        for name in "12":
            fix.order(f"a{name}", BUY, 1, 1, symbol=f"DEMO{name}")
            assert fix.expect(f"11=a{name}|150=0")[37].startswith(f"p{name}:")
        scratch.kill("p1-a", "p1-b")
        fix.order("b1", SELL, 3, 1, symbol="DEMO1")
        fix.send("q", "11=all|530=7|")
        fix.expect("11=a2|150=4")
        scratch.kill(GATEWAY)
        scratch.start_gateway()
        fix.log_on()
        fix.order("c1", BUY, 1, 1, symbol="DEMO1")
        fix.order("c2", BUY, 1, 1, symbol="DEMO2")
        fix.expect("11=c2|150=0")
        scratch.start("p1-a", "p1-b")
        fix.expect("11=b1|150=0")
        fix.expect("11=b1|150=F|151=2")
        fix.expect("11=a1|150=F|39=2")
        fix.expect("11=b1|150=4|14=1")
        fix.expect("35=r|11=all|533=2")
        fix.expect("11=c1|150=0")
        fix.expect_nothing()


def test_with_tls_it_speaks_nothing_else(scratch):
    write_certificates(scratch.folder)
    scratch.edit("", '[tls]\nca_file = "ca.pem"\ncert_file = "cert.pem"\nkey_file = "key.pem"')
    scratch.start_gateway()
    with trader_of(scratch) as plain:
        assert plain.try_log_on() is None
    with trader_of(scratch, tls=client_context(scratch.folder / "ca.pem")) as fix:
        fix.log_on()
        with ExitStack() as cleanup:  # handshakes that never end count as connections too
            unfinished = [
                cleanup.enter_context(socket.create_connection(fix.address, 30))
                for _ in range(2 * MAX_CONNECTIONS)
            ]
            with suppress(ConnectionError):
                assert unfinished[0].recv(1) == b""
            assert "too many connections" in scratch.log(GATEWAY)
        fix.expect_nothing()
        fix.log_out()


def test_bad_input_leaves_it_up_in_bounded_memory(scratch):
    scratch.start_all()
    gateway, chance = psutil.Process(scratch.processes[GATEWAY].pid), random.Random(4)
    with trader_of(scratch) as fix, trader_of(scratch, "other") as noisy, ExitStack() as cleanup:
        fix.log_on()
        fix.order("before", BUY, 1, 1)
        fix.expect("150=0")
        before, noise = gateway.memory_info().rss, chance.randbytes(2**20)
        for start in (b"", b"8=FIX.4.4\x019=999999999\x01", b"8=FIX.4.4\x019=100\x01"):
            for begin in (noisy.connect, lambda: noisy.log_on(reset=True)):
                begin()
                with pytest.raises(ConnectionError):
                    for _ in range(1000):
                        noisy.socket.sendall(start + noise)
        unfinished = [
            cleanup.enter_context(socket.create_connection(fix.address, 30))
            for _ in range(6 * MAX_CONNECTIONS)
        ]
        for each in unfinished:
            with suppress(ConnectionError):
                each.sendall(b"8=FIX.4.4\x019=%d\x01" % MAX_BODY_BYTES + b"x" * MAX_BODY_BYTES)
        noisy.log_on(reset=True)
        assert gateway.num_fds() < 2 * MAX_CONNECTIONS
        fix.order("after", BUY, 1, 1)
        fix.expect("150=0")
        assert gateway.memory_info().rss - before < 30 * 2**20


def test_a_reader_that_stalls_is_cut_off_and_resumes(scratch):
    scratch.start_all()
    count = 40_000
    with trader_of(scratch) as fix, scratch.venue.connect(["other"]) as other:
        fix.log_on()
        fix.socket.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 4096)
        fix.order("x" * 64, SELL, count, 1, "59=1|111=1|")
        fix.expect("150=0")
        for _ in range(4):
            other.submit(1, "buy", "1", count // 4)
        scratch.wait(lambda: "does not read" in scratch.log(GATEWAY), "the reader to be cut off")
        logon = fix.log_on()
        fix.send("2", f"7=3|16={int(logon[34]) - 1}|")
        reports = sorted((fix.receive() for _ in range(count)), key=lambda each: int(each[34]))
        assert [int(each[14]) for each in reports] == list(range(1, count + 1))
        fix.expect_nothing()


def test_a_flood_is_held_back_while_the_venue_is_down_and_then_served(scratch):
    scratch.start_gateway()
    count = 25_000  # more than may be unanswered
    with trader_of(scratch) as fix:
        fix.log_on()
        orders = b"".join(
            fix.encode("D", f"11={n}|55=DEMO|54=1|38=1|40=2|44=1|") for n in range(count)
        )
        sender = threading.Thread(target=fix.socket.sendall, args=(orders,))
        sender.start()
        scratch.start("a", "b")
        for name in range(count):
            fix.expect(f"11={name}|150=0")
        sender.join()
