"""The trade cancels that report a bust."""

import json
import sqlite3
from contextlib import closing

import pytest

from tests.gateway.fix.rig import Pair, Rig, RigKeys
from twinbook.engine.model import life_cycle
from twinbook.engine.model.catalog import Instrument
from twinbook.gateway.fix.executions import dispatch
from twinbook.gateway.fix.store import FILE_NAME, KEEP_DAYS
from twinbook.replication.access.keys import KeyRole

BUY, SELL = 1, 2
SPREAD = Instrument.of("MAR-JUN", 1, legs=[("MAR", 1), ("JUN", -1)])


@pytest.fixture
def pair():
    return Pair("p2", [Instrument.of("MAR", 1), Instrument.of("JUN", 1), SPREAD])


@pytest.fixture
def rig(tmp_path, pair):
    with closing(Rig(tmp_path, Pair("p1", [Instrument.of("OIL", 1)]), pair)) as rig:
        yield rig


def test_a_live_order_loses_the_fill_and_keeps_what_it_has_left(rig, pair):
    fix = rig.client()
    pair.order(1, "sell", 8, 4)
    pair.order(2, "sell", 10, 2)
    fix.order("a", "MAR", BUY, 10, 10)
    _, first, _ = fix.expect("150=0", "150=F|17=p2:T1", "150=F|14=6|151=4")
    pair.bust(1)
    fix.expect(f"11=a|150=H|19={first[17]}|17=p2:BT1|527=p2:1|32=4|31=8|39=1|38=6|14=2|151=4|6=10")
    rig.crash()
    fix.send("G", "11=b|41=a|54=1|38=7|40=2|")
    fix.expect("150=5|38=7|14=2|151=5")
    pair.bust(2)
    pair.order(3, "sell", 10, 9)
    fix.expect("11=b|150=H|39=0|38=5|14=0|151=5|6=0", "150=F|32=5|39=2|38=5|14=5|6=10")


@pytest.mark.parametrize("at_once", [512, 0], ids=["at once", "through the backlog"])
@pytest.mark.parametrize("turns", range(4))
def test_both_parties_and_the_drop_copy_hear_once_through_a_crash(
    rig, pair, monkeypatch, turns, at_once
):
    fix, other, copy = rig.client(), rig.client("other"), rig.client(role=KeyRole.DROP_COPY)
    fix.order("maker", "MAR", SELL, 3, 10)
    fix.expect("150=0")
    other.order("taker", "MAR", BUY, 5, 10, "59=3|")
    other.expect("150=0", "150=F", "150=4")
    fix.expect("150=F|39=2")
    copy.expect("150=0", "150=F")
    rig.crash()
    monkeypatch.setattr(dispatch, "MAX_EVENTS_AT_ONCE", at_once)
    pair.piece_size = 1
    pair.bust(1)
    for _ in range(turns):
        rig.turn()
    rig.crash()
    told = "11=maker|150=H|19=p2:M1|54=2|39=4|38=3|14=0|151=0|6=0|58=busted"
    fix.expect(told)
    copy.expect(f"{told}|797=Y")
    other.expect("11=taker|150=H|19=p2:T1|54=1|39=4|38=5|14=0")
    fix.send("H", "11=maker|54=2|")
    fix.expect("150=I|39=4|14=0")


def test_each_ended_order_is_found_among_rejected_and_cancelled_ones(rig, pair):
    fix = rig.client()
    pair.order("all", "sell", 10, 1000)
    for number in range(30):
        fix.order(number, "MAR", BUY, number + 1, 10)
        for extra in range(number % 4):
            fix.order(f"{number}-{extra}", "MAR", BUY, extra, 1, "59=3|")
    rig.run_until_idle()
    fix.inbox.clear()
    for number in range(30):
        pair.bust(number + 1)
    fix.expect(*(f"11={number}|150=H|32={number + 1}|58=busted" for number in range(30)))


def test_a_bust_finds_an_order_that_ended_in_the_same_turn(rig, pair):
    fix = rig.client()
    fix.order("a", "MAR", SELL, 1, 10)
    fix.expect("150=0")
    pair.order(1, "buy", 10, 1)
    pair.bust(1)
    fix.expect("150=F", "150=H|58=busted|38=1")


