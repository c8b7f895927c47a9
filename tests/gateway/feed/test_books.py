"""The books rebuilt from each feed, against the engine's shown book under every rule."""

import json
import os
from collections import Counter
from decimal import Decimal

import numpy as np
import pytest

from tests.engine.flow import Flow
from tests.engine.funded_flow import FundedFlow
from tests.engine.spread_flow import SpreadFlow
from tests.engine.venues import one_by_one
from tests.gateway.feed.readers import (
    Mirror,
    engine_orders,
    fitting,
    independent_orders,
    itch_orders,
    levels_of,
    standing_prints,
)
from tests.gateway.pieces import pieces
from twinbook import Engine
from twinbook.engine.model import commands, life_cycle
from twinbook.engine.model.batches import join_commands
from twinbook.engine.records import FIRST_RULES, Action, Event, EventFlag, EventKind, Phase
from twinbook.engine.structs import join_rows
from twinbook.gateway.feed.checkpoint import CheckpointStore
from twinbook.gateway.feed.implied import IMPLIED_LEVELS
from twinbook.gateway.feed.itch.decoder import ItchBooks, split
from twinbook.gateway.feed.itch.encoder import refusal
from twinbook.gateway.feed.pipeline import Checkpoint, Pipeline, checkpoint_of, slices
from twinbook.gateway.feed.websocket.channels import CHANNELS
from twinbook.gateway.feed.websocket.hub import Hub
from twinbook.gateway.feed.websocket.subscriptions import Subscriber, Topic

SEEDS = range(int(os.environ.get("TWINBOOK_FEED_SEEDS", "16")))
FLOWS = pytest.mark.parametrize("kind", [Flow, SpreadFlow])
BUFFER_BYTES = 2**24


class FeedReaders:
    """A reader of every feed of one pipeline."""

    def __init__(self, pipeline):
        self.pipeline, self.hub = pipeline, Hub()
        self.hub.open(pipeline, 1)
        self.subscriber, self.mirror = Subscriber(self.hub), Mirror()
        self.itch, self.messages = ItchBooks(), []
        self.subscribe()
        self.read_itch()

    def subscribe(self, channels=CHANNELS, first=0):
        catalog = self.pipeline.books.catalog
        self.listed = len(catalog.instruments)
        for number, each in catalog.listed().items():
            for channel in channels if number >= first else ():
                for text in self.subscriber.subscribe(Topic(channel, each.symbol)):
                    self.mirror.take(json.loads(text))

    def follow(self, events, matcher):
        """Subscribe to new instruments before their events, or after if the symbol was in use."""
        added = matcher.catalog.instruments[self.listed :]
        if not any(("l1", each.symbol) in self.mirror.latest for each in added):
            self.subscribe(first=self.listed)
        for update in self.pipeline.apply(events):
            self.hub.publish(update)
        while self.hub.publish_implied():
            pass
        for text in iter(self.subscriber.take, None):
            self.mirror.take(json.loads(text))
        self.subscribe(first=self.listed)
        self.read_itch()

    def read_itch(self):
        retransmit_buffer = self.pipeline.retransmit_buffer
        while len(self.messages) + 1 < retransmit_buffer.next:
            packet, _ = retransmit_buffer.packet(b"", len(self.messages) + 1)
            self.messages += map(self.itch.apply, split(packet[20:]))

    def check(self, matcher):
        orders = engine_orders(matcher)
        levels = levels_of(orders)
        assert self.mirror.orders() == orders
        assert self.mirror.levels() == levels
        carried = {each.symbol for each in matcher.catalog.instruments if not refusal(0, each)}
        assert itch_orders(self.itch) == fitting(each for each in orders if each[0] in carried)
        listed = matcher.catalog.listed()
        assert {symbol for _, symbol in self.mirror.latest} == {e.symbol for e in listed.values()}
        for number, each in listed.items():
            best = self.mirror.latest["l1", each.symbol]
            for name, side, pick in (("bid", "buy", max), ("ask", "sell", min)):
                key = pick((key for key in levels if key[:2] == (each.symbol, side)), default=None)
                assert (best[name] and [*map(Decimal, best[name])]) == (
                    key and [key[2], *levels[key]]
                )
            phase = Phase(matcher.state.arrays["instruments"][number]["phase"])
            assert self.mirror.latest["status", each.symbol]["phase"] == phase.name.lower()

    def check_implied(self, engine):
        """Return how many implied levels there are."""
        count = 0
        for each in self.pipeline.books.catalog.listed().values():
            depth = engine.implied_depth(each.symbol, IMPLIED_LEVELS)
            rows, best = (
                self.mirror.implied["l2", each.symbol],
                self.mirror.latest["l1", each.symbol],
            )
            for side, name, levels in (("buy", "bid", depth.bids), ("sell", "ask", depth.asks)):
                own = [row[1:] for row in rows if row[0] == side]
                assert [(*map(Decimal, row), 0) for row in own] == levels
                assert best.get(f"implied_{name}") == next(iter(own), None)
            count += len(rows)
        return count


