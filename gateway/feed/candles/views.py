"""Candles and the ticker as JSON values."""

from typing import Any

from typing_extensions import TypedDict

from twinbook.engine.model.catalog import Step
from twinbook.gateway.feed.books import Book
from twinbook.gateway.feed.candles.candle import Candle
from twinbook.gateway.feed.candles.history import CandleHistory


class CandleView(TypedDict):
    """The trades of the interval that starts at `time`, in nanoseconds since 1970.

    `turnover` adds up price times quantity. The prices are null if no trade set one.
    """

    time: str
    open: str | None
    high: str | None
    low: str | None
    close: str | None
    volume: str
    turnover: str
    trades: int


class TickerFields(CandleView):
    """The trades of the last 24 hours as one candle, and the best prices."""

    change: str | None
    bid: list[Any] | None
    ask: list[Any] | None


def candle_view(book: Book, start: int, candle: Candle) -> CandleView:
    """Describe a candle in exact decimals."""
    tick, lot = book.instrument.tick, book.instrument.lot
    first, high, low, close = map(tick.format, candle.prices) if candle.prices else [None] * 4
    return {
        "time": str(start),
        "open": first,
        "high": high,
        "low": low,
        "close": close,
        "volume": lot.format(candle.volume),
        "turnover": Step(tick.units * lot.units, tick.places + lot.places).format(candle.turnover),
        "trades": candle.trades,
    }


def ticker_view(book: Book, history: CandleHistory) -> TickerFields:
    """Describe an instrument's last 24 hours."""
    start, day = history.last_day(book.number)
    price, qty = book.instrument.tick.format, book.instrument.lot.format
    bid, ask = (
        next(([price(each.price), qty(each.qty), each.orders] for each in side.best(1)), None)
        for side in (book.bids, book.asks)
    )
    change = price(day.prices.close - day.prices.open) if day.prices else None
    return {**candle_view(book, start, day), "change": change, "bid": bid, "ask": ask}