def test_a_purged_order_is_reported_without_totals_even_once_delisted(rig, pair):
    rig.keys = RigKeys()
    rig.crash()
    fix = rig.client()
    pair.order(1, "buy", 10, 9)
    fix.order("old", "MAR", SELL, 2, 10)
    number = fix.expect("150=0", "150=F")[0][37]
    pair.order("native", "sell", 10, 1, account="trader")
    pair.apply(life_cycle.delist(pair.catalog, "MAR"))
    pair.list(Instrument.of("MAR", "0.01"))
    fix.expect()
    rig.pass_time((KEEP_DAYS + 1) * 86400)
    rig.router.purge()
    rig.store.commit()
    rig.crash()
    pair.bust(1)
    pair.bust(2)
    (report,) = fix.expect(f"37={number}|11=old|150=H|19=p2:T1|55=MAR|54=2|32=2|31=10|39=3|14=0")
    assert report[58].startswith("busted: ")


def test_an_order_of_a_lost_store_is_reported_to_its_trader(rig, pair):
    pair.order(1, "buy", 10, 9)
    pair.order("lost", "sell", 10, 1, account="trader")
    rig.keys = RigKeys()
    rig.store.keep_loss()
    rig.store.commit()
    rig.crash()
    fix = rig.client()
    fix.order("new", "JUN", BUY, 1, 1)
    fix.expect("150=0")
    pair.order("native", "sell", 10, 1, account="trader")
    pair.bust(1)
    pair.bust(2)
    fix.expect("11=lost|150=H|39=3")


def test_a_drop_copy_takes_back_only_the_fills_that_it_counted(rig, pair):
    keys, rig.keys = rig.keys, RigKeys()
    rig.crash()
    pair.order("native", "sell", 10, 9, account="trader")
    pair.order(1, "buy", 10, 1)
    rig.run_until_idle()
    rig.keys = keys
    rig.crash()
    fix, copy = rig.client(), rig.client(role=KeyRole.DROP_COPY)
    pair.order(2, "buy", 10, 2)
    pair.bust(1)
    pair.bust(2)
    copy.expect("150=F|14=2|151=6", "150=H|32=1|14=2|38=8", "11=native|150=H|32=2|14=0|38=6")
    fix.expect()


def test_a_spreads_own_trade_changes_its_totals_and_each_leg_is_cancelled_apart(rig, pair):
    fix = rig.client()
    pair.order(1, "buy", 100, 2, symbol="MAR")
    pair.order(2, "sell", 97, 2, symbol="JUN")
    fix.order("a", "JUN:1~MAR:-1", BUY, 2, -3)
    _, *fills = fix.expect("150=0", "442=3|31=-3", "442=2", "442=2")
    rig.crash()
    for fill in fills:
        pair.bust(int(fill[527].removeprefix("p2:")))
    for fill, cancel in zip(fills, fix.expect(*["150=H|39=4|38=2|14=0|6=0"] * 3), strict=True):
        same = (11, 37, 55, 54, 442, 31, 32, 527)
        assert [cancel[tag] for tag in (19, *same)] == [fill[tag] for tag in (17, *same)]


def test_a_store_of_release_0_1_0_keeps_its_sessions_orders_and_requests(rig, pair):
    other, fix = rig.client("other"), rig.client()
    other.order("1", "MAR", BUY, 2, 10)
    fix.order("a", "MAR", SELL, 5, 10)
    fix.expect("150=0", "150=F")
    other.order("2", "MAR", BUY, 2, 1)
    other.send("F", "11=3|41=2|54=1|")
    rig.turn()
    rig.store.keep_orders([each.row() for each in rig.router.caches[-1].by_number.values()])
    rig.store.commit()
    rig.close()
    with closing(sqlite3.connect(rig.folder / FILE_NAME)) as database:
        for table in (
            "rules",
            "delistings",
            "forgotten",
            "session_accounts",
            "disconnects",
            "order_log",
            "redo",
            "name_runs",
            "answers",
        ):
            database.execute(f"DROP TABLE {table}")
        for table, columns in (
            ("orders", "busted first_trade session echo"),
            ("sessions", "state comp_id cancels_on_disconnect route"),
        ):
            for column in columns.split():
                database.execute(f"ALTER TABLE {table} DROP COLUMN {column}")
        for key, text in database.execute("SELECT last_key, requests FROM batches").fetchall():
            old = [
                each[:9] if each[0] == "D" else [*each[:6], 0, 0, 0] for each in json.loads(text)
            ]
            database.execute(
                "UPDATE batches SET requests = ? WHERE last_key = ?", (json.dumps(old), key)
            )
        database.executescript("PRAGMA user_version = 1")
    rig.crash()
    assert [each.account for *_, each in rig.router.caches[-1].stored_requests()] == [1, 0, 1, 1]
    pair.bust(1)
    fix.send("F", "11=b|41=a|54=2|")
    fix.expect("11=a|150=H|38=3|14=0|151=3|34=5", "11=b|150=4")
    other.expect("150=0", "150=F", "11=2|150=0", "11=3|150=4", "11=1|150=H")