def opened(kind, seed):
    """Return a flow, an engine that has been opened for it, its matcher and its events."""
    flow, engine = kind(seed), Engine(accounts=[])
    matcher = engine._matcher
    first = [flow.begin_under_first_rules()] if seed % 4 == 3 else []
    return flow, engine, matcher, applied(join_commands([*first, flow.opening()]), flow, matcher)


def applied(batch, flow, matcher):
    """Return a batch's events, from which the flow learns what it can bust and delist."""
    events = matcher.apply(batch, flow.time).copy()
    flow.observe(events, matcher.catalog)
    return events


def bust_of_any(events, flow, matcher):
    """Return a command that busts one of the trades, of an auction if it can, or else a tick."""
    trades = events[events["kind"] == EventKind.TRADE]
    crossed = trades[trades["flags"] & EventFlag.AUCTION != 0]
    trades = crossed if len(crossed) and flow.random.random() < 0.7 else trades
    if not len(trades) or matcher.rules_version == FIRST_RULES:
        return commands.tick()
    return life_cycle.bust(matcher.catalog, trades[[flow.random.randrange(len(trades))]])


def follow_flow(kind, seed):
    flow, engine, matcher, opening = opened(kind, seed)
    readers, seen, implied = (
        FeedReaders(Pipeline(matcher.catalog, Checkpoint(), BUFFER_BYTES)),
        [],
        0,
    )
    readers.follow(opening, matcher)
    for _ in range(100 if kind is Flow else 40):
        for command in one_by_one(flow.batch(8)):
            seen.append(applied(command, flow, matcher))
            readers.follow(seen[-1], matcher)
            readers.check(matcher)
        if flow.random.random() < 0.2:
            bust = bust_of_any(join_rows(seen, Event), flow, matcher)
            seen.append(applied(bust, flow, matcher))
            readers.follow(seen[-1], matcher)
        implied += readers.check_implied(engine)
        if flow.random.random() < 0.1:
            readers.subscribe(["l1", "l2", "l3"])
    assert independent_orders(readers.pipeline.retransmit_buffer.contents()[0]) == itch_orders(
        readers.itch
    )
    events = join_rows(seen, Event)
    check_trades(events, readers, matcher.catalog)
    trades = [trade for each in readers.mirror.trades.values() for trade in each]
    conditions = Counter(
        f"{condition} trade"
        for trade in trades
        for condition in ("implied", "leg")
        if condition in trade
    )
    flags = events["flags"][events["kind"] == EventKind.TRADE]
    assert conditions["implied trade"] == np.count_nonzero(flags & EventFlag.IMPLIED)
    kinds = Counter(EventKind(kind).name for kind in events["kind"])
    return (
        kinds + Counter([each["type"] for each in readers.messages], implied=implied) + conditions
    )


def with_old_cross_busted(events, busted):
    """Return the instruments that had a trade busted of an auction from before the upgrade."""
    epochs = events[(events["kind"] == EventKind.APPLIED) & (events["column"] == Action.EPOCH)]
    upgraded_at = min(epochs["seq"][epochs["maker_leaves"] > FIRST_RULES], default=0)
    is_old = (busted["seq"] <= upgraded_at) & (busted["flags"] & EventFlag.AUCTION != 0)
    return busted["instrument"][is_old]


