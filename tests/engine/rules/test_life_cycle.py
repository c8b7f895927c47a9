"""Delisting, closing, busting and shares, in the cases that the model's flow is too small for."""

from dataclasses import replace

import numpy as np
import pytest

from tests.engine.script import check, futures, time_of
from tests.engine.venues import batch, small_venue
from twinbook import Engine
from twinbook.engine.matcher import Matcher
from twinbook.engine.model import life_cycle
from twinbook.engine.model.times import DAY
from twinbook.engine.records import EventKind, Reason, Side


def outcomes(events):
    return {event.reason or event.event for event in events}


def test_a_delisted_instrument_reopens_neither_by_schedule_nor_with_the_venue():
    check("""
        list OLD tick=1
        sell a 2@10 symbol=OLD
        venue_schedule open=00:00 close=16:00
        delist OLD              -> cancelled a 2 delisted; closed operator; delisted OLD
        phase halted            -> halted operator
        phase continuous        -> continuous operator
        at 25:00                -> closed schedule; continuous schedule
        buy b 1@10 symbol=OLD   -> rejected b unknown_symbol
    """)


def test_delisting_a_leg_ends_its_spreads_and_combinations_and_leaves_the_rest_trading():
    table = """
        buy a 1@1 symbol=MAR-JUN
        buy b 1@1 symbol=MAR:1|SEP:-1
        buy c 1@2 symbol=JUN-SEP
        delist MAR  -> cancelled a 1 delisted; closed operator; delisted MAR-JUN
                    -> closed operator; delisted FLY
                    -> cancelled b 1 delisted; closed operator; delisted MAR:1|SEP:-1
                    -> closed operator; delisted MAR
        buy d 1@1 symbol=MAR:1|SEP:-1 -> rejected d unknown_symbol
        buy d 1@1                     -> rejected d unknown_symbol
        buy e 1@95 symbol=SEP
        implied symbol=JUN            -> bid 1@97
        list MAR tick=0.5
        buy d 1@1.5 symbol=MAR:1|SEP:-1
        buy f 1@99.5
        book symbol=MAR               -> bid 1@99.5
    """
    matcher = check(table, engine=futures())._matcher
    restored = Matcher("ladder", matcher.image())
    assert restored.catalog.listed() == matcher.catalog.listed()
    assert restored.catalog.spreads_on(2) == matcher.catalog.spreads_on(2) == [4, 8]


def test_a_raw_command_for_a_delisted_number_is_for_an_unknown_symbol():
    matcher = small_venue()
    matcher.apply(life_cycle.delist(matcher.catalog, "S1"), 0)
    events = matcher.apply(batch(action=[0, 1, 2], instrument=1, side=Side.BUY, price=1, qty=1), 0)
    assert events["reason"].tolist() == [Reason.UNKNOWN_SYMBOL] * 3


def test_one_accounts_icebergs_and_combinations_leave_the_others_theirs():
    engine = Engine({"X": 1, "Y": 1}, ["trader", "other"])
    for number in range(10):
        assert outcomes(engine.submit(number, "buy", 1, 100_000, display_qty=1)) == {"accepted"}
    assert outcomes(engine.submit(10, "buy", 1, 12, display_qty=1)) == {"too_many_slices"}
    for number in range(10):
        events = engine.submit(number, "buy", 1, 100_000, display_qty=1, account="other")
        assert outcomes(events) == {"accepted"}

    for ratio in range(1, 1001):
        events = engine.submit(100, "buy", -9999, 1, symbol=f"X:1|Y:-{ratio}", tif="ioc")
        assert outcomes(events) == {"accepted", "unfilled"}
    for account in ("trader", "other"):
        events = engine.submit(100, "buy", -9999, 1, symbol="X:2|Y:-1", account=account)
        assert outcomes(events) == {"accepted"}
    assert engine._matcher.state.row("venue")["linked_legs"] == 2

    engine.add_instrument("X-Y", 1, legs={"X": 1, "Y": -1})
    engine.add_instrument("2X-Y", 1, legs={"X": -2, "Y": 1})
    *ended, accepted = engine.submit(101, "buy", -9999, 1, symbol="X:1|Y:-1")
    assert accepted.symbol == "X-Y"
    assert [each.account for each in ended if each.event == "cancelled"] == ["trader", "other"]


