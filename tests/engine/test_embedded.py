"""The engine as a library."""

import doctest
import math
from decimal import Decimal

import numpy as np
import pytest

from twinbook import COMMAND_DTYPE, Engine, EventKind, Side
from twinbook.engine import embedded


def test_the_docstring_is_true():
    results = doctest.testmod(embedded)
    assert results.attempted and not results.failed


def test_decimals_are_exact():
    engine = Engine()
    engine.add_account("other")
    engine.add_instrument("BTC", "0.01", "0.00000001")
    engine.submit("a", "sell", "64000.10", "0.30000001")
    _, trade = engine.submit(2**64 - 1, "buy", Decimal("64000.2"), "0.1", account="other")
    assert (trade.id, trade.maker_id, trade.maker_account) == (2**64 - 1, "a", "trader")
    assert (trade.price, trade.maker_leaves) == (Decimal("64000.1"), Decimal("0.20000001"))
    assert engine.depth("BTC").asks == [(Decimal("64000.1"), Decimal("0.20000001"), 1)]


def test_an_auction_says_how_it_would_end():
    engine = Engine({"ACME": "0.5"})
    engine.set_phase("auction")
    engine.submit(1, "buy", "10.5", 7)
    assert engine.indication() is None
    engine.submit(2, "sell", "10.5", 4)
    assert engine.indication() == (Decimal("10.5"), 4, 3)


def test_a_rejection_repeats_what_was_asked():
    engine = Engine({"ACME": "0.05"})
    [event] = engine.submit("é", "buy", "1.02", 1)
    assert (event.id, event.price, event.reason) == ("é", Decimal("1.02"), "price_off_tick")
    [event] = engine.submit(1, "buy", 1, 1, symbol="NONE")
    assert (event.symbol, event.reason) == ("NONE", "unknown_symbol")
    [event] = engine.cancel(1, account="nobody")
    assert (event.account, event.reason, event.request) == ("nobody", "unknown_account", 3)


def test_digits_are_one_id_as_text_or_as_a_number():
    engine = Engine({"ACME": 1})
    engine.submit("7", "buy", 1, 1)
    assert engine.cancel("07")[0].reason == "unknown_order"
    assert engine.cancel(7)[0].event == "cancelled"


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ((1, "buy", 1.5, 1), TypeError, "price must be a str, int or Decimal"),
        ((1, "buy", "NaN", 1), ValueError, "not a finite number"),
        ((1, "buy", "1", "many"), ValueError, "qty 'many' is not a number"),
        ((1, "hold", 1, 1), ValueError, "side must be one of buy, sell"),
        ((1, "buy", None, 1), ValueError, "price"),
        (("x" * 65, "buy", 1, 1), ValueError, "1 to 64 bytes"),
    ],
)
def test_what_cannot_be_read_raises_and_changes_nothing(arguments, error, message):
    engine = Engine({"ACME": 1})
    before = engine.state_hash()
    with pytest.raises(error, match=message):
        engine.submit(*arguments)
    assert engine.state_hash() == before


def test_a_batch_gives_events_that_outlive_the_next():
    engine = Engine({"ACME": "0.5"})
    batch = np.zeros(2, COMMAND_DTYPE)
    batch["id"], batch["side"], batch["price"], batch["qty"] = [1, 2], [Side.BUY, Side.SELL], 3, 4
    events = engine.process(batch)
    engine.submit(3, "buy", 1, 1)
    assert events["kind"].tolist() == [EventKind.ACCEPTED, EventKind.ACCEPTED, EventKind.TRADE]
    assert engine.decode(events)[-1].price == Decimal("1.5")


def bids(first, count):
    batch = np.zeros(count, COMMAND_DTYPE)
    batch["id"], batch["side"] = first + np.arange(count), Side.BUY
    batch["price"] = batch["qty"] = 5
    return batch


def test_a_large_batch_gives_events_that_outlive_the_next():
    engine, count = Engine({"X": 1}), embedded.MAX_COPIED_EVENTS + 1
    events = engine.process(bids(0, count))
    assert len(engine.process(bids(count, count))) == count
    assert events["id"].tolist() == list(range(count))


def test_events_that_are_not_copied_last_until_the_next_call():
    engine = Engine({"X": 1})
    events = engine.process(bids(0, 3), copy=False)
    assert events["id"].tolist() == [0, 1, 2]
    assert np.shares_memory(events, engine.process(bids(3, 3), copy=False))


def test_depth_gives_as_many_levels_as_are_asked_for():
    engine = Engine({"X": 1})
    for price in range(1, 101):
        engine.submit(price, "buy", price, 7, display_qty=2 if price == 100 else None)
    for levels in (0, 1, 64, 65, 10**30):
        shown = [(100, 2), *((price, 7) for price in range(99, 0, -1))][:levels]
        assert [level[:2] for level in engine.depth(levels=levels).bids] == shown
    assert engine.depth(levels=math.inf) == engine.depth(levels=100)


def test_names_are_listed_once():
    engine = Engine({"ACME": 1})
    with pytest.raises(ValueError, match="listed already"):
        engine.add_instrument("ACME", 2)
    with pytest.raises(ValueError, match="open already"):
        engine.add_account("trader")