def check_trades(events, readers, catalog):
    """Every trade prints once, and ITCH's printable volume adds up to the trades that stand."""
    trades = events[events["kind"] == EventKind.TRADE]
    busted = events["trade_id"][events["kind"] == EventKind.BUSTED].tolist()
    prints, stocks = standing_prints(readers.messages), readers.pipeline.encoder.state().stocks
    uncorrected = with_old_cross_busted(events, trades[np.isin(trades["trade_id"], busted)])
    for number, each in enumerate(catalog.instruments):
        own = trades[trades["instrument"] == number][["trade_id", "price", "qty"]].tolist()
        wanted = [(id, each.tick.times(price), each.lot.times(qty)) for id, price, qty in own]
        ids = {str(id) for id, _, _ in own}
        printed = [one for one in readers.mirror.trades[each.symbol] if one["trade_id"] in ids]
        assert wanted == [
            (int(trade["trade_id"]), Decimal(trade["price"]), Decimal(trade["qty"]))
            for trade in printed
        ]
        if not refusal(number, each):
            volume = sum(qty for id, _, qty in wanted if id not in busted)
            shares = sum(one["shares"] for one in prints if one["locate"] == number + 1)
            is_partial = stocks["omitted"][number : number + 1].any() or number in uncorrected
            assert shares == volume or is_partial


def test_every_feed_gives_the_shown_book_after_every_command():
    seen = sum((follow_flow(Flow, seed) for seed in SEEDS), Counter())
    assert seen["DELISTED"] and seen["BUSTED"]
    assert set(seen) >= {*"SRHAECXDPQIB", "TRIGGERED", "REFILLED", "MASS_CANCELLED", "LIMIT_STATE"}


def test_every_feed_gives_the_engines_books_and_implied_prices_with_spreads():
    seen = sum((follow_flow(SpreadFlow, seed) for seed in SEEDS[: len(SEEDS) // 2]), Counter())
    assert set(seen) >= {"implied", "implied trade", "leg trade", "E", "P", "REFILLED"}


def test_no_feed_shows_or_trips_over_fees_and_deposits():
    seen = sum((follow_flow(FundedFlow, seed) for seed in SEEDS[:3]), Counter())
    assert set(seen) >= {"DEPOSITED", "TEXT", "E", "B"}


def state_of(pipeline):
    fields = pipeline.checkpoint()._asdict()
    fields["orders"] = np.sort(fields["orders"], order="reference")
    for name in ("statuses", "trades"):
        fields[name] = fields[name][np.argsort(fields[name][:, 0], kind="stable")]
    levels = {
        (book.number, *book_side.best())
        for book in pipeline.books
        for book_side in (book.bids, book.asks)
        if book_side
    }
    return levels, {name: np.asarray(value).tobytes() for name, value in fields.items()}


@FLOWS
@pytest.mark.parametrize("seed", range(8))
def test_neither_batching_nor_restarts_change_a_byte(kind, seed, tmp_path):
    (flow, _, matcher, _), store = (
        opened(kind, seed),
        CheckpointStore(tmp_path / "feed.npz", bytes(16)),
    )
    steady, restarted, trickled = (
        Pipeline(matcher.catalog, Checkpoint(), BUFFER_BYTES) for _ in range(3)
    )
    trickle, seen = b"", []
    for step in range(40):
        seen.append(applied(flow.batch(40), flow, matcher))
        bust = bust_of_any(join_rows(seen, Event), flow, matcher)
        events = join_rows([seen[-1], applied(bust, flow, matcher)], Event)
        list(steady.apply(events))
        for piece, through in pieces(events, 1 + step % 7):
            list(restarted.apply(piece, through))
            assert restarted.seq == through
        for part, ends_command in slices(events, 1 + step % 3):
            trickle += trickled.encoder.encode(trickled.tracker.follow(part, ends_command)).data
        if step % 10 == 5:
            store.save(restarted.checkpoint())
            restarted = Pipeline(matcher.catalog, store.load(), BUFFER_BYTES)
    assert state_of(restarted) == state_of(steady)
    assert trickle == steady.retransmit_buffer.contents()[0]


@FLOWS
@pytest.mark.parametrize("seed", range(8))
def test_a_pipeline_that_begins_at_a_snapshot_has_the_right_books(kind, seed):
    flow, engine, matcher, _ = opened(kind, seed)
    for _ in range(30):
        applied(flow.batch(20), flow, matcher)
    start = checkpoint_of(matcher)
    readers = FeedReaders(Pipeline(matcher.catalog, start, BUFFER_BYTES))
    for _ in range(20):
        readers.check(matcher)
        readers.check_implied(engine)
        readers.follow(applied(flow.batch(20), flow, matcher), matcher)
