"""Readers that rebuild books from each feed as a user would, by docs/market-data.md."""

import zlib
from collections import defaultdict
from decimal import Decimal

import numpy as np
from itch_book._core import Session

from tests.engine.shown_book import shown_book

SIDES = {1: "buy", 2: "sell"}
MAX_PRICE, MAX_SHARES = 200_000, 2**32 - 1


def engine_orders(matcher):
    """Each shown order's symbol, side, price and quantity, in priority order."""
    orders = []
    for _, number, side, price, qty in shown_book(matcher):
        each = matcher.catalog.instruments[number]
        orders.append((each.symbol, SIDES[side], each.tick.times(price), each.lot.times(qty)))
    return in_priority(orders)


def in_priority(orders):
    """Sort orders that are listed in the order of their queues."""
    return sorted(orders, key=lambda order: order[:3])


def levels_of(orders):
    levels = defaultdict(lambda: (0, 0))
    for *key, qty in orders:
        total, count = levels[tuple(key)]
        levels[tuple(key)] = (total + qty, count + 1)
    return dict(levels)


def itch_orders(books):
    return in_priority(
        (stock, {"B": "buy", "S": "sell"}[side], Decimal(price).scaleb(-4), shares)
        for _, (stock, side, price, shares) in sorted(books.orders.items())
    )


def fitting(orders):
    return [each for each in orders if 0 < each[2] <= MAX_PRICE and each[3] <= MAX_SHARES]


def independent_read(data, *tables):
    """Return the session of `itch-book` that has read a stream and found no fault in it."""
    session = Session(list(tables), 0, [])
    session.feed(np.frombuffer(data, np.uint8))
    faults = (
        "unknown",
        "malformed",
        "pending_bytes",
        "missing_ref",
        "dup_ref",
        "rejected",
        "clamped",
    )
    assert {name: session.stats()[name] for name in faults} == dict.fromkeys(faults, 0)
    return session


def independent_orders(data):
    """The orders that `itch-book` ends with, in the form of `engine_orders`."""
    session, orders = independent_read(data, "messages"), {}
    symbols = {locate: symbol for locate, symbol, *_ in session.take_symbols()}
    table = session.take_messages()
    columns = (table[name].tolist() for name in ("order_id", "locate", "side", "px", "remaining"))
    for reference, locate, side, price, shares in zip(*columns, strict=True):
        side = {"B": "buy", "S": "sell"}[chr(side)]
        orders[reference] = (symbols[locate], side, Decimal(price).scaleb(-4), shares)
    live = [order for _, order in sorted(orders.items()) if order[3]]
    assert len(live) == session.stats()["live_orders"]
    return in_priority(live)


def standing_prints(messages):
    """The decoded ITCH trades that count as volume. A bust must name a published match, once."""
    prints, published = {}, set()
    for each in messages:
        if each["type"] in "EPQC":
            published.add((each["locate"], each["match"]))
        if each["type"] in "EPQ":
            assert prints.setdefault(each["match"], each) is each
        elif each["type"] == "B":
            published.remove((each["locate"], each["match"]))
            prints.pop(each["match"], None)
    return list(prints.values())


def as_blocks(messages):
    return b"".join(len(each).to_bytes(2) + each for each in messages)


class Mirror:
    """A copy of the books from the WebSocket feed, which checks every number and checksum."""

    def __init__(self):
        self.rows = defaultdict(dict)
        self.numbers, self.latest, self.epochs = {}, {}, []
        self.trades, self.busted, self.implied = defaultdict(list), [], {}

    def take(self, message):
        if message["type"] == "primary":
            self.epochs.append(message["epoch"])
        else:
            self._take_data(message)

    def _take_data(self, message):
        topic = channel, symbol = message["channel"], message["symbol"]
        if message["number"] == 1:
            assert message["type"] == "snapshot"
            self.rows[topic], self.numbers[topic], self.implied[topic] = {}, 0, []
        self.numbers[topic] += 1
        assert message["number"] == self.numbers[topic]
        assert message["seq"] >= self.latest.get(topic, message)["seq"]
        if message["type"] == "delisted":
            assert not self.rows.pop(topic)
            del self.numbers[topic], self.latest[topic]
            return
        self.latest[topic], rows = message, self.rows[topic]
        self.implied[topic] = message.get("implied", self.implied[topic])
        for side, price, qty, count in message.get("levels", ()):
            rows[side, price] = ((side, price, qty), count)
            if not count:
                del rows[side, price]
        for *action, reference, side, price, qty in message.get("orders", ()):
            assert (reference in rows) == (action in (["cancel"], ["execute"]))
            rows[reference] = ((reference, side, price, qty), 1)
            if not Decimal(qty):
                del rows[reference]
        if channel in ("l2", "l3"):
            terms = (zlib.crc32(":".join(fields).encode()) for fields, _ in rows.values())
            assert message["checksum"] == sum(terms) % 2**32
        self.trades[symbol] += message.get("trades", ())
        self.busted += message.get("busted", ())

    def levels(self):
        return {
            (symbol, side, Decimal(price)): (Decimal(qty), count)
            for (channel, symbol), rows in self.rows.items()
            for (side, price, qty), count in (rows.values() if channel == "l2" else ())
        }

    def orders(self):
        return in_priority(
            (symbol, side, Decimal(price), Decimal(qty))
            for (channel, symbol), rows in self.rows.items()
            for (_, side, price, qty), _ in (rows.values() if channel == "l3" else ())
        )
