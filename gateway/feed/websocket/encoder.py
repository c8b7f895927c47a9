"""Market data as JSON values. Amounts and ids are strings, since JSON's numbers are not exact."""

from typing import Any, NotRequired

from typing_extensions import TypedDict

from twinbook.engine.records import ABSENT, Phase, Reason
from twinbook.gateway.feed.books import Book, Level, Status, Trade
from twinbook.gateway.feed.changes import TradeCondition

SIDES = (None, "buy", "sell")
CHECKSUM_MODULUS = 2**32


class TradeView(TypedDict):
    """`side` is the taker's, and null in an auction. `time` counts nanoseconds since 1970.

    `implied` marks part of a match across books, and `leg` a leg between two spread orders.
    """

    trade_id: str
    time: str
    price: str
    qty: str
    side: str | None
    implied: NotRequired[bool]
    leg: NotRequired[bool]


class AuctionView(TypedDict):
    """`qty` would trade at `price`, and `imbalance` be left over on `side`."""

    price: str | None
    qty: str
    imbalance: str
    side: str | None


class StatusView(TypedDict):
    phase: str
    reason: str | None
    lower_band: str | None
    upper_band: str | None
    auction: AuctionView | None


class JsonEncoder:
    """An encoder of one book's levels, trades and status as JSON values."""

    def __init__(self, book: Book) -> None:
        self.price, self.qty = book.instrument.tick.format, book.instrument.lot.format

    def level(self, level: Level) -> list[Any]:
        """Return a level's price, quantity and number of orders."""
        return [self.price(level.price), self.qty(level.qty), level.orders]

    def implied(self, levels: list[tuple[int, int]]) -> list[list[str]]:
        """Return the price and quantity of each implied level."""
        return [[self.price(price), self.qty(qty)] for price, qty in levels]

    def trade(self, trade: Trade) -> TradeView:
        """Describe a trade."""
        view: TradeView = {
            "trade_id": str(trade.trade_id),
            "time": str(trade.time),
            "price": self.price(trade.price),
            "qty": self.qty(trade.qty),
            "side": SIDES[trade.side],
        }
        if trade.conditions & TradeCondition.IMPLIED:
            view["implied"] = True
        if trade.conditions & TradeCondition.LEG:
            view["leg"] = True
        return view

    def status(self, status: Status) -> StatusView:
        """Describe an instrument's phase, bands and auction."""
        return {
            "phase": Phase(status.phase).name.lower(),
            "reason": Reason(status.reason).name.lower() if status.reason else None,
            "lower_band": self._price_if_any(status.lower_band),
            "upper_band": self._price_if_any(status.upper_band),
            "auction": None if status.auction_qty == ABSENT else self._auction(status),
        }

    def _auction(self, status: Status) -> AuctionView:
        return {
            "price": self._price_if_any(status.auction_price),
            "qty": self.qty(status.auction_qty),
            "imbalance": self.qty(status.imbalance),
            "side": SIDES[status.imbalance_side],
        }

    def _price_if_any(self, price: int) -> str | None:
        return None if price == ABSENT else self.price(price)
