"""The order terms of version 2 of the rules: their conflicts, their extremes, and version 1."""

import random
from decimal import Decimal

import pytest

from tests.engine.script import check
from tests.engine.venues import batch, small_venue
from twinbook import Engine
from twinbook.engine.errors import InputError
from twinbook.engine.matcher import BOOKS, Matcher
from twinbook.engine.model import commands, life_cycle
from twinbook.engine.model.batches import join_commands
from twinbook.engine.model.catalog import Catalog, Instrument
from twinbook.engine.model.shared_field import read_shared_field
from twinbook.engine.records import ABSENT, FIRST_RULES, Action, EventKind, OrderType, Side

NEWER_ORDERS = [
    {"price": 1, "qty": 1, "tif": "at_open"},
    {"qty": 1, "type": "market", "tif": "at_close"},
    {"qty": 1, "type": "trailing_stop", "trail": 1},
    {"price": 1, "qty": 2, "min_qty": 1},
    {"type": "market", "quote_qty": 10**18},
    {"price": 1, "qty": 1, "stp": "decrement"},
]
NEWER_SETTINGS = [
    ({}, {"time_zone": "UTC"}),
    ({}, {"schedule": {"open": "09:00", "close": "10:00"}}),
    ({"symbol": "X"}, {"holidays": []}),
    ({"symbol": "X"}, {"min_order_qty": 1}),
    ({"account": "a"}, {"stp": "decrement"}),
    ({"account": "a"}, {"max_combinations": 1}),
]
BUILDERS = [
    *(
        lambda c, t=t: commands.order_command(c, Action.NEW, 1, side="buy", **t)
        for t in NEWER_ORDERS
    ),
    *(lambda c, each=each: commands.configure(c, each[1], **each[0]) for each in NEWER_SETTINGS),
    lambda catalog: life_cycle.delist(catalog, "X"),
    lambda catalog: life_cycle.cancel_all(catalog, "X"),
    lambda catalog: life_cycle.close_account(catalog, "a"),
]


@pytest.mark.parametrize("build", BUILDERS)
def test_version_1_refuses_what_is_newer_until_the_upgrade(build):
    matcher, listing = Matcher(), Instrument.of("X", 1)
    opening = [commands.begin_epoch(1, FIRST_RULES), commands.list_instrument(0, listing)]
    opening += [commands.open_account(0, "a"), batch(id=9, side=Side.SELL, price=1, qty=1)]
    matcher.apply(join_commands(opening), 0)
    with pytest.raises(InputError, match=r"needs version 2 .* `twinbook admin upgrade`"):
        build(matcher.catalog)
    command = build(Catalog([listing], ["a"]))
    assert matcher.apply(command, 0)["kind"].tolist() in ([EventKind.REJECTED], [EventKind.REFUSED])

    matcher.apply(join_commands([commands.begin_epoch(1), commands.begin_epoch(2, FIRST_RULES)]), 0)
    kinds = matcher.apply(build(matcher.catalog), 0)["kind"].tolist()
    assert not {EventKind.REJECTED, EventKind.REFUSED} & set(kinds)


@pytest.mark.parametrize(
    "order",
    [
        "1@100 trail=1",
        "1 type=stop stop_price=5 trail=1",
        "1@100 type=trailing_stop trail=1",
        "1 type=trailing_stop trail=1 stop_price=5",
        "1 type=trailing_stop trail=1 min_qty=1",
        "1 type=trailing_stop trail=1 tif=at_close",
        "1@100 min_qty=2",
        "1@100 min_qty=1 tif=fok",
        "1@100 min_qty=1 post_only=true",
        "1@100 min_qty=1 type=stop_limit stop_price=5",
        "1@100 min_qty=1 tif=at_close",
        "1 type=market quote_qty=5",
        "@100 quote_qty=5",
        "type=market quote_qty=5 tif=fok",
        "type=market quote_qty=5 min_qty=1",
        "type=stop stop_price=5 quote_qty=5",
        "2@100 tif=at_open display_qty=1",
        "2@100 tif=at_close post_only=true",
    ],
)
def test_terms_that_conflict(order):
    check(f"buy a {order} -> rejected a conflicting_terms")


def test_terms_out_of_range_and_modifies_of_another_kind():
    check("""
        buy a 1 type=trailing_stop trail=0    -> rejected a price_out_of_range
        buy a 1 type=trailing_stop trail=0.5  -> rejected a price_off_tick
        buy a 2@9 min_qty=0                   -> rejected a qty_not_positive
        buy a 2@9 min_qty=0.5                 -> rejected a qty_off_lot
        buy a type=market quote_qty=-1        -> rejected a qty_not_positive
        buy a type=market quote_qty=1e999999  -> rejected a qty_too_large
        buy a 1 type=trailing_stop trail=2
        modify a stop_price=5                 -> modify_rejected a conflicting_terms
        modify a type=trailing_stop stop_price=5 -> modify_rejected a conflicting_terms
        modify a trail=3                      -> modified a 1
        buy b 1 type=stop stop_price=5
        modify b trail=3                      -> modify_rejected b conflicting_terms
    """)


