"""Reports of commands that come in pieces or go through the backlog, and crashes between them."""

import random
from contextlib import closing

import pytest

from tests.gateway.fix.rig import Pair, Rig
from twinbook.engine.errors import TwinbookError
from twinbook.engine.model.catalog import Instrument
from twinbook.gateway.fix.executions import dispatch
from twinbook.gateway.fix.orders import backlog
from twinbook.gateway.fix.orders.router import MAX_DEFERRED
from twinbook.replication.access.keys import KeyRole

BUY, SELL = 1, 2
PRICES = {"MAR": 100, "JUN": 97, "MAR-JUN": 3}
SESSION_TAGS = (9, 10, 34, 52)


@pytest.fixture
def rig(tmp_path):
    with closing(Rig(tmp_path, new_pair())) as rig:
        yield rig


def new_pair():
    spread = Instrument.of("MAR-JUN", 1, legs=[("MAR", 1), ("JUN", -1)])
    return Pair("main", [Instrument.of("MAR", 1), Instrument.of("JUN", 1), spread])


def play(folder, seed, piece_size=None):
    """Return each session's reports. With a size of pieces, the acceptor also crashes often."""
    pair, chance, crashes = new_pair(), random.Random(seed), random.Random(seed)
    with closing(Rig(folder, pair)) as rig:
        traders = [rig.client(), rig.client("other")]
        clients = [*traders, rig.client(role=KeyRole.DROP_COPY)]
        pair.piece_size = piece_size or pair.piece_size
        for step in range(16):
            for name in range(6 * step, 6 * step + 6):
                symbol, side = chance.choice(list(PRICES)), chance.choice((BUY, SELL))
                price = PRICES[symbol] + chance.randint(-1, 1)
                more = chance.choice(["", "111=1|"])
                traders[step % 2].order(f"o{name}", symbol, side, chance.randint(2, 6), price, more)
            if step % 5 == 4:
                traders[step % 2].send("q", f"11=all{step}|530=7|")
            rig.turn()
            pair.take_in_flight()
            pair.order(f"n{step}", "buy", 101, 3, symbol="MAR", account="trader")
            while rig.turn():
                if piece_size and crashes.random() < 0.08:
                    rig.crash()
        return [
            [
                [(tag, v) for tag, v in each.pairs if tag not in SESSION_TAGS]
                for each in client.inbox
            ]
            for client in clients
        ]


@pytest.mark.parametrize(("piece_size", "at_once"), [(1, 512), (3, 1), (7, 2), (40, 2)])
def test_reports_are_the_same_however_the_events_are_cut(
    tmp_path, monkeypatch, piece_size, at_once
):
    whole = play(tmp_path / "whole", piece_size)
    monkeypatch.setattr(dispatch, "MAX_EVENTS_AT_ONCE", at_once)
    monkeypatch.setattr(dispatch, "EVENTS_PER_REQUEST", 0)
    monkeypatch.setattr(backlog, "RUN_RECORDS", 2)
    assert play(tmp_path / "cut", piece_size, piece_size) == whole
    assert any((442, "2") in report for report in whole[0])
    assert any(int(dict(report).get(533, 0)) > 1 for report in whole[0])


def test_another_account_is_answered_before_a_long_commands_reports_are_made(rig):
    fix, other = rig.client(), rig.client("other")
    rig.pairs[0].order("ice", "sell", 100, 5000, symbol="MAR", display_qty=1, account="trader")
    fix.order("sweep", "MAR", BUY, 5000, 100)
    other.order("small", "JUN", BUY, 1, 1)
    rig.turn()
    rig.turn()
    assert [each[11] for each in other.inbox] == ["small"]
    assert 0 < len(fix.inbox) <= backlog.RUN_RECORDS
    rig.run_until_idle()
    assert [int(each[14]) for each in fix.inbox] == list(range(5001))


def test_reports_wait_as_events_for_a_slow_reader_whose_requests_then_wait_too(rig):
    fix = rig.client()
    fix.order("ice", "MAR", SELL, 2000, 100, "111=1|")
    fix.expect("150=0")
    step, fix.connection.step = fix.connection.step, lambda: step(can_write=False)
    rig.pairs[0].order("sweep", "buy", 100, 2000, symbol="MAR")
    rig.run_until_idle()
    assert list(rig.router.caches[0].backlog.accounts) == [0] and not fix.inbox

    fix.connection.step = step
    for name in range(MAX_DEFERRED):
        fix.order(name, "JUN", BUY, 1, 1)
    rig.turn()
    rig.turn()
    assert not fix.is_ready()
    rig.run_until_idle()
    assert [each[11] for each in fix.inbox] == ["ice"] * 2000 + [*map(str, range(MAX_DEFERRED))]
    assert fix.is_ready()


def test_a_message_that_was_kept_waiting_is_not_too_old(rig):
    fix = rig.client()
    fix.order("a", "MAR", BUY, 1, 1)
    rig.pass_time(200)
    fix.connection.session.allow_delay(200)
    fix.expect("11=a|150=0")
    fix.order("b", "MAR", BUY, 1, 1)
    rig.pass_time(200)
    fix.expect("35=3|373=10", "35=5")


def test_a_backlog_takes_no_other_accounts_text(rig):
    pair, copy = rig.pairs[0], rig.client(role=KeyRole.DROP_COPY)
    pair.order(1, "sell", 100, 2000, symbol="MAR", display_qty=1, account="trader")
    pair.order(2, "buy", 100, 2000, symbol="MAR", account="other")
    pair.order("a secret", "buy", 50, 1, symbol="MAR", account="other")
    pair.order(777, "buy", 60, 1, symbol="MAR", account="trader")
    rig.run_until_idle()
    assert copy.inbox[-1][11] == "777"


def test_a_history_that_changed_inside_a_frame_stops_the_acceptor(rig):
    pair = rig.pairs[0]
    rig.client().order("rest", "MAR", SELL, 5, 200)
    pair.order("ice", "sell", 100, 50, symbol="MAR", display_qty=1)
    rig.run_until_idle()
    backup = pair.matcher.clone(), pair.history.copy()
    pair.order("sweep", "buy", 100, 50, symbol="MAR")
    pair.piece_size = 40
    rig.turn(True)
    (pair.matcher, pair.history), pair.piece_size = backup, 2**30
    pair.matcher.state.row("venue")["time"] += 1
    pair.order("another", "buy", 200, 55, symbol="MAR")
    with pytest.raises(TwinbookError, match="the history after it has changed"):
        rig.crash()
        rig.run_until_idle()
