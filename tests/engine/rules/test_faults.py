"""Kinds of fault seen in public matching engines, as tables that a trader could check."""

import numpy as np
import pytest

from tests.engine.script import check
from tests.engine.venues import batch, small_venue
from twinbook import ABSENT, COMMAND_DTYPE, Engine, EventKind, OrderType, Side
from twinbook.engine.matcher import BOOKS

TABLES = {
    "M1 a buy trades at the resting price": """
        sell 1 5@100
        buy 2 5@103         -> trade 2 1 5@100
        sell 9 5@100
        buy 8 5@103         -> trade 8 9 5@100
    """,
    "M1 a sell trades at the resting price": """
        buy 1 5@103
        sell 2 5@100        -> trade 2 1 5@103
        buy 9 5@103
        sell 8 5@100        -> trade 8 9 5@103
    """,
    "M2 a sweep ends at its limit": """
        sell a 5@100
        sell b 5@101
        sell c 5@102
        buy d 15@101        -> trade d a 5@100; trade d b 5@101
        book                -> bid 5@101; ask 5@102
    """,
    "M2 a sweep ends with its quantity": """
        sell a 5@100
        sell b 5@101
        buy d 5@102         -> trade d a 5@100
    """,
    "M3 cancels and partial fills keep the queue's order": """
        sell a 5@100
        sell b 5@100
        sell c 5@100
        sell d 5@100
        cancel b            -> cancelled b 5 requested
        buy e 2@100         -> trade e a 2@100
        buy f 9@100         -> trade f a 3@100; trade f c 5@100; trade f d 1@100
    """,
    "M4 depth follows the orders": """
        sell a 10@100
        sell b 4@101
        buy c 3@100         -> trade c a 3@100
        book                -> ask 7@100; ask 4@101
        cancel a            -> cancelled a 7 requested
        book                -> ask 4@101
        cancel b            -> cancelled b 4 requested
        book
    """,
    "M5 a finished order is gone": """
        sell a 5@100
        buy b 5@100         -> trade b a 5@100
        cancel a            -> cancel_rejected a unknown_order
        modify a 3          -> modify_rejected a unknown_order
        cancel b            -> cancel_rejected b unknown_order
        cancel z            -> cancel_rejected z unknown_order
        book
    """,
    "M6 a live id cannot be used again": """
        sell a 5@100
        sell a 7@101        -> rejected a id_in_use
        cancel a            -> cancelled a 5 requested
        sell a 7@101
    """,
    "M6 accounts do not share ids": """
        sell a 5@100 account=X
        sell a 7@101 account=Y
        cancel a account=Y  -> cancelled a 7 requested
        cancel a            -> cancel_rejected a unknown_order
        book                -> ask 5@100
    """,
    "M7 an IOC remainder never rests": """
        sell a 3@100
        buy b 5@100 tif=ioc -> trade b a 3@100; cancelled b 2 unfilled
        buy c 5@100 tif=ioc -> cancelled c 5 unfilled
        book
    """,
    "M6 an old order's expiry does not reach a new one with its id": """
        sell a 5@100 tif=gtd expires=10:00
        buy b 5@100         -> trade b a 5@100
        sell a 7@101
        at 11:00
        book                -> ask 7@101
    """,
    "M7 a market remainder never rests": """
        sell a 3@100
        buy b 5 type=market -> trade b a 3@100; cancelled b 2 unfilled
        buy c 5 type=market -> cancelled c 5 unfilled
        book
    """,
    "M8 FOK counts levels and reserves": """
        sell a 5@100
        sell b 5@101 display_qty=4
        buy c 11@101 tif=fok -> cancelled c 11 unfilled
        buy c 10@101 tif=fok -> trade c a 5@100; trade c b 4@101; refilled b 1; trade c b 1@101
    """,
    "M8 FOK does not count its own orders, and cancels none": """
        sell a 5@100 account=X
        sell b 5@101
        buy c 10@101 tif=fok stp=cancel_taker -> cancelled c 10 unfilled
        buy c 10@101 tif=fok stp=cancel_maker -> cancelled c 10 unfilled
        book                -> ask 5@100; ask 5@101
    """,
    "M8 FOK does not count a reserve that would refill behind its own order": """
        sell a 9@100 display_qty=2 account=X
        sell b 1@100
        buy c 3@100 tif=fok stp=cancel_taker -> cancelled c 3 unfilled
        buy c 3@100 tif=fok stp=cancel_maker -> trade c a 2@100; refilled a 2
                                             -> cancelled b 1 self_trade; trade c a 1@100
    """,
    "M8 FOK does not count an AON that it reaches too small, or what is outside the bands": """
        set band_percent=5 reference_price=100 -> band sell 95; band buy 105
        sell a 1@100
        sell b 10@101 tif=aon
        sell c 9@106
        buy d 10@110 tif=fok -> cancelled d 10 unfilled
        buy d 11@110 tif=fok -> trade d a 1@100; trade d b 10@101
    """,
    "M9 orders that gather to fill an AON each keep their price": """
        sell a 10@100 tif=aon
        buy b 6@105
        buy c 4@100         -> trade a b 6@105; trade a c 4@100
    """,
    "M10 an iceberg's parts add up": """
        sell a 7@100
        buy b 50@100 display_qty=10 -> trade b a 7@100
        book                -> bid 10@100
        buy c 5@100
        sell d 12@100       -> trade d b 10@100; refilled b 10; trade d c 2@100
        cancel b            -> cancelled b 33 requested
    """,
    "M11 a cascade ends inside its command": """
        sell a 1@100
        sell b 1@101
        sell c 1@102
        buy t 1 type=stop stop_price=101
        buy s 1 type=stop stop_price=100
        buy x 1@100         -> trade x a 1@100; triggered s; trade s b 1@101
                            -> triggered t; trade t c 1@102
    """,
    "M12 a waiting stop can be reached": """
        buy s 1 type=stop stop_price=105
        buy t 1 type=stop stop_price=105 account=X
        buy u 1 type=stop stop_price=105 tif=gtd expires=10:00
        cancel s            -> cancelled s 1 requested
        mass_cancel account=X -> cancelled t 1 requested; mass_cancelled
        at 10:00            -> cancelled u 1 expired
        sell a 9@105
        buy b 1@105         -> trade b a 1@105
    """,
    "M13 a post-only order cannot be repriced to take": """
        sell a 5@101
        buy b 5@100 post_only=true
        modify b @101       -> modify_rejected b would_take
        book                -> bid 5@100; ask 5@101
    """,
    "M14 a refused modify leaves the order in its place": """
        buy a 5@100
        buy b 5@100
        modify a @100.5     -> modify_rejected a price_off_tick
        modify a 0          -> modify_rejected a qty_not_positive
        sell c 5@100        -> trade c a 5@100
    """,
    "M15 a repriced order trades": """
        buy a 10@100
        sell x 4@100        -> trade x a 4@100
        sell b 20@102
        modify a @102       -> modified a 6@102; trade a b 6@102
        book                -> ask 14@102
    """,
    "M15 only less quantity keeps the place": """
        sell a 5@100
        sell b 5@100
        sell c 5@100
        sell d 5@100
        modify a 6          -> modified a 6@100
        modify b @101       -> modified b 5@101
        modify b @100       -> modified b 5@100
        modify c 1          -> modified c 1@100
        buy x 13@100        -> trade x c 1@100; trade x d 5@100; trade x a 6@100; trade x b 1@100
    """,
    "M15 a total quantity counts what has filled": """
        buy a 10@100
        sell x 4@100        -> trade x a 4@100
        sell b 20@102
        modify a @102 total_qty=10 -> modified a 6@102; trade a b 6@102
    """,
    "M16 an own order that is never reached is no obstacle": """
        set account=Y stp=cancel_taker
        sell a 4@100 account=X
        sell b 6@100 account=Y
        buy c 4@100 account=Y -> trade c a 4@100
    """,
    "M16 an own order that is reached ends the taker": """
        set account=Y stp=cancel_taker
        sell a 4@100 account=X
        sell b 6@100 account=Y
        buy c 7@100 account=Y -> trade c a 4@100; cancelled c 3 self_trade
        book                -> ask 6@100
    """,
    "M17 a notional beyond 64 bits is not taken for a small one": """
        set account=X max_order_notional=1000
        buy a 4294967296@4294967296 account=X -> rejected a order_notional_limit
    """,
    "M17 pro-rata shares of huge orders are exact": """
        set allocation=pro_rata
        sell a 1e18@100
        sell b 5e17@100
        buy c 1e18@100      -> trade c a 666666666666666667@100; trade c b 333333333333333333@100
    """,
    "M17 a field out of range changes nothing": """
        sell a 0@100        -> rejected a qty_not_positive
        sell a -1@100       -> rejected a qty_not_positive
        sell a 0.5@100      -> rejected a qty_off_lot
        sell a 1e30@100     -> rejected a qty_too_large
        sell a 1@0          -> rejected a price_out_of_range
        sell a 1@1e30       -> rejected a price_out_of_range
        book
    """,
    "M17 a total is exact or refused": "".join(f"sell {n} 1e18@100\n" for n in range(9))
    + """\
        sell z 1e18@100     -> rejected z total_overflow
        sell z 1@101
        modify z 1e18       -> modify_rejected z total_overflow
        book                -> ask 9000000000000000000@100; ask 1@101
    """,
}


