"""`twinbook send` to a venue before and after its upgrade, and after a symbol is listed again."""

import json
import os
import time
from contextlib import contextmanager

import pytest

from tests.command_line import TWINBOOK, run
from tests.forking import Forked
from tests.journal.journals import open_journal
from tests.ops.pairs import connect, keep_only_a
from twinbook.cli.orders import file, text
from twinbook.engine.model import commands
from twinbook.engine.model.catalog import Catalog, Instrument
from twinbook.engine.records import FIRST_RULES
from twinbook.journal import frames
from twinbook.ops.settings.bootstrap import opening_commands
from twinbook.snapshot.data_folder import DataFolder

ORDERS = "id,side,price,qty,MinQty\nask,sell,10,5,\nbid,buy,10,3,2\n"


def start_under_first_rules(scratch):
    keep_only_a(scratch)
    settings = scratch.venue.settings
    journal = open_journal(DataFolder(scratch.folder / "a").journal, 2**20, settings.id.bytes)
    opening = [commands.begin_epoch(1, FIRST_RULES), opening_commands(settings, FIRST_RULES)]
    journal.append(frames.sequence(journal.tip, 1, time.time_ns(), opening))
    journal.syncer()()
    scratch.start("a")


@contextmanager
def streaming(scratch):
    """Run `send -`, and yield a function that gives it rows and returns the next event."""
    (reading, rows), (events, writing) = (map(open, os.pipe(), "rw") for _ in range(2))
    with reading, writing:
        command = [*TWINBOOK, "send", "-", "-c", scratch.config, "--format", "jsonl"]
        process = Forked(command, reading, writing, writing)

    def answer(text):
        print(text, file=rows, flush=True)
        return json.loads(events.readline())["event"]

    with events:
        with rows:
            yield answer
        assert process.wait() == 0


def test_a_file_waits_whole_for_the_upgrade_and_follows_a_new_listing(scratch, tmp_path):
    def twinbook(*arguments, **options):
        return run(*arguments, "-c", scratch.config, **options)

    start_under_first_rules(scratch)
    (path := tmp_path / "orders.csv").write_text(ORDERS)
    refused = twinbook("send", path, status=2)
    assert "line 3: min_qty needs" in refused.stderr and "admin upgrade" in refused.stderr
    assert not refused.stdout
    piped = twinbook("send", "-", input=ORDERS.replace("ask,sell,10", "high,sell,11"), status=2)
    assert piped.cells("event id") == ["accepted high"] and "admin upgrade" in piped.stderr

    with streaming(scratch) as answer:
        assert answer("id,side,price,qty,min_qty\nbefore,buy,1,1,") == "accepted"
        twinbook("admin", "upgrade")
        assert answer("after,buy,1,1,") == "accepted"
        assert answer("least,buy,1,1,1") == "accepted"
    sent = twinbook("send", path, "--resume")
    assert sent.cells("event id qty") == ["accepted ask 5", "accepted bid 3", "trade bid 3"]

    twinbook("admin", "delist", "DEMO")
    rows = "symbol,id,side,price,qty\n,1,buy,9.995,1\ndemo,2,buy,9.995,1\n"
    assert twinbook("send", "-", input=rows).cells("reason") == ["unknown_symbol"] * 2
    twinbook("admin", "add-instrument", "DEMO", "--tick", "0.005")
    assert twinbook("send", "-", input=rows).cells("event price") == ["accepted 9.995"] * 2

    with streaming(scratch) as answer, connect(scratch) as idle:
        assert answer("symbol,id,side,price,qty\nDEMO,early,buy,1,1") == "accepted"
        twinbook("admin", "delist", "DEMO")
        twinbook("admin", "add-instrument", "DEMO", "--tick", "0.001")
        assert "accepted" in (answer(f"DEMO,late{row},buy,1.001,1") for row in range(200))
        assert idle.submit("idle", "buy", "1.001", 1, symbol="DEMO")[-1].event == "accepted"


@pytest.mark.parametrize("compile_after_bytes", [0, 2**62])
def test_later_rows_are_read_by_the_latest_catalog(tmp_path, monkeypatch, compile_after_bytes):
    monkeypatch.setattr(text, "COMPILE_AFTER_BYTES", compile_after_bytes)
    catalog, later = (Catalog([Instrument.of("OIL", 1)], ["trader"]) for _ in range(2))
    later.delist(0)
    later.add_instrument(Instrument.of("OIL", "0.5"))
    os.mkfifo(path := tmp_path / "orders")
    with os.fdopen(os.open(path, os.O_RDWR), "w") as rows:
        batches = file.OrderFile(path).batches(catalog, latest=lambda: catalog)
        print("symbol,id,side,price,qty\nOIL,1,buy,3,1\nOIL,2,buy,3,1", file=rows, flush=True)
        assert next(batches)[["instrument", "price"]].tolist() == [(0, 3)] * 2
        catalog = later
        print("OIL,3,buy,3,1\nOIL,4,buy,3,1", file=rows, flush=True)
        assert next(batches)[["instrument", "price"]].tolist() == [(1, 6)] * 2
        batches.close()
