"""Kinds of fault seen in public matching engines, as tables that a trader could check."""

import numpy as np
import pytest

from tests.engine.script import check
from twinbook import COMMAND_DTYPE, Engine, EventKind, Side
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
    batch = np.zeros(20_001, COMMAND_DTYPE)
    batch["id"], batch["side"], batch["price"], batch["qty"] = np.arange(20_001), Side.SELL, 100, 1
    batch["side"][-1], batch["qty"][-1] = Side.BUY, 20_000
    events = engine.process(batch)
    assert events["maker_id"][events["kind"] == EventKind.TRADE].tolist() == list(range(20_000))
    assert engine.depth() == ([], [])