@pytest.mark.parametrize("book", BOOKS)
@pytest.mark.parametrize("name", TABLES)
def test_table(name, book):
    check(TABLES[name], book)


def test_a_wrong_table_fails():
    with pytest.raises(AssertionError):
        check("sell a 5@100\nbuy b 5@103 -> trade b a 5@103")


@pytest.mark.parametrize("book", BOOKS)
def test_m18_a_deep_sweep_fills_every_order_in_turn(book):
    engine = Engine({"ACME": 1}, book=book)
    rows = np.zeros(20_001, COMMAND_DTYPE)
    rows["id"], rows["side"], rows["price"], rows["qty"] = np.arange(20_001), Side.SELL, 100, 1
    rows["side"][-1], rows["qty"][-1] = Side.BUY, 20_000
    events = engine.process(rows)
    assert events["maker_id"][events["kind"] == EventKind.TRADE].tolist() == list(range(20_000))
    assert engine.depth() == ([], [])


@pytest.mark.parametrize("book", BOOKS)
def test_m18_an_iceberg_gives_every_slice(book):
    engine = Engine({"ACME": 1}, book=book)
    engine.submit("a", "sell", 100, 20_000, display_qty=1)
    events = engine.process(batch(id=1, side=Side.BUY, price=100, qty=20_000))
    assert np.count_nonzero(events["kind"] == EventKind.TRADE) == 20_000