def test_an_account_makes_only_so_many_new_combinations_in_a_day():
    engine = Engine({"X": 1, "Y": 1}, ["trader", "other"])
    engine.configure(max_combinations=1)

    def try_one(ratio, **owner):
        return engine.submit(1, "buy", 0, 1, symbol=f"X:1|Y:-{ratio}", tif="ioc", **owner)[0].event

    assert [try_one(ratio) for ratio in range(1, 6)] == ["accepted"] * 4 + ["rejected"]
    assert [try_one(4), try_one(5, account="other")] == ["accepted"] * 2
    engine.advance(DAY)
    assert try_one(6) == "accepted"


def test_a_combination_never_counts_against_an_account_that_has_left_it():
    table = """
        set max_combinations=1
        buy a 1@0 symbol=MAR:1|SEP:-2
        sell b 1@900 symbol=MAR:1|SEP:-2 account=X
        cancel a                -> cancelled a 1 requested
        buy c 1@0 symbol=MAR:1|SEP:-3
        buy d 1@0 symbol=MAR:1|SEP:-4 account=X -> rejected d too_many_combinations
    """
    check(table, engine=futures())


def test_a_bust_goes_to_the_listing_in_which_the_trade_took_place():
    check("""
        set account=X max_position=5
        sell a 5@100
        buy b 5@100 account=X   -> trade b a 5@100
        delist ACME             -> closed operator; delisted ACME
        list ACME tick=3
        bust 1                  -> busted b a 5@100
        buy c 6@99 account=X    -> rejected c position_limit
        sell c 5@99 account=X
    """)


def test_all_accounts_together_have_sixteen_shares():
    engine = Engine({"X": 1}, map(str, range(17)))
    engine.configure(max_hidden_slices=1)
    events = [engine.submit(1, "buy", 1, 2, display_qty=1, account=str(n))[0] for n in range(17)]
    assert [each.reason for each in events] == [None] * 16 + ["too_many_slices"]


@pytest.mark.parametrize("owner", [{}, {"symbol": "X"}])
def test_a_full_book_keeps_a_reserve_for_accounts_that_have_little_of_it(owner):
    engine = Engine({"X": 1, "Y": 1}, map(str, range(30)))
    engine.configure(max_orders=200, **owner)

    def accepted(account, count):
        events = engine.process(batch(id=np.arange(count), account=account, side=1, price=1, qty=1))
        return np.count_nonzero(events["kind"] == EventKind.ACCEPTED)

    if owner:  # orders elsewhere do not count
        for number in range(5):
            engine.submit(f"y{number}", "buy", 1, 1, symbol="Y", account="1")
    assert accepted(0, 201) == 200
    assert [accepted(account, 3) for account in range(1, 27)] == [2] * 25 + [0]


def test_a_trade_is_busted_once_even_after_a_restore_and_no_other_is_taken_for_one():
    engine = Engine({"X": "0.01"}, ["buyer", "seller"])
    engine.submit("text", "sell", "10.25", 5, account="seller")
    accepted, trade = engine.submit(7, "buy", "11", 2)
    (busted,) = engine.bust(trade)
    assert busted == replace(
        trade, seq=busted.seq, event="busted", reason="operator", request=None,
        leaves=None, maker_leaves=None, shown=None,
    )  # fmt: skip
    assert len(engine._matcher.image().tables["holdings"]) == 0

    restored = Matcher("ladder", engine._matcher.image())
    answer = restored.apply(life_cycle.bust_event(restored.catalog, trade, [0]), 0)
    assert answer["kind"].tolist() == [EventKind.REFUSED]
    for wrong in (trade, replace(trade, trade_id=2)):
        with pytest.raises(ValueError, match="busted already, or is not this engine's"):
            engine.bust(wrong)
    with pytest.raises(ValueError, match="both parties"):
        engine.bust(replace(trade, account=None))
    with pytest.raises(ValueError, match="only a trade"):
        engine.bust(accepted)


def test_a_closed_account_cannot_be_unblocked_and_a_refusal_loses_no_events():
    engine = check("buy a 1@99 tif=gtd expires=10:00\nclose_account X")
    engine.time = time_of("11:00")
    with pytest.raises(ValueError, match="closed account"):
        engine.configure(account="X", blocked=False)
    with pytest.raises(ValueError, match="closed already"):
        engine.close_account("X")
    events = engine.submit(1, "buy", 1, 1, account="X")
    assert [each.reason for each in events] == ["expired", "account_closed"]
