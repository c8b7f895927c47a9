"""Under every rule, the books rebuilt from each feed are the engine's shown book."""

import json
import os
from collections import Counter
from decimal import Decimal

import numpy as np
import pytest

from tests.engine.flow import Flow
from tests.engine.venues import one_by_one
from tests.gateway.feed.readers import (
    Mirror,
    engine_orders,
    fitting,
    independent_orders,
    itch_orders,
    levels_of,
)
from twinbook.engine.layout import join_rows
from twinbook.engine.matcher import Matcher
from twinbook.engine.records import Event, EventKind, Phase
from twinbook.gateway.feed.channels import CHANNELS
from twinbook.gateway.feed.itch_reader import ItchBooks, split
from twinbook.gateway.feed.market import Checkpoint, Market, checkpoint_of, slices
from twinbook.gateway.feed.store import CheckpointStore
from twinbook.gateway.feed.streams import Hub, Subscriber, Topic

SEEDS = range(int(os.environ.get("TWINBOOK_FEED_SEEDS", "16")))
ROOMY = 2**24


class Audience:
    """Reads every feed of a market."""

    def __init__(self, market):
        self.market, self.hub = market, Hub()
        self.hub.open(market, 1)
        self.subscriber, self.mirror = Subscriber(self.hub), Mirror()
        self.itch, self.messages = ItchBooks(), []
        self.subscribe()
        self.read_itch()

    def subscribe(self, channels=CHANNELS):
        for each in self.market.books.catalog.instruments:
            for channel in channels:
                for text in self.subscriber.subscribe(Topic(channel, each.symbol)):
                    self.mirror.take(json.loads(text))

    def follow(self, events):
        for update in self.market.apply(events):
            self.hub.publish(update)
        for text in iter(self.subscriber.take, None):
            self.mirror.take(json.loads(text))
        self.read_itch()

    def read_itch(self):
        history = self.market.history
        while len(self.messages) + 1 < history.next:
            packet, _ = history.packet(b"", len(self.messages) + 1)
            self.messages += map(self.itch.apply, split(packet[20:]))

    def check(self, matcher):
        orders = engine_orders(matcher)
        levels = levels_of(orders)
        assert self.mirror.orders() == orders
        assert self.mirror.levels() == levels
        assert itch_orders(self.itch) == fitting(each for each in orders if each[0] != "C")
        for number, each in enumerate(matcher.catalog.instruments):
            best = self.mirror.latest["l1", each.symbol]
            for name, side, pick in (("bid", "buy", max), ("ask", "sell", min)):
                key = pick((key for key in levels if key[:2] == (each.symbol, side)), default=None)
                assert (best[name] and [*map(Decimal, best[name])]) == (
                    key and [key[2], *levels[key]]
                )
            phase = Phase(matcher.state.arrays["instruments"][number]["phase"])
            assert self.mirror.latest["status", each.symbol]["phase"] == phase.name.lower()


def opened(seed):
    flow, matcher = Flow(seed), Matcher()
    matcher.apply(flow.opening(), flow.time)
    return flow, matcher


def follow_flow(seed):
    flow, matcher = opened(seed)
    audience, seen = Audience(Market(matcher.catalog, Checkpoint(), ROOMY)), []
    for _ in range(100):
        for command in one_by_one(flow.batch(8)):
            seen.append(matcher.apply(command, flow.time).copy())
            audience.follow(seen[-1])
            audience.check(matcher)
        if flow.random.random() < 0.1:
            audience.subscribe(["l1", "l2", "l3"])
    assert independent_orders(audience.market.history.contents()[0]) == itch_orders(audience.itch)
    events = join_rows(seen, Event)
    check_trades(events, audience, matcher.catalog)
    kinds = Counter(EventKind(kind).name for kind in events["kind"])
    return kinds + Counter(each["type"] for each in audience.messages)


def check_trades(events, audience, catalog):
    """Every trade prints once, and ITCH's printable volume adds up to that of the trades."""
    trades = events[events["kind"] == EventKind.TRADE]
    for number, each in enumerate(catalog.instruments):
        own = trades[trades["instrument"] == number][["trade_id", "price", "qty"]].tolist()
        wanted = [(id, each.tick.times(price), each.lot.times(qty)) for id, price, qty in own]
        printed = audience.mirror.trades[each.symbol]
        assert wanted == [
            (int(trade["trade_id"]), Decimal(trade["price"]), Decimal(trade["qty"]))
            for trade in printed
        ]
        if each.symbol != "C":
            prints = [
                m for m in audience.messages if m["type"] in "EPQ" and m["stock"] == each.symbol
            ]
            volume = sum(qty for _, _, qty in wanted)
            is_complete = not audience.market.encoder.memory["omitted"][number : number + 1].any()
            assert sum(m["shares"] for m in prints) == volume or not is_complete


def test_every_feed_gives_the_shown_book_after_every_command():
    seen = sum(map(follow_flow, SEEDS), Counter())
    assert set(seen) >= {*"SRHAECXDPQI", "TRIGGERED", "REFILLED", "MASS_CANCELLED", "LIMIT_STATE"}


def state_of(market):
    fields = market.checkpoint()._asdict()
    fields["orders"] = np.sort(fields["orders"], order="reference")
    for name in ("statuses", "trades"):
        fields[name] = fields[name][np.argsort(fields[name][:, 0], kind="stable")]
    levels = {
        (book.number, *half.best()) for book in market.books for half in (book.bids, book.asks)
    }
    return levels, {name: np.asarray(value).tobytes() for name, value in fields.items()}


@pytest.mark.parametrize("seed", range(8))
def test_neither_batching_nor_restarts_change_a_byte(seed, tmp_path):
    (flow, matcher), store = opened(seed), CheckpointStore(tmp_path / "feed.npz", bytes(16))
    steady, restarted, trickled = (Market(matcher.catalog, Checkpoint(), ROOMY) for _ in range(3))
    trickle = b""
    for step in range(40):
        events = matcher.apply(flow.batch(40), flow.time)
        list(steady.apply(events))
        list(restarted.apply(events))
        for part, ends_command in slices(events, 1 + step % 3):
            trickle += trickled.encoder.encode(trickled.tracker.follow(part, ends_command)).data
        if step % 10 == 5:
            store.save(restarted.checkpoint())
            restarted = Market(matcher.catalog, store.load(), ROOMY)
    assert state_of(restarted) == state_of(steady)
    assert trickle == steady.history.contents()[0]


@pytest.mark.parametrize("seed", range(8))
def test_a_market_that_begins_at_a_snapshot_has_the_right_books(seed):
    flow, matcher = opened(seed)
    for _ in range(30):
        matcher.apply(flow.batch(20), flow.time)
    start = checkpoint_of(matcher)
    audience = Audience(Market(matcher.catalog, start, ROOMY))
    for _ in range(20):
        audience.check(matcher)
        audience.follow(matcher.apply(flow.batch(20), flow.time))
