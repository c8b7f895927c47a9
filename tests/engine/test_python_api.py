"""What Python users expect of an `Engine`: enums, datetimes, copies, types and reprs."""

import copy
import os
import pickle
import subprocess
import sys
from dataclasses import replace
from datetime import UTC, datetime
from typing import get_args

import pytest

from tests.conftest import ROOT
from twinbook import Action, Engine, EventKind, OrderType, Reason, Side, Stp, TimeInForce
from twinbook.engine.model import words

NOON = datetime(2030, 1, 7, 12, tzinfo=UTC)


@pytest.fixture
def engine():
    engine = Engine({"ACME": "0.01"}, ["ann", "bob"])
    engine.advance(NOON)
    engine.submit("ask", "sell", "10.00", 5, display_qty=2)
    return engine


def test_a_datetime_moves_the_time(engine):
    later = NOON.replace(hour=13)
    engine.submit(1, "buy", 9, 1, tif="gtd", expires=later)
    assert engine.time == NOON.timestamp() * 10**9
    assert [event.reason for event in engine.advance(later)] == ["expired"]
    engine.time = 2e18
    assert engine.cancel("ask")[0].time == 2 * 10**18


@pytest.mark.parametrize(
    "call",
    [
        lambda engine, trade: engine.advance("noon"),
        lambda engine, trade: engine.advance(float("nan")),
        lambda engine, trade: engine.advance(datetime(2031, 1, 1)),
        lambda engine, trade: engine.advance(10**19),
        lambda engine, trade: setattr(engine, "time", None),
        lambda engine, trade: engine.submit(1, TimeInForce.IOC, 1, 1),
        lambda engine, trade: engine.submit(1, Side.NONE, 1, 1),
        lambda engine, trade: engine.submit(1, Side.BUY, None, 1, type=OrderType.STOP),
        lambda engine, trade: engine.add_instrument("NEW", 1, band_percent="wide"),
        lambda engine, trade: engine.add_account("cy", max_order_qty=-1),
        lambda engine, trade: engine.configure(account="ann", blocked=True, stp="never"),
        lambda engine, trade: engine.configure(account="bob", blocked=False),
        lambda engine, trade: engine.close_account("bob"),
        lambda engine, trade: engine.bust(trade),
        lambda engine, trade: engine.bust(replace(trade, trade_id=9)),
        lambda engine, trade: engine.bust(replace(trade, trade_id=2, maker_account=None)),
        lambda engine, trade: engine.bust(replace(trade, trade_id=2, qty=-trade.qty)),
        lambda engine, trade: engine.set_phase("halted", duration_ms=-1),
        lambda engine, trade: engine.process([1, 2]),
    ],
)
def test_no_refused_call_changes_an_engine(engine, call):
    trade = engine.submit(1, "buy", 10, 3, account="bob")[1]
    engine.bust(trade)
    engine.close_account("bob")
    untouched = copy.copy(engine)
    with pytest.raises((TypeError, ValueError)):
        call(engine, trade)
    assert (engine.state_hash(), engine.time) == (untouched.state_hash(), untouched.time)
    assert engine.cancel("ask") == untouched.cancel("ask")


def test_calls_take_the_enums(engine):
    by_words = copy.copy(engine)
    enums = {"type": OrderType.MARKET, "tif": TimeInForce.IOC, "stp": Stp.DECREMENT}
    terms = {"type": "market", "tif": "ioc", "stp": "decrement"}
    engine.configure(account="bob", stp=Stp.CANCEL_BOTH)
    by_words.configure(account="bob", stp="cancel_both")
    assert engine.submit(1, Side.BUY, None, 1, **enums) == by_words.submit(
        1, "buy", None, 1, **terms
    )
    assert engine.mass_cancel(side=Side.SELL) == by_words.mass_cancel(side="sell")
    assert engine.state_hash() == by_words.state_hash()


