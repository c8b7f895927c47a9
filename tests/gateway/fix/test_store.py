"""The store's refusals and durability, and the formats of commands and average prices."""

import errno
import random
import shutil
from contextlib import closing

import numpy as np
import pytest

from tests.gateway.fix.peers import VENUE
from twinbook.engine.errors import InputError, TwinbookError
from twinbook.engine.model.catalog import Catalog, Instrument, Step
from twinbook.engine.model.commands import order_command
from twinbook.engine.records import Action, Command
from twinbook.gateway.fix import store_database
from twinbook.gateway.fix.orders import commands, order_terms
from twinbook.gateway.fix.orders.instruments import DecimalCodec, Instruments
from twinbook.gateway.fix.session.state import Clock, SavedSession
from twinbook.gateway.fix.store import FILE_NAME, Store, store_errors

REDO = f"{FILE_NAME}-redo"
CATALOG = Catalog([Instrument.of("A", "1"), Instrument.of("B", "0.5")], ["x", "trader"])


def test_a_store_is_refused_if_foreign_in_use_or_damaged(tmp_path):
    def open_store(venue):
        with store_errors(tmp_path):
            return Store(tmp_path, venue, Clock())

    with closing(open_store(VENUE)), pytest.raises(TwinbookError, match="locked"):
        open_store(VENUE)
    with pytest.raises(InputError, match="another venue"):
        open_store(b"x" * 16)
    (tmp_path / FILE_NAME).write_bytes(b"x" * 8192)
    with pytest.raises(TwinbookError, match=FILE_NAME):
        open_store(VENUE)


def test_what_a_killed_process_left_in_the_log_is_made_durable_at_the_start(tmp_path):
    killed, restarted, bare = (tmp_path / name for name in ("killed", "restarted", "bare"))
    with closing(Store(killed, VENUE, Clock())) as store:
        store.add_session(0, "trader", "trade", "desk")
        store.keep_session(0, SavedSession(5, 7, None))
        store.commit()
        shutil.copytree(killed, restarted)
    with closing(Store(restarted, VENUE, Clock())):
        shutil.copytree(restarted, bare, ignore=shutil.ignore_patterns("*-wal"))
    with closing(Store(bare, VENUE, Clock())) as store:
        assert store.sessions() == [(0, "trader", "trade", "desk", 0, "", 5, 7, None)]
        assert store._run("PRAGMA fullfsync").fetchone() == (1,)


def state_of(store):
    runs, seq = [], 0
    while run := store.sent_from(0, seq + 1):
        seq, _ = run
        runs.append(run)
    return store.sessions(), runs


@pytest.mark.parametrize("seed", range(3))
def test_a_kill_at_any_point_leaves_exactly_what_was_committed(tmp_path, monkeypatch, seed):
    def recovered(tears=False):
        shutil.copytree(folder, copy := tmp_path / "killed")
        if tears:
            redo = bytearray((copy / REDO).read_bytes())
            redo[store._database._position - 1] ^= 1
            (copy / REDO).write_bytes(redo)
        with closing(Store(copy, VENUE, Clock())) as restarted:
            state = state_of(restarted)
        assert [each.name for each in copy.iterdir()] == [FILE_NAME]
        shutil.rmtree(copy)
        return state

    monkeypatch.setattr(store_database, "REDO_BYTES", 2000)
    folder, chance, torn = tmp_path / "store", random.Random(seed), 0
    with closing(Store(folder, VENUE, Clock())) as store:
        store.add_session(0, "trader", "trade", "trader")
        store.commit()
        sessions, runs = committed = state_of(store)
        for seq in range(1, 26):
            message = b"8=" + chance.randbytes(chance.choice((10, 10, 10, 200, 20_000)))
            store.keep_sent(0, seq, message)
            store.keep_session(0, SavedSession(seq, seq + 1, None))
            runs = [*runs, (seq, message)]
            if chance.random() < 0.1:
                store.forget_sent(0)
                runs = []
            elif chance.random() < 0.3:
                assert store.sent_from(0, seq) == (seq, message)
            assert recovered() == committed
            store.commit()
            if store._database._position:
                assert recovered(tears=True) == committed
                torn += 1
            committed = [(*sessions[0][:-3], seq, seq + 1, None)], runs
        store.keep_sent(0, 99, b"8=never committed")
    assert recovered() == committed and torn > 5


def test_a_small_commit_is_synced_and_a_failed_sync_is_an_error(tmp_path, monkeypatch):
    def fail(*_, **__):
        raise OSError(errno.EIO, "the disk has failed")

    with closing(Store(tmp_path, VENUE, Clock())) as store:
        monkeypatch.setattr(store_database, "sync_file", fail)
        store.keep_sent(0, 1, b"8=")
        with pytest.raises(TwinbookError, match=f"{REDO}: the disk has failed"):
            store.commit()


@pytest.mark.parametrize("name", ["text", "42"])
def test_a_packed_command_is_the_one_that_the_client_builds(name):
    fields = order_terms.fields_of(
        f"11={name}|54=2|40=4|44=3|99=2.5|38=9|111=4|18=6|59=6|126=19700101-00:00:01.5|2964=3|".replace(
            "|", "\x01"
        )
    )
    packed = np.frombuffer(
        commands.new_order(fields, 1, Instruments(CATALOG)[1], CATALOG), Command.dtype
    )
    same = {"side": "sell", "type": "stop_limit", "price": 3, "stop_price": "2.5", "qty": 9}
    same |= {"display_qty": 4, "post_only": True, "tif": "gtd", "expires": 1_500_000_000}
    built = order_command(
        CATALOG, Action.NEW, name, symbol="B", account="trader", stp="cancel_both", **same
    )
    assert packed.tobytes() == built.tobytes()


@pytest.mark.parametrize(
    ("tick", "total", "parts", "average"),
    [
        ("0.25", 9, 2, "1.125"),
        ("1", -10, 3, "-3.33333333"),
        ("100", 1, 10, "10"),
        ("0.01", 10**36 + 10**18 // 2, 10**18, "10000000000000000.005"),
    ],
)
def test_average_prices(tick, total, parts, average):
    assert DecimalCodec(Step.of(tick)).average(total, parts) == average
