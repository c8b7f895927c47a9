"""Rules that meet: limits and prices, AON orders and settings, halts and clocks."""

import pytest

from tests.engine.script import check
from twinbook.engine.matcher import BOOKS

TRADED = """
    sell p 1@100 account=X
    buy q 1@100 account=Y   -> trade q p 1@100"""
SCHEDULED = """
    schedule open=09:00 close=16:00 -> closed schedule
    at 15:30                -> continuous schedule"""

TABLES = {
    "a reached stop is valued and collared as what it becomes": f"""{TRADED}
        set account=trader max_order_notional=1000 collar_percent=5
        sell a 1000@100 account=X
        buy s 1000 type=stop stop_price=1 -> rejected s order_notional_limit
        buy s 1@200 type=stop_limit stop_price=200
        sell t 1@50 type=stop_limit stop_price=50
        modify s stop_price=100 -> modify_rejected s price_collar
        set reference_price=100
        buy u 1000 type=stop stop_price=1
    """,
    "a marketable order is valued at the price that it would get": """
        set account=trader max_order_notional=1000
        buy a 1000@100 account=X
        sell s 1000@1       -> rejected s order_notional_limit
        sell s 10@1         -> trade s a 10@100
    """,
    "an AON order counts towards the value of one that can take it": """
        set account=trader max_order_notional=1000
        sell a 1000@100 tif=aon account=X
        buy m 1000 type=market -> rejected m order_notional_limit
        buy m 999 type=market  -> cancelled m 999 unfilled
    """,
    "a change of self-trade prevention frees an AON order": """
        set account=trader stp=cancel_taker
        sell a 5@100 tif=aon
        buy b 2@100
        buy c 3@100 account=X
        set account=trader stp=none -> trade a b 2@100; trade a c 3@100
    """,
    "a cancel frees an AON order": """
        sell a 10@100 tif=aon
        buy b 3@101
        buy c 8@100 tif=aon
        buy d 2@100 tif=aon
        cancel b            -> cancelled b 3 requested; trade a c 8@100; trade a d 2@100
    """,
    "an order that shrinks frees an AON order": """
        sell a 10@100 tif=aon
        buy b 3@101
        buy c 8@100 tif=aon
        modify b 2          -> modified b 2@101; trade a b 2@101; trade a c 8@100
    """,
    "an AON order that shrinks can be taken by another": """
        sell a 10@100 tif=aon
        buy b 2@100
        buy c 50@100 tif=aon
        modify c 8          -> modified c 8@100; trade a b 2@100; trade a c 8@100
    """,
    "AON orders of one size differ by their self-trade prevention": """
        sell a 5@100 tif=aon stp=cancel_taker
        sell b 5@100 tif=aon
        buy c 2@100
        buy d 3@100         -> trade b c 2@100; trade b d 3@100
    """,
    "waiting stops count towards the hidden slices": """
        set max_hidden_slices=4
        buy s 5@100 type=stop_limit stop_price=100 display_qty=1
        sell a 2@200 display_qty=1 -> rejected a too_many_slices
        set max_hidden_slices=1
        modify s 4          -> modified s 4@100
        cancel s            -> cancelled s 4 requested
        sell a 2@200 display_qty=1
    """,
    "a DAY order ends at midnight once its schedule is removed": f"""{SCHEDULED}
        buy a 1@99 tif=day
        schedule
        at 23:59
        at 24:00            -> cancelled a 1 expired
    """,
    "a DAY order ends when the clock is moved past the close of a halted day": f"""{SCHEDULED}
        buy a 1@99 tif=day
        phase halted        -> halted operator
        set utc_offset=+01:00 -> cancelled a 1 expired
    """,
    "a DAY order ends when the clock is moved into the next session": """
        schedule open=00:30 close=00:30
        buy a 1@99 tif=day
        set utc_offset=+01:00 -> cancelled a 1 expired
    """,
    "an offset replaces an operator's phase only with a new scheduled one": f"""{SCHEDULED}
        phase auction       -> auction operator; imbalance 0
        set utc_offset=+00:00
        set utc_offset=-01:00
        set utc_offset=+01:00 -> closed schedule
    """,
    "an operator's auction outlasts a breaker": """
        phase auction       -> auction operator; imbalance 0
        buy a 1@100
        sell b 1@100
        set index_reference=100
        set index_value=93  -> halted breaker
        at 00:15            -> auction time_elapsed; imbalance 1@100
        at 01:00            -> imbalance 1@100
    """,
    "an open-ended halt outlasts a timed one of the venue": """
        phase halted symbol=ACME -> halted operator
        phase halted duration_ms=1000
        at 01:00
    """,
    "a halt that ends under a breaker runs on": f"""{SCHEDULED}
        set index_reference=100
        set index_value=70  -> halted breaker
        phase halted symbol=ACME duration_ms=1770000
        at 15:59:30
        buy a 1@100         -> rejected a market_halted
        at 16:00            -> closed schedule
    """,
    "a post-only order makes an auction's trade": """
        phase auction       -> auction operator; imbalance 0
        sell a 1@101
        buy b 1@100 post_only=true
        modify a @100       -> modified a 1@100
        phase continuous    -> trade a b 1@100; continuous operator
    """,
    "a modify cannot give a term that does not apply": """
        buy a 1@99 tif=day
        modify a stop_price=105 -> modify_rejected a conflicting_terms
        modify a tif=ioc        -> modify_rejected a conflicting_terms
        modify a type=market    -> modify_rejected a conflicting_terms
        modify a post_only=true -> modify_rejected a conflicting_terms
        modify a stp=cancel_both -> modify_rejected a conflicting_terms
        modify a 2 tif=day stop_price=0 -> modified a 2@99
    """,
}


@pytest.mark.parametrize("book", BOOKS)
@pytest.mark.parametrize("name", TABLES)
def test_table(name, book):
    check(TABLES[name], book)


def test_a_failed_search_is_repeated_only_after_a_change_within_reach():
    engine = check("sell a 10@100 tif=aon\nbuy b 3@101\nbuy c 8@100 tif=aon")
    batch = engine._matcher.state.row("batch")
    searches = int(batch["searches"])
    check(
        "buy d 1@50\nsell e 1@200\nsell f 9@300 tif=aon\ncancel d -> cancelled d 1 requested",
        engine=engine,
    )
    assert batch["searches"] == searches
    check("buy g 1@101", engine=engine)
    assert batch["searches"] > searches
