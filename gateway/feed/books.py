"""Each instrument's price levels, recent trades and status, kept up from changes."""

from bisect import bisect_left
from collections import deque
from collections.abc import Iterator, Sequence
from itertools import groupby, islice
from operator import itemgetter
from typing import Any, NamedTuple

from sortedcontainers import SortedList

from twinbook.engine.model.catalog import Catalog, Instrument
from twinbook.engine.records import ABSENT, UNKNOWN, Reason, Side
from twinbook.engine.structs import Rows
from twinbook.gateway.feed.changes import ChangeKind, TradeCondition
from twinbook.gateway.feed.summary import PRINT_COLUMNS, summarise

TRADES_KEPT = 1000  # of each instrument
BUY, SELL = Side.BUY.value, Side.SELL.value
_BUSTED = TradeCondition.BUSTED.value
_SETS_NO_PRICE = _BUSTED | TradeCondition.LEG.value

Totals = tuple[int, int]
"""A level's quantity and number of orders."""
NO_LEVEL = (0, 0)
LevelChange = tuple[int, int, Totals, Totals]
"""A level's side and price, and its totals before and after."""


class Level(NamedTuple):
    """In ticks and lots. A level that has emptied has no quantity and no orders."""

    price: int
    qty: int
    orders: int


class Trade(NamedTuple):
    trade_id: int
    time: int
    price: int
    qty: int
    side: int  # the taker's, or none in an auction
    conditions: int


class Status(NamedTuple):
    """All that is public about an instrument besides its orders and trades."""

    phase: int = 0
    reason: int = 0
    lower_band: int = ABSENT
    upper_band: int = ABSENT
    auction_price: int = ABSENT
    auction_qty: int = ABSENT  # ABSENT outside an auction
    imbalance: int = 0
    imbalance_side: int = 0
    negative_prices: int = 0  # needed for implied prices alone


class BookSide(Sequence[tuple[int, int]]):
    """One side of a book: the price and quantity of each level, best first."""

    def __init__(self, side: int) -> None:
        self._descending = side == BUY
        self._prices: Any = SortedList()
        self.totals: dict[int, Totals] = {}

    def __len__(self) -> int:
        return len(self.totals)

    def __getitem__(self, index: Any) -> Any:
        price = self._prices[~index if self._descending else index]
        return price, self.totals[price][0]

    def best(self, count: int | None = None) -> list[Level]:
        """Return the best levels, or all of them, best first."""
        prices = reversed(self._prices) if self._descending else self._prices
        return [Level(price, *self.totals[price]) for price in islice(prices, count)]

    def top(self, count: int, behind: int | None = None) -> dict[int, Totals]:
        """Return the totals of the best levels by price, or of the best that are behind a price."""
        bounds = (None, behind) if self._descending else (behind, None)
        prices = self._prices.irange(*bounds, (False, False), self._descending)
        return {price: self.totals[price] for price in islice(prices, count)}

    def adjust(self, price: int, qty: int, orders: int) -> tuple[Totals, Totals]:
        """Add to a level's totals, and return what they were and what they are."""
        old_qty, old_orders = before = self.totals.get(price, NO_LEVEL)
        after = self.totals[price] = (old_qty + qty, old_orders + orders)
        if old_orders == 0:
            self._prices.add(price)
        elif old_orders + orders == 0:
            del self.totals[price]
            self._prices.remove(price)
        return before, after


