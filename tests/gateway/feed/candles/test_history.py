"""Candles, the ticker and their channels with no sockets, against an independent reference."""

import json
from collections import Counter, defaultdict
from fractions import Fraction

import pytest

from tests.engine.flow import Flow
from tests.engine.funded_flow import FundedFlow
from tests.engine.spread_flow import SpreadFlow
from tests.gateway.feed.candles import reference
from tests.gateway.feed.test_books import applied, bust_of_any, opened
from tests.journal.journals import flip
from twinbook import Engine
from twinbook.engine.errors import InputError
from twinbook.engine.model import commands, life_cycle
from twinbook.engine.model.events import decode_events
from twinbook.engine.model.times import DAY, MINUTE
from twinbook.engine.records import FIRST_RULES, Action, Event, EventKind
from twinbook.engine.structs import join_rows
from twinbook.gateway.client.place import Place
from twinbook.gateway.feed.candles import history
from twinbook.gateway.feed.candles.candle import INTERVALS
from twinbook.gateway.feed.candles.history import CandleHistory
from twinbook.gateway.feed.candles.store import END_OF_TIME, CandleStore
from twinbook.gateway.feed.candles.views import candle_view, ticker_view
from twinbook.gateway.feed.pipeline import Checkpoint, Pipeline
from twinbook.gateway.feed.routes import CandleQuery, candle_list
from twinbook.gateway.feed.websocket.hub import Hub
from twinbook.gateway.feed.websocket.subscriptions import Subscriber, Topic
from twinbook.gateway.http.requests import read

VENUE = bytes(16)
MONDAY = 1_799_625_600 * 10**9


class Feed:
    """A feed with candles, whose clock is the venue's, and one subscriber."""

    def __init__(self, matcher, path):
        self.matcher, self.path, self.seen, self.store = matcher, path, [], None
        self.restart()

    def restart(self):
        """Lose what was not committed, and go through every event again."""
        if self.store:
            self.store.close()
        self.store = CandleStore(self.path, VENUE)
        self.history = CandleHistory(self.store, lambda: self.matcher.time)
        self.pipeline, self.hub = Pipeline(self.matcher.catalog, Checkpoint(), 0), Hub()
        self.pipeline.recorder = self.history.take
        self.hub.open(self.pipeline, 0)
        self.hub.open_candles(self.history)
        self.subscriber, self.streamed = Subscriber(self.hub), defaultdict(dict)
        list(self.pipeline.apply(join_rows(self.seen, Event)))

    def follow(self, events):
        self.seen.append(events)
        for update in self.pipeline.apply(events):
            self.hub.publish(update)
        for number in self.matcher.catalog.listed():
            self.hub.publish_ticker(number)
        self.read(iter(self.subscriber.take, None))

    def save(self):
        self.pipeline.apply_deferred()
        self.history.save(Place(self.pipeline.seq))

    def subscribe(self, symbol):
        for topic in (Topic("ticker", symbol), Topic("candles", symbol, "5m")):
            self.read(self.subscriber.subscribe(topic))

    def read(self, texts):
        for message in map(json.loads, texts):
            topic = message["channel"], message["symbol"]
            if message["type"] == "delisted":
                del self.streamed[topic]
            elif message["channel"] == "ticker":
                self.streamed[topic] = reference.parsed(message)
            else:
                self.streamed[topic] |= dict(map(reference.parsed, message["candles"]))

    def candles(self, symbol, interval):
        book = self.hub.book(symbol)
        page = self.history.page(book.number, INTERVALS[interval], 0, END_OF_TIME, 10**6)
        return dict(reference.parsed(candle_view(book, *each)) for each in page.items())

    def check(self):
        catalog, now = self.matcher.catalog, self.matcher.time
        trades = reference.standing_trades(decode_events(join_rows(self.seen, Event), catalog))
        for symbol in (each.symbol for each in catalog.listed().values()):
            for interval in INTERVALS:
                assert self.candles(symbol, interval) == reference.candles(trades[symbol], interval)
            day = reference.ticker(trades[symbol], now)
            assert reference.parsed(ticker_view(self.hub.book(symbol), self.history)) == day
            if ("ticker", symbol) in self.streamed:
                streamed = self.streamed["candles", symbol].items()
                assert self.streamed["ticker", symbol] == day
                assert {start: each for start, each in streamed if each["trades"]} == (
                    reference.candles(trades[symbol], "5m")
                )

    def trade(self, time, price, qty=1):
        """Make one trade at a time, and return its records."""
        for side in ("buy", "sell"):
            terms = {"side": side, "price": price, "qty": qty, "account": "trader"}
            order = commands.order_command(self.matcher.catalog, Action.NEW, side, **terms)
            self.follow(events := self.matcher.apply(order, time).copy())
        return events[events["kind"] == EventKind.TRADE]

    def bust(self, time, trade):
        self.follow(self.matcher.apply(life_cycle.bust(self.matcher.catalog, trade), time).copy())


@pytest.fixture
def feed(tmp_path):
    feed = Feed(Engine({"ACME": "0.01"})._matcher, tmp_path / "candles.sqlite")
    yield feed
    feed.store.close()


