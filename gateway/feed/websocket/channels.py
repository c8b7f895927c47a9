"""The WebSocket channels: the snapshot and the updates that each makes of a book.

A book's checksum is a sum of one term for each level or order, so it covers the whole book and yet
both ends keep it up in the time that the changes take. Implied levels are few, and are sent whole.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any, ClassVar, NamedTuple
from zlib import crc32

import numpy as np

from twinbook.engine.model.times import MINUTE
from twinbook.engine.structs import Rows
from twinbook.gateway.feed.books import BUY, SELL, Book, BookUpdate, Level, Totals, Trade
from twinbook.gateway.feed.candles.candle import Candle, Interval
from twinbook.gateway.feed.candles.history import CandleHistory
from twinbook.gateway.feed.candles.store import END_OF_TIME
from twinbook.gateway.feed.candles.views import candle_view, ticker_view
from twinbook.gateway.feed.changes import LAST_ORDER_CHANGE, ChangeKind
from twinbook.gateway.feed.implied import NO_LEVELS, ImpliedLevels
from twinbook.gateway.feed.pipeline import Pipeline
from twinbook.gateway.feed.websocket.encoder import SIDES, JsonEncoder

PART_ROWS = 1000
SNAPSHOT_TRADES = SNAPSHOT_CANDLES = 100
ADD = ChangeKind.ADD.value
ACTIONS = ("add", "cancel", "execute")  # by `ChangeKind`
_ORDER_COLUMNS = ("kind", "reference", "side", "price", "qty", "leaves")


class Body(NamedTuple):
    fields: Mapping[str, Any]
    checksum_change: int = 0


class Channel(ABC):
    """One channel of one book."""

    is_whole_book: ClassVar[bool] = False  # and so it has a checksum
    lists_changes: ClassVar[bool] = False  # and so an update grows with its events

    def __init__(self, pipeline: Pipeline, book: Book) -> None:
        self._pipeline = pipeline
        self._book = book
        self._encoder = JsonEncoder(book)

    @abstractmethod
    def snapshot(self) -> Iterator[Body]:
        """Copy the state now, and return its parts, which may be formatted later."""

    @abstractmethod
    def updates(self, update: BookUpdate, changes: Rows) -> Iterator[Body]:
        """Yield the messages for changes that the book already reflects."""


class Quotes(Channel):
    """A channel that shows implied prices too."""

    def __init__(self, pipeline: Pipeline, book: Book) -> None:
        super().__init__(pipeline, book)
        self._implied = pipeline.implied.of(book.number)

    @abstractmethod
    def implied_updates(self, implied: ImpliedLevels) -> Iterator[Body]:
        """Yield the messages for the implied levels as they now are."""


class BestPrices(Quotes):
    """The `l1` channel: the best bid and ask."""

    def __init__(self, pipeline: Pipeline, book: Book) -> None:
        super().__init__(pipeline, book)
        self._last_best = self._best()

    def snapshot(self) -> Iterator[Body]:
        return iter([self._body()])

    def updates(self, update: BookUpdate, changes: Rows) -> Iterator[Body]:
        if (best := self._best()) != self._last_best:
            self._last_best = best
            yield self._body()

    def implied_updates(self, implied: ImpliedLevels) -> Iterator[Body]:
        previous, self._implied = self._implied, implied
        if any(old[:1] != new[:1] for old, new in zip(previous, implied, strict=True)):
            yield self._body()

    def _best(self) -> tuple[list[Level], list[Level]]:
        return self._book.bids.best(1), self._book.asks.best(1)

    def _body(self) -> Body:
        bid, ask = (self._encoder.level(*levels) if levels else None for levels in self._last_best)
        fields = {"bid": bid, "ask": ask}
        for name, levels in zip(("implied_bid", "implied_ask"), self._implied, strict=True):
            if levels:
                fields[name] = self._encoder.implied(levels[:1])[0]
        return Body(fields)


class Levels(Quotes):
    """The `l2` channel: every price level."""

    is_whole_book = lists_changes = True

    def snapshot(self) -> Iterator[Body]:
        sides = {side: self._book.side(side).totals.copy() for side in (BUY, SELL)}
        return self._parts(sides, self._implied_field() if self._implied != NO_LEVELS else {})

    def updates(self, update: BookUpdate, changes: Rows) -> Iterator[Body]:
        format_price, format_qty = self._encoder.price, self._encoder.qty
        rows, change = [], 0
        for side, ticks, (old_lots, _), (lots, orders) in update.levels:
            name, price, qty = SIDES[side], format_price(ticks), format_qty(lots)
            rows.append((name, price, qty, orders))
            if lots:
                change += crc32(f"{name}:{price}:{qty}".encode())
            if old_lots:
                change -= crc32(f"{name}:{price}:{format_qty(old_lots)}".encode())
        if rows:
            yield Body({"levels": rows}, change)

    def implied_updates(self, implied: ImpliedLevels) -> Iterator[Body]:
        if implied != self._implied:
            self._implied = implied
            yield Body({"levels": [], **self._implied_field()})

    def _implied_field(self) -> dict[str, Any]:
        sides = zip((BUY, SELL), map(self._encoder.implied, self._implied), strict=True)
        return {"implied": [[SIDES[side], *level] for side, levels in sides for level in levels]}

    def _parts(self, sides: dict[int, dict[int, Totals]], more: dict[str, Any]) -> Iterator[Body]:
        bids, asks = sorted(sides[BUY], reverse=True), sorted(sides[SELL])
        for indexes in _in_parts(range(len(bids) + len(asks))):
            keys = (
                (BUY, bids[n]) if n < len(bids) else (SELL, asks[n - len(bids)]) for n in indexes
            )
            rows = [self._row(side, price, sides[side][price]) for side, price in keys]
            yield Body({"levels": rows, **more}, _checksum(row[:-1] for row in rows))

    def _row(self, side: int, price: int, totals: Totals) -> list[Any]:
        return [SIDES[side], *self._encoder.level(Level(price, *totals))]


class Orders(Channel):
    """The `l3` channel: every shown order."""

    is_whole_book = lists_changes = True

    def snapshot(self) -> Iterator[Body]:
        return self._parts(
            self._pipeline.tracker.shown(self._book.number), self._pipeline.retransmit_buffer.next
        )

    def updates(self, update: BookUpdate, changes: Rows) -> Iterator[Body]:
        is_ours = changes["instrument"] == self._book.number
        changes = np.compress(is_ours & (changes["kind"] <= LAST_ORDER_CHANGE), changes)
        columns = (changes[name].tolist() for name in _ORDER_COLUMNS)
        format_price, format_qty = self._encoder.price, self._encoder.qty
        rows, change = [], 0
        for kind, reference, side, ticks, lots, leaves in zip(*columns, strict=True):
            name, price, qty = SIDES[side], format_price(ticks), format_qty(leaves)
            rows.append((ACTIONS[kind], str(reference), name, price, qty))
            if leaves:
                change += crc32(f"{reference}:{name}:{price}:{qty}".encode())
            if kind != ADD:
                change -= crc32(f"{reference}:{name}:{price}:{format_qty(leaves + lots)}".encode())
        if rows:
            yield Body({"orders": rows}, change)

    def _parts(self, orders: Rows, itch_next: int) -> Iterator[Body]:
        fields = orders[["reference", "side", "price", "qty"]]
        for indexes in _in_parts(np.argsort(orders["reference"])):
            rows = [self._row(*order) for order in fields[indexes].tolist()]
            yield Body({"orders": rows, "itch_next": itch_next}, _checksum(rows))

    def _row(self, reference: int, side: int, price: int, qty: int) -> list[Any]:
        return [str(reference), SIDES[side], self._encoder.price(price), self._encoder.qty(qty)]


class Trades(Channel):
    """The `trades` channel: the latest trades, and then each new trade and each bust."""

    lists_changes = True

    def snapshot(self) -> Iterator[Body]:
        return iter([self._body(self._book.latest_trades(SNAPSHOT_TRADES))])

    def updates(self, update: BookUpdate, changes: Rows) -> Iterator[Body]:
        if update.trades:
            yield self._body([Trade(*fields) for fields in update.trades])
        if update.busts:
            yield Body({"trades": [], "busted": [*map(self._encoder.trade, update.busts)]})

    def _body(self, trades: list[Trade]) -> Body:
        return Body({"trades": [self._encoder.trade(each) for each in trades]})


class Statuses(Channel):
    """The `status` channel: the phase, the bands and the indicative auction."""

    def snapshot(self) -> Iterator[Body]:
        return iter([Body(self._encoder.status(self._book.status))])

    def updates(self, update: BookUpdate, changes: Rows) -> Iterator[Body]:
        return (Body(self._encoder.status(each)) for each in update.statuses)


class Ticker(Channel):
    """The `ticker` channel: the last 24 hours and the best prices."""

    def __init__(self, pipeline: Pipeline, book: Book, history: CandleHistory) -> None:
        super().__init__(pipeline, book)
        self._history = history
        self._last = ticker_view(book, history)

    def snapshot(self) -> Iterator[Body]:
        return iter([Body(self._last)])

    def updates(self, update: BookUpdate, changes: Rows) -> Iterator[Body]:
        return iter(()) if update.is_delisted else self.refresh()

    def refresh(self) -> Iterator[Body]:
        """Yield the ticker if it has changed, as it does each minute even with no event."""
        if (view := ticker_view(self._book, self._history)) != self._last:
            self._last = view
            yield Body(view)


class Candles(Channel):
    """The `candles` channel: the latest candles of an interval, and then each that changes."""

    def __init__(
        self, pipeline: Pipeline, book: Book, history: CandleHistory, interval: Interval
    ) -> None:
        super().__init__(pipeline, book)
        self._history = history
        self._interval = interval

    def snapshot(self) -> Iterator[Body]:
        number, interval = self._book.number, self._interval
        latest = self._history.page(number, interval, 0, END_OF_TIME, -SNAPSHOT_CANDLES)
        return iter([self._body(latest)])

    def updates(self, update: BookUpdate, changes: Rows) -> Iterator[Body]:
        number, history, interval = self._book.number, self._history, self._interval
        minutes = {history.minute_of(number, each.trade_id) for each in update.busts}
        minutes |= {MINUTE * (time // MINUTE) for _, time, *_ in update.trades}
        starts = sorted({interval.start_of(each) for each in minutes if each is not None})
        if starts and not update.is_delisted:
            yield self._body({start: history.candle(number, interval, start) for start in starts})

    def _body(self, candles: dict[int, Candle]) -> Body:
        return Body({"candles": [candle_view(self._book, *each) for each in candles.items()]})


CHANNELS: dict[str, type[Channel]] = {
    "l1": BestPrices,
    "l2": Levels,
    "l3": Orders,
    "trades": Trades,
    "status": Statuses,
}
"""The channels that need only a book, and not its candles."""


def _in_parts(rows: Sequence[int] | Rows) -> Iterator[Any]:
    """Yield one part at least, since an empty book needs a snapshot too."""
    return (rows[start : start + PART_ROWS] for start in range(0, len(rows) or 1, PART_ROWS))


def _checksum(rows: Iterable[list[str]]) -> int:
    return sum(crc32(":".join(row).encode()) for row in rows)
