"""What each channel says of a book: in a snapshot, and in an update.

A book's checksum is a sum of one term for each level or order, so it covers the whole book and yet
both ends keep it up in the time that the changes take.
"""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, ClassVar, NamedTuple

import numpy as np

from twinbook.engine.layout import Rows
from twinbook.gateway.feed.books import BUY, SELL, Book, Level, News, Trade
from twinbook.gateway.feed.changes import LAST_ORDER_CHANGE, ChangeKind
from twinbook.gateway.feed.market import Market
from twinbook.gateway.feed.wording import SIDES, Wording, term

PART_ROWS = 1000
SNAPSHOT_TRADES = 100
ADD = ChangeKind.ADD.value
ACTIONS = ("add", "cancel", "execute")  # by `ChangeKind`


class Body(NamedTuple):
    fields: Mapping[str, Any]
    checksum_change: int = 0


class Channel:
    """One channel of one book."""

    is_whole_book: ClassVar[bool] = False  # and so it has a checksum

    def __init__(self, market: Market, book: Book) -> None:
        self._market = market
        self._book = book
        self._words = Wording(book)

    def snapshot(self) -> Iterator[Body]:
        """Copy the state now, and return its parts, which may be spelled out at leisure."""
        raise NotImplementedError

    def updates(self, news: News, changes: Rows) -> Iterator[Body]:
        """Yield what there is to say of changes that the book already reflects."""
        raise NotImplementedError


class BestPrices(Channel):
    def __init__(self, market: Market, book: Book) -> None:
        super().__init__(market, book)
        self._said = self._best()

    def snapshot(self) -> Iterator[Body]:
        return iter([self._body()])

    def updates(self, news: News, changes: Rows) -> Iterator[Body]:
        if (best := self._best()) != self._said:
            self._said = best
            yield self._body()

    def _best(self) -> tuple[list[Level], list[Level]]:
        return self._book.bids.best(1), self._book.asks.best(1)

    def _body(self) -> Body:
        bid, ask = (self._words.level(*levels) if levels else None for levels in self._said)
        return Body({"bid": bid, "ask": ask})


class Levels(Channel):
    is_whole_book = True

    def snapshot(self) -> Iterator[Body]:
        return self._parts({side: self._book.half(side).totals.copy() for side in (BUY, SELL)})

    def updates(self, news: News, changes: Rows) -> Iterator[Body]:
        rows, change = [], 0
        for side, price, before in news.levels:
            rows.append(self._row(side, price, self._book.half(side).totals.get(price, (0, 0))))
            change += _level_term(rows[-1]) - _level_term(self._row(side, price, before))
        if rows:
            yield Body({"levels": rows}, change)

    def _parts(self, halves: dict[int, dict[int, tuple[int, int]]]) -> Iterator[Body]:
        bids, asks = sorted(halves[BUY], reverse=True), sorted(halves[SELL])
        for places in _in_parts(range(len(bids) + len(asks))):
            keys = (
                (BUY, bids[n]) if n < len(bids) else (SELL, asks[n - len(bids)]) for n in places
            )
            rows = [self._row(side, price, halves[side][price]) for side, price in keys]
            yield Body({"levels": rows}, sum(map(_level_term, rows)))

    def _row(self, side: int, price: int, totals: tuple[int, int]) -> list[Any]:
        return [SIDES[side], *self._words.level(Level(price, *totals))]


class Orders(Channel):
    is_whole_book = True

    def snapshot(self) -> Iterator[Body]:
        return self._parts(self._market.tracker.shown(self._book.number), self._market.history.next)

    def updates(self, news: News, changes: Rows) -> Iterator[Body]:
        is_ours = changes["instrument"] == self._book.number
        changes = np.compress(is_ours & (changes["kind"] <= LAST_ORDER_CHANGE), changes)
        fields = changes[["kind", "reference", "side", "price", "qty", "leaves"]]
        rows, change = [], 0
        for kind, reference, side, price, qty, leaves in fields.tolist():
            row = self._row(reference, side, price, leaves)
            rows.append([ACTIONS[kind], *row])
            if leaves:
                change += term(*row)
            if kind != ADD:
                change -= term(*row[:-1], self._words.qty(leaves + qty))
        if rows:
            yield Body({"orders": rows}, change)

    def _parts(self, orders: Rows, itch_next: int) -> Iterator[Body]:
        fields = orders[["reference", "side", "price", "qty"]]
        for places in _in_parts(np.argsort(orders["reference"])):
            rows = [self._row(*order) for order in fields[places].tolist()]
            yield Body({"orders": rows, "itch_next": itch_next}, sum(term(*row) for row in rows))

    def _row(self, reference: int, side: int, price: int, qty: int) -> list[Any]:
        return [str(reference), SIDES[side], self._words.price(price), self._words.qty(qty)]


class Trades(Channel):
    def snapshot(self) -> Iterator[Body]:
        return iter([self._body(self._book.latest_trades(SNAPSHOT_TRADES))])

    def updates(self, news: News, changes: Rows) -> Iterator[Body]:
        if news.trades:
            yield self._body([Trade(*fields) for fields in news.trades])

    def _body(self, trades: list[Trade]) -> Body:
        return Body({"trades": [self._words.trade(each) for each in trades]})


class Statuses(Channel):
    def snapshot(self) -> Iterator[Body]:
        return iter([Body(self._words.status(self._book.status))])

    def updates(self, news: News, changes: Rows) -> Iterator[Body]:
        return (Body(self._words.status(each)) for each in news.statuses)


CHANNELS: dict[str, type[Channel]] = {
    "l1": BestPrices,
    "l2": Levels,
    "l3": Orders,
    "trades": Trades,
    "status": Statuses,
}


def _in_parts(rows: Sequence[int] | Rows) -> Iterator[Any]:
    """Yield one part at least, since an empty book needs a snapshot too."""
    return (rows[start : start + PART_ROWS] for start in range(0, len(rows) or 1, PART_ROWS))


def _level_term(row: list[Any]) -> int:
    side, price, qty, orders = row
    return term(side, price, qty) if orders else 0