def follow_flow(kind, seed, path):
    flow, _, matcher, opening = opened(kind, seed)
    feed, chance = Feed(matcher, path), flow.random
    feed.follow(opening)
    for step in range(1, 41):
        flow.time += chance.choice([0, 0, 1, 7, 200]) * MINUTE
        feed.follow(applied(flow.batch(25), flow, matcher))
        feed.follow(applied(bust_of_any(join_rows(feed.seen, Event), flow, matcher), flow, matcher))
        if step == 35 and matcher.rules_version > FIRST_RULES:
            *_, last = matcher.catalog.listed().values()
            feed.follow(applied(life_cycle.delist(matcher.catalog, last.symbol), flow, matcher))
        if step % 7 == 0:
            feed.save()
        if step % 25 == 0:
            feed.restart()
        if step % 25 == 8:
            for each in matcher.catalog.listed().values():
                feed.subscribe(each.symbol)
        if step % 20 == 0:
            feed.check()
    feed.store.close()
    events = join_rows(feed.seen, Event)
    trades = [each for each in decode_events(events, matcher.catalog) if each.event == "trade"]
    legs = sum(each.leg and each.maker_leg for each in trades)
    return Counter([EventKind(each).name for each in events["kind"]], legs=legs)


def test_candles_and_tickers_equal_the_reference_through_busts_and_restarts(tmp_path, monkeypatch):
    monkeypatch.setattr(history, "MAX_RUN_TRADES", 3)
    flows = [(Flow, 1), (Flow, 2), (Flow, 3), (SpreadFlow, 0), (FundedFlow, 0)]
    runs = (follow_flow(*each, tmp_path / str(number)) for number, each in enumerate(flows))
    assert set(sum(runs, Counter())) >= {"TRADE", "BUSTED", "DELISTED", "AUCTION", "legs"}


def test_a_bust_takes_out_the_open_the_high_and_at_last_the_candle(feed):
    trades = [feed.trade(MONDAY + second * 10**9, price) for second, price in enumerate((9, 5, 7))]
    feed.subscribe("ACME")
    feed.bust(MONDAY + DAY, trades[0])
    (week,) = feed.candles("ACME", "1w").values()
    assert [*week.values()] == [5, 7, 5, 7, 2, 12, 2]
    for trade in trades[1:]:
        feed.bust(MONDAY + DAY, trade)
    assert feed.candles("ACME", "1w") == {}
    assert [*feed.streamed["candles", "ACME"][MONDAY].values()] == [None] * 4 + [0] * 3


def test_an_older_bust_corrects_only_the_totals_and_after_a_month_nothing(feed, monkeypatch):
    monkeypatch.setattr(history, "PRICES_KEPT", 2)
    first, second, *_ = [feed.trade(MONDAY, price) for price in (9, 5, 7, 8)]
    feed.bust(MONDAY + 30 * DAY, first)
    feed.bust(MONDAY + 31 * DAY, second)
    assert [*feed.candles("ACME", "1d")[MONDAY].values()] == [9, 9, 5, 8, 3, 20, 3]


def test_each_interval_is_kept_for_its_time(feed):
    for days in (0, 30, 31, 731):
        feed.trade(MONDAY + days * DAY, 1)
        feed.save()
        stored = [len(feed.store.between(0, INTERVALS[each], 0)) for each in ("30m", "1h", "1d")]
        assert stored == {0: [1, 1, 1], 30: [2, 2, 2], 31: [2, 3, 3], 731: [1, 3, 4]}[days]
    feed.follow(feed.matcher.apply(commands.tick(), MONDAY + 800 * DAY).copy())
    assert feed.candles("ACME", "1m") == {}


def test_sums_beyond_64_bits_stay_exact(feed):
    for minute in range(3):
        feed.trade(MONDAY + minute * MINUTE, "9999999999.99", 10**9)
    turnover = feed.candles("ACME", "1h")[MONDAY]["turnover"]
    assert turnover == 3 * 10**9 * Fraction("9999999999.99") > 2**64


def test_lost_history_is_forgotten_from_its_minute_on(feed):
    feed.trade(MONDAY, 5)
    kept = {interval: feed.candles("ACME", interval) for interval in INTERVALS}
    feed.bust(MONDAY + MINUTE, feed.trade(MONDAY + MINUTE, 6))
    feed.trade(MONDAY + DAY, 7)
    feed.save()
    feed.history.forget_since(MONDAY + MINUTE + 1)
    assert {interval: feed.candles("ACME", interval) for interval in INTERVALS} == kept
    feed.save()
    feed.restart()
    feed.check()


def test_a_damaged_file_is_made_anew_and_another_venues_is_refused(feed):
    feed.trade(MONDAY, 5)
    feed.save()
    feed.store.close()
    with pytest.raises(InputError, match="another venue"):
        CandleStore(feed.path, b"x" * 16)
    for offset in (0, 4096):
        flip(feed.path, offset)
        feed.restart()
        assert feed.history.place.seq == 0
        feed.check()
        feed.save()
        feed.store.close()


@pytest.mark.parametrize("limit", [1, 2, 5, 6])
@pytest.mark.parametrize("direction", ["from", "to"])
def test_pages_in_either_direction_have_each_candle_once(feed, direction, limit):
    starts = [MONDAY + minute * MINUTE for minute in (0, 1, 2, 7, 8)]
    for start in starts:
        feed.trade(start + 1, 5)
    query, pages = {direction: MONDAY if direction == "from" else MONDAY + DAY, "limit": limit}, []
    while query[direction]:
        page = candle_list(feed.hub, feed.hub.book("ACME"), read(CandleQuery, query))
        pages.append([int(each["time"]) for each in page["candles"]])
        query[direction] = page["next"]
    assert all(pages) and len(pages[0]) == min(limit, 5)
    assert [time for page in sorted(pages) for time in page] == starts