def test_a_trailing_stop_that_the_closing_auction_reaches_goes_by_the_next_open():
    check("""
        sell a 1@100
        buy b 1@100             -> trade b a 1@100
        sell t 1 type=trailing_stop trail=5
        sell u 1 type=trailing_stop trail=2
        buy c 1@95 tif=at_close
        sell d 1@95
        phase closed            -> auction operator; imbalance 1@95; trade d c 1@95; closed operator
        phase auction           -> auction operator; imbalance 0
        buy e 2@97
        sell f 1@97
        phase continuous        -> trade f e 1@97; continuous operator; triggered u; trade u e 1@97
        modify t trail=6        -> modified t 1
    """)


def test_notional_limits_hold_for_orders_that_wait_without_a_price():
    check("""
        set account=trader max_open_notional=1000
        set account=X max_order_notional=1000
        buy a 900 type=market tif=at_open         -> rejected a open_notional_limit
        buy a 900 type=trailing_stop trail=1 account=X -> rejected a order_notional_limit
        set reference_price=1
        buy a 1 type=market tif=at_close
        set reference_price=100
        modify a 900                              -> modify_rejected a open_notional_limit
    """)


def test_a_trailing_stop_starts_from_the_reference_price():
    check("""
        sell s 1 type=trailing_stop trail=3
        set reference_price=100
        sell t 1 type=trailing_stop trail=3
        buy a 3@90
        sell b 1@90     -> trade b a 1@90; triggered s; trade s a 1@90; triggered t; trade t a 1@90
    """)


def test_an_order_that_the_rules_have_changed_can_still_be_modified():
    check("""
        set min_order_qty=5 reference_price=100
        set account=X collar_percent=5
        buy m 5 type=market tif=at_close account=X
        modify m 6 type=market account=X -> modified m 6@105
        sell a 9@100
        buy b 6@100 stp=decrement -> modified a 3@100 self_trade; cancelled b 6 self_trade
        modify a @101             -> modified a 3@101
        modify a 2                -> modify_rejected a qty_too_small
    """)


def test_an_auction_of_market_orders_takes_the_reference_and_never_an_invalid_price():
    check("""
        buy a 1 type=market tif=at_close
        sell b 1 type=market tif=at_close
        phase closed            -> closed operator; cancelled a 1 expired; cancelled b 1 expired
        set reference_price=50
        phase auction           -> auction operator; imbalance 0
        buy a 1 type=market tif=at_open
        sell b 2 type=market tif=at_open
        at 00:00:01             -> imbalance 1@50 sell 1
        sell c 3@1
        at 00:00:02             -> imbalance 1@1 sell 4
    """)


def test_an_amount_of_money_is_exact_beyond_64_bits():
    engine = Engine()
    engine.add_instrument("X", "0.00000001", "0.00000001")
    engine.submit(1, "sell", "70000.12345678", 100)
    amount = Decimal("70000.12345678") * Decimal("50.00000003")
    for given, lots in ((amount, "50.00000003"), (amount - Decimal("1e-16"), "49.99999997")):
        assert engine.submit(2, "buy", None, None, type="market", quote_qty=given)[
            1
        ].qty == Decimal(lots)
    catalog = engine._matcher.catalog
    terms = {"side": "buy", "type": "market", "quote_qty": amount}
    (command,) = commands.order_command(catalog, Action.NEW, 1, **terms)
    assert read_shared_field(command, catalog.instruments[0]) == ("quote_qty", amount)


@pytest.mark.parametrize("book", BOOKS)
def test_thousands_of_trailing_stops_each_trigger_at_the_first_trade_that_reaches_them(book):
    rng, matcher, price, stops, count = random.Random(1), small_venue(book), 10_000, {}, 0
    for step in range(600):
        price += rng.randint(-6, 6)
        events = matcher.apply(batch(account=1, side=[1, 2], id=[1, 2], price=price, qty=1), 0)
        for stop in stops.values():
            stop["best"] = (min if stop["side"] == Side.BUY else max)(stop["best"], price)
        reached = {id for id, stop in stops.items() if abs(price - stop["best"]) >= stop["trail"]}
        assert set(events["id"][events["kind"] == EventKind.TRIGGERED].tolist()) == reached
        count += len(reached)
        stops = {id: stop for id, stop in stops.items() if id not in reached}
        for id in rng.sample(list(stops), min(3, len(stops))):
            matcher.apply(batch(action=Action.CANCEL, id=id), 0)
            del stops[id]
        for id in range(20 * step, 20 * step + 20):
            stop = stops[id] = {
                "side": rng.randint(1, 2),
                "trail": rng.randint(1, 200),
                "best": price,
            }
            terms = {"type": OrderType.TRAILING_STOP, "stop_price": stop["trail"], "price": ABSENT}
            matcher.apply(batch(id=id, side=stop["side"], qty=1, **terms), 0)
        if step % 100 == 0:
            matcher = Matcher(book, matcher.image())
            matcher.check_invariants()
    assert min(count, len(stops)) > 1000
