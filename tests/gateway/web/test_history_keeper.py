"""The history and positions, through crashes, against those worked out from decoded events."""

import random
from fractions import Fraction

import pytest

from tests.engine.flow import Flow
from tests.engine.funded_flow import FundedFlow
from tests.engine.spread_flow import SpreadFlow
from tests.gateway.pieces import pieces
from tests.gateway.web.replayed import Replayed, summary_of
from twinbook.engine.matcher import Matcher
from twinbook.engine.model import commands
from twinbook.engine.model.catalog import Instrument
from twinbook.engine.model.events import decode_events
from twinbook.engine.records import FIRST_RULES, RULES_VERSION, UNKNOWN, Action, Parameter
from twinbook.gateway.web import spans as spans_module
from twinbook.gateway.web.history import keeper as keeper_module
from twinbook.gateway.web.history import recorder as recorder_module
from twinbook.gateway.web.history import store as store_module
from twinbook.gateway.web.history.keeper import HistoryKeeper
from twinbook.gateway.web.history.positions import positions_in
from twinbook.gateway.web.history.records import LAST, Fill, OrderRecord, Place, place_of
from twinbook.gateway.web.history.search import Search
from twinbook.gateway.web.history.store import HistoryStore
from twinbook.gateway.web.history.views import ended_order_view, fill_view
from twinbook.gateway.web.live_orders import orders_in
from twinbook.gateway.web.spans import Splitter, joined_runs

DAY_S = 86_400


@pytest.fixture(autouse=True)
def small_sizes(monkeypatch):
    for module, sizes in {
        spans_module: {"SPAN_EVENTS": 5, "LONG_EVENTS": 6, "PART_EVENTS": 3},
        keeper_module: {"MAX_UNWRITTEN": 20, "READS_AT_ONCE": 2, "MIN_REWRITE_WEIGHT": 80},
        store_module: {"BLOCK_ENTRIES": 3, "BLOCKS_AT_ONCE": 3},
        recorder_module: {"MIN_ROWS": 1},
    }.items():
        for name, size in sizes.items():
            monkeypatch.setattr(module, name, size)


def keeper_of(store, keep_s=10**9, max_bytes=2**40):
    keeper = HistoryKeeper(store, keep_s, max_bytes)
    keeper.load()
    return keeper


def feed(keeper, events, size=1000):
    splitter = Splitter(keeper.seq)
    for piece in pieces(events, size):
        for span in joined_runs(splitter.split(*piece)):
            keeper.apply(span.events, span.through, span.is_unfinished)


def every(keeper, kind, account, limit=4, is_newest_first=False, **terms):
    """Return all that a search finds, a page at a time, oldest first."""
    found, place = [], Place(LAST if is_newest_first else 0)
    while True:
        search = Search(kind, account, place, limit, is_newest_first, **terms)
        while not search.is_done:
            keeper.advance(search)
        found += search.found
        if len(search.found) < limit:
            return found[::-1] if is_newest_first else found
        place = place_of(found[-1])


@pytest.mark.parametrize("kind", [Flow, SpreadFlow, FundedFlow])
@pytest.mark.parametrize("seed", range(4))
def test_it_equals_a_replay_however_it_crashes(kind, seed, tmp_path):
    flow, matcher, replayed, batches, chance = (
        kind(seed),
        Matcher(),
        Replayed(),
        [],
        random.Random(seed),
    )
    for _ in range(8):
        store = HistoryStore(tmp_path / "history.sqlite", b"venue")
        keeper = keeper_of(store)
        for events in batches:
            if events["seq"][0] > keeper.seq:
                feed(keeper, events)
        for step in range(15):
            events = matcher.apply(flow.batch(8) if batches else flow.opening(), flow.time).copy()
            flow.observe(events, matcher.catalog)
            batches.append(events)
            replayed.take(decode_events(events, matcher.catalog))
            feed(keeper, events, 1 + step)
            if chance.random() < 0.3:
                keeper.save(b"hash")
        check(keeper, matcher, replayed, chance)
        store.close()
    assert sum(map(len, replayed.orders.values())) > 20