@pytest.mark.parametrize("book", BOOKS)
def test_m18_a_long_chain_of_stops_runs_in_one_command(book):
    matcher, steps = small_venue(book), np.arange(1, 20_001)
    matcher.apply(batch(id=steps, side=Side.SELL, price=steps, qty=1), 0)
    stops = batch(account=1, id=steps, side=Side.BUY, price=ABSENT, stop_price=steps, qty=1)
    stops["type"] = OrderType.STOP
    matcher.apply(stops, 0)
    events = matcher.apply(batch(side=Side.BUY, price=1, qty=1), 0)
    assert events["price"][events["kind"] == EventKind.TRADE].tolist() == steps.tolist()
    assert matcher.resting_orders == 0


@pytest.mark.parametrize("book", BOOKS)
def test_m18_one_command_can_rest_and_refill_any_number_of_orders(book):
    matcher, steps = small_venue(book), np.arange(1, 20_001)
    stops = batch(id=steps, side=Side.SELL, price=10 + 999 * steps, stop_price=5, qty=2)
    stops["type"], stops["display_qty"] = OrderType.STOP_LIMIT, 1
    matcher.apply(stops, 0)
    matcher.apply(batch(account=1, id=[1, 2], side=[1, 2], price=5, qty=1), 0)
    matcher.check_invariants()
    events = matcher.apply(batch(side=Side.BUY, price=10**9, qty=40_000), 0)
    assert np.count_nonzero(events["kind"] == EventKind.REFILLED) == 20_000
    assert matcher.resting_orders == 0