class Book:
    """One instrument's public book: its levels, latest trades and status."""

    def __init__(self, number: int, instrument: Instrument) -> None:
        self.number = number
        self.instrument = instrument
        self.bids, self.asks = BookSide(BUY), BookSide(SELL)
        self.trades: deque[tuple[int, ...]] = deque(maxlen=TRADES_KEPT)  # the fields of `Trade`
        self.status = Status()

    def latest_trades(self, count: int) -> list[Trade]:
        """Return the latest trades that have not been busted, oldest first."""
        standing = (each for each in reversed(self.trades) if not each[-1] & _BUSTED)
        return [Trade(*fields) for fields in islice(standing, count)][::-1]

    def last_trade(self) -> Trade | None:
        """Return the trade that set the last price, if it is among those kept."""
        priced = (each for each in reversed(self.trades) if not each[-1] & _SETS_NO_PRICE)
        return next(map(Trade._make, priced), None)

    def bust(self, trade_id: int) -> None:
        """Mark a trade as busted. It keeps its row, so batching never changes which are kept."""
        index = bisect_left(self.trades, trade_id, key=itemgetter(0))
        if index < len(self.trades) and (fields := self.trades[index])[0] == trade_id:
            self.trades[index] = (*fields[:-1], fields[-1] | _BUSTED)

    def side(self, side: int) -> BookSide:
        """Return the bids or the asks."""
        return self.bids if side == BUY else self.asks


class BookUpdate:
    """The levels, trades, busts and statuses that a batch of changes brought to one book."""

    def __init__(self) -> None:
        self.levels: list[LevelChange] = []
        self.trades: list[tuple[int, ...]] = []  # the fields of `Trade`
        self.busts: list[Trade] = []  # each with the time of the bust
        self.statuses: list[Status] = []
        self.is_delisted = False


class Books:
    """Every listed instrument's book. Read it on the event loop, between two awaits."""

    def __init__(self, catalog: Catalog) -> None:
        self.catalog = catalog
        self._books: dict[int, Book] = {}

    def __getitem__(self, number: int) -> Book:
        if number not in self._books:
            self._books[number] = Book(number, self.catalog.instruments[number])
        return self._books[number]

    def __iter__(self) -> Iterator[Book]:
        return iter(self._books.values())

    def apply(self, changes: Rows) -> dict[int, BookUpdate]:
        """Bring the books up to date, and return an update for each instrument that changed."""
        summary = summarise(changes)
        book_updates = {number: BookUpdate() for number in summary.instruments - {UNKNOWN}}
        for (number, side), nets in groupby(summary.levels, itemgetter(0, 1)):
            adjust, levels = self[number].side(side).adjust, book_updates[number].levels
            for _, _, price, qty, orders in nets:
                before, after = adjust(price, qty, orders)
                levels.append((side, price, before, after))
        for number, trades in summary.trades.items():
            book_updates[number].trades = trades
            self[number].trades.extend(trades)
        for change in summary.notices:
            number = int(change["instrument"])
            if change["kind"] == ChangeKind.BUST:
                self._bust(number, change, book_updates[number])
            elif change["kind"] != ChangeKind.EPOCH:
                self._change_status(self[number], change, book_updates[number])
        return book_updates

    def _bust(self, number: int, change: Any, update: BookUpdate) -> None:
        trade = Trade(*(int(change[name]) for name in PRINT_COLUMNS))
        taker_side = 0 if change["in_auction"] else BUY + SELL - trade.side
        update.busts.append(trade._replace(side=taker_side))
        if number in self._books:
            self._books[number].bust(trade.trade_id)

    def _change_status(self, book: Book, change: Any, update: BookUpdate) -> None:
        book.status = _status_after(book.status, change)
        if change["kind"] != ChangeKind.NEGATIVE_PRICES:
            update.statuses.append(book.status)
        if book.status.reason == Reason.DELISTED:
            update.is_delisted = True
            del self._books[book.number]


def _status_after(status: Status, change: Any) -> Status:
    price, side = int(change["price"]), int(change["side"])
    if change["kind"] == ChangeKind.PHASE:
        phase, reason = int(change["phase"]), int(change["reason"])
        bands = status.lower_band, status.upper_band
        return Status(phase, reason, *bands, negative_prices=status.negative_prices)
    if change["kind"] == ChangeKind.NEGATIVE_PRICES:
        return status._replace(negative_prices=int(change["qty"]))
    if change["kind"] == ChangeKind.BAND:
        return (
            status._replace(upper_band=price) if side == BUY else status._replace(lower_band=price)
        )
    return status._replace(
        auction_price=price,
        auction_qty=int(change["qty"]),
        imbalance=int(change["leaves"]),
        imbalance_side=side,
    )