def check(keeper, matcher, replayed, chance):
    catalog, held = matcher.catalog, positions_in(matcher.image().tables["holdings"])
    for number, account in enumerate(catalog.accounts):
        terms = {"limit": chance.choice([1, 7, 1000]), "is_newest_first": chance.random() < 0.5}
        orders = every(keeper, OrderRecord, number, **terms)
        views = [ended_order_view(each, catalog, None) for each in orders]
        assert [*map(summary_of, views)] == replayed.orders[account]
        for view in filter(lambda view: view["average_price"], views):
            exact = replayed.averages[view["order"]]
            assert abs(Fraction(view["average_price"]) - exact) <= Fraction(1, 2 * 10**8)
        fills = every(keeper, Fill, number, **terms)
        assert [fill_view(each, catalog, None, keeper.busts) for each in fills] == replayed.fills[
            account
        ]
        if fills:
            id = chance.choice(replayed.fills[account])["id"]
            times = sorted(int(chance.choice(fills)["time"]) for _ in range(2))
            found = every(keeper, Fill, number, id=id, times=tuple(times), **terms)
            assert [fill_view(each, catalog, None, keeper.busts) for each in found] == [
                each
                for each in replayed.fills[account]
                if each["id"] == id and times[0] <= int(each["time"]) <= times[1]
            ]
        positions = keeper.positions.of(number)
        assert {
            instrument: lots
            for instrument, lots in positions.items()
            if not catalog.instruments[instrument].legs
        } == {each: lots for owner, each, lots in held if owner == number}


class Venue:
    """A matcher whose events a keeper takes."""

    def __init__(self, tmp_path, rules=RULES_VERSION, **limits):
        self.matcher = Matcher()
        self.keeper = keeper_of(HistoryStore(tmp_path / "history.sqlite", b"venue"), **limits)
        self.apply(commands.begin_epoch(1, rules))
        self.apply(commands.list_instrument(0, Instrument.of("A", 1)))
        self.apply(commands.open_account(0, "x"))

    def apply(self, command, day=1, is_seen=True):
        events = self.matcher.apply(command, day * DAY_S * 10**9).copy()
        if is_seen:
            feed(self.keeper, events)

    def order(self, id, side="buy", qty=1, day=1, is_seen=True, **terms):
        catalog = self.matcher.catalog
        order = commands.order_command(
            catalog, Action.NEW, id, side=side, price=5, qty=qty, **terms
        )
        self.apply(order, day, is_seen)

    def ended(self):
        found = every(self.keeper, OrderRecord, 0)
        return {
            v["id"]: v for v in (ended_order_view(e, self.matcher.catalog, None) for e in found)
        }

    def state(self):
        matcher = self.matcher
        return matcher.seq, matcher.time, orders_in(matcher), []


def test_a_position_that_was_set_under_the_first_rules_makes_its_instrument_uncertain(tmp_path):
    venue = Venue(tmp_path, rules=FIRST_RULES)
    venue.apply(commands.set_parameter(Parameter.POSITION, 5, instrument=0, account=0))
    venue.keeper.save(b"hash")
    venue.keeper.load()
    assert list(venue.keeper.positions.of(UNKNOWN)) == [0]


def test_old_entries_expire_and_it_says_since_when_it_is_complete(tmp_path):
    venue = Venue(tmp_path, keep_s=2.5 * DAY_S)
    for day in range(1, 11):
        venue.order(day, tif="ioc", day=day)
        venue.keeper.save(b"hash")
    assert list(venue.ended()) == ["8", "9", "10"]
    assert venue.keeper.load().since == 7 * DAY_S * 10**9 + 1


def test_the_oldest_entries_go_when_the_file_is_too_large(tmp_path):
    venue = Venue(tmp_path, max_bytes=60_000)
    for number in range(1, 400):
        venue.order(number, tif="ioc", day=number)
        venue.keeper.save(b"hash")
    kept = [*map(int, venue.ended())]
    assert 1 < kept[0] < 399 and kept == list(range(kept[0], 400))
    assert venue.keeper.since == (kept[0] - 1) * DAY_S * 10**9 + 1


def test_after_a_gap_it_keeps_what_it_had_and_guesses_nothing(tmp_path):
    venue = Venue(tmp_path)
    venue.order("before", tif="ioc")
    venue.order("across", qty=3, is_seen=False)
    venue.order("unseen", "sell", day=2, is_seen=False)
    venue.keeper.restart(*venue.state())
    venue.order("after", "sell", qty=2, day=3)
    ended = venue.ended()
    assert ended.keys() == {"before", "across", "after"}
    across = ended["across"]
    assert (across["filled"], across["average_price"], across["created"]) == ("3", None, None)
    assert venue.keeper.since == 2 * DAY_S * 10**9 + 1


def test_going_back_to_an_earlier_state_drops_only_what_came_after_it(tmp_path):
    venue = Venue(tmp_path)
    venue.order("kept", tif="ioc")
    state = venue.state()
    venue.order("lost", tif="ioc")
    venue.keeper.save(b"hash")
    venue.keeper.restart(*state)
    assert (list(venue.ended()), venue.keeper.since) == (["kept"], 0)