@pytest.mark.parametrize(
    ("literal", "choices"),
    [
        (words.SideWord, Side),
        (words.TypeWord, OrderType),
        (words.TifWord, TimeInForce),
        (words.StpWord, Stp),
        (words.ActionWord, Action),
        (words.EventWord, EventKind),
        (words.ReasonWord, Reason),
    ],
)
def test_each_type_of_word_has_the_words_of_its_enum(literal, choices):
    assert set(get_args(literal)) == set(words.words_of(choices).values()) - {None, "text"}


@pytest.mark.parametrize(
    "duplicate", [copy.copy, copy.deepcopy, lambda engine: pickle.loads(pickle.dumps(engine))]
)
def test_a_copy_goes_on_by_itself_as_the_original_would(engine, duplicate):
    engine.submit("brief", "buy", 9, 1, tif="gtd", expires=engine.time + 5)
    engine.submit("stop", "sell", None, 1, type="trailing_stop", trail=1)
    engine.time += 10
    engine.add_account("cy")  # the expiry's event now waits for the next call
    engine.time += 10
    twin, before = duplicate(engine), engine.state_hash()
    twin.add_instrument("BOLT", 1)
    events = twin.submit(1, "buy", 10, 3, account="cy")
    assert engine.state_hash() == before
    assert engine.add_instrument("BOLT", 1) == 1
    assert engine.submit(1, "buy", 10, 3, account="cy") == events
    assert events[0].reason == "expired"
    assert (engine.depth(), engine.state_hash()) == (twin.depth(), twin.state_hash())


def test_reprs_say_what_matters(engine):
    assert repr(engine) == (
        "<Engine seq=5 time=2030-01-07T12:00:00.000000000Z symbols=['ACME']"
        " accounts=['ann', 'bob'] orders=1>"
    )
    assert repr(engine.cancel(9)[0]) == (
        "Event(seq=6, time=1894017600000000000, request=2, event='cancel_rejected',"
        " symbol='ACME', account='ann', id=9, reason='unknown_order')"
    )
    assert "'4', and 995 more]" in repr(Engine({}, map(str, range(1000))).catalog)


PROGRAM = """\
import datetime, twinbook
engine = twinbook.Engine({"ACME": "0.01"})
engine.advance(datetime.datetime.now(datetime.UTC))
(event,) = engine.submit(1, twinbook.Side.BUY, 1, 1, tif="ioc")
print(event.event == "trade", event.event == twinbook.EventKind.TRADE)
engine.submit(2, "bye", 1, 1)  # wrong
engine.submit(2, "buy", 1, 1, tif="gtx")  # wrong
print(event.event == "trdae")  # wrong
twinbook.open_journal("venue").events(event="fill")  # wrong
twinbook.Enginee  # wrong
"""


@pytest.mark.slow
def test_a_type_checker_catches_a_wrong_word_or_name(tmp_path):
    (tmp_path / "program.py").write_text(PROGRAM)
    command = [sys.executable, "-m", "mypy", "--follow-imports=silent", tmp_path / "program.py"]
    report = subprocess.run(command, cwd=ROOT, capture_output=True, text=True).stdout
    found = {int(line.split(":")[1]) for line in report.splitlines() if ": error:" in line}
    assert found == {n for n, line in enumerate(PROGRAM.splitlines(), 1) if "# wrong" in line}


def test_events_compare_with_the_enums(engine):
    accepted, trade = engine.submit(1, "buy", 10, 1, account="bob")
    assert (trade.event, trade.side, trade.reason) == (EventKind.TRADE, Side.BUY, Reason.NONE)
    assert accepted.event != EventKind.TRADE and not trade.event != EventKind.TRADE  # noqa: SIM202
    assert engine.cancel(1)[0].reason in (Reason.UNKNOWN_ORDER, Reason.REQUESTED)
    assert type(trade.event) is str
    assert {1: "by number"}[EventKind.TRADE] == "by number"


def test_the_first_engine_says_that_it_is_compiling(tmp_path):
    command = [sys.executable, "-c", "import twinbook; twinbook.Engine()"]
    settings = os.environ | {"TWINBOOK_CACHE": str(tmp_path)}
    with subprocess.Popen(command, env=settings, stderr=subprocess.PIPE, text=True) as process:
        first_line = process.stderr.readline()
        process.kill()
    assert "compiling" in first_line
