"""The market data routes of the gateway's HTTP port. The data is public, so none needs a key."""

from datetime import datetime
from functools import partial
from typing import Annotated, Any, NotRequired

from aiohttp import web
from pydantic import Field
from typing_extensions import TypedDict

from twinbook.engine.errors import InputError
from twinbook.engine.model.times import to_time
from twinbook.gateway.feed import examples
from twinbook.gateway.feed.books import TRADES_KEPT, Book
from twinbook.gateway.feed.candles.candle import DEFAULT_INTERVAL, INTERVALS, IntervalName
from twinbook.gateway.feed.candles.store import END_OF_TIME
from twinbook.gateway.feed.candles.views import CandleView, TickerFields, candle_view, ticker_view
from twinbook.gateway.feed.websocket.connection import Connection, PublicBudget
from twinbook.gateway.feed.websocket.encoder import JsonEncoder, StatusView, TradeView
from twinbook.gateway.feed.websocket.hub import Hub, Hubs
from twinbook.gateway.http.errors import ApiError, Code
from twinbook.gateway.http.limits import HttpLimits
from twinbook.gateway.http.requests import Body, Symbol, Timestamp, read
from twinbook.gateway.http.routing import Route, read_query, respond

MAX_CONNECTIONS = 1000
MAX_LEVELS = MAX_CANDLES = 1000


class Named(Body):
    symbol: Symbol


class Depth(Body):
    levels: Annotated[int, Field(ge=1, le=MAX_LEVELS, description="On each side")] = 10


class Latest(Body):
    limit: Annotated[int, Field(ge=1, le=TRADES_KEPT)] = 100


class CandleQuery(Body):
    interval: IntervalName = DEFAULT_INTERVAL
    start: Timestamp | None = Field(None, alias="from", description="The earliest `time`")
    end: Timestamp | None = Field(None, alias="to", description="Only what is before this `time`")
    limit: Annotated[int, Field(ge=1, le=MAX_CANDLES)] = 100


class CandleList(TypedDict):
    """Candles at `seq`, oldest first: the first from `from` on, or without it the latest.

    An interval with no trades has no candle. `next` is null on the last page. For the next page,
    give it as `from` if this request had one, and else as `to`.
    """

    symbol: str
    seq: int
    interval: IntervalName
    candles: list[CandleView]
    next: str | None


class TickerView(TickerFields):
    """The trades of the 24 hours from `time` on as one candle, and the best prices, at `seq`.

    `change` is `close` less `open`. `bid` and `ask` are a price, a quantity and a count of orders.
    """

    symbol: str
    seq: int


class BookView(TypedDict):
    """The shown book at `seq`, best first. A level is a price, a quantity and a count of orders.

    A spread, and a leg of one, also has implied levels: a price and a quantity.
    """

    symbol: str
    seq: int
    status: StatusView
    bids: list[list[Any]]
    asks: list[list[Any]]
    implied_bids: NotRequired[list[list[str]]]
    implied_asks: NotRequired[list[list[str]]]


class TradeList(TypedDict):
    """The latest trades at `seq`, oldest first."""

    symbol: str
    seq: int
    trades: list[TradeView]


class MarketRoutes:
    """The HTTP handlers for books, trades, candles, tickers and opening a market data WebSocket."""

    def __init__(self, hubs: Hubs, limits: HttpLimits) -> None:
        self._hubs = hubs
        self._limits = limits
        self._budget = PublicBudget()
        get = partial(Route, "GET", needs_key=False)
        self.routes = [
            get("/v1/book/{symbol}", self.show_book, BookView, Depth, example=examples.BOOK),
            get(
                "/v1/trades/{symbol}", self.list_trades, TradeList, Latest, example=examples.TRADES
            ),
            get(
                "/v1/candles/{symbol}",
                self.list_candles,
                CandleList,
                CandleQuery,
                example=examples.CANDLES,
            ),
            get("/v1/ticker/{symbol}", self.show_ticker, TickerView, example=examples.TICKER),
            get("/v1/market", self.stream_market),
        ]

    async def show_book(self, request: web.Request) -> web.Response:
        """Show the best levels of a book, and its phase."""
        levels, hub = read_query(request, Depth).levels, await self._hub(request)
        async with self._budget.turn():
            book = _book(hub, request)
            encoder, symbol = JsonEncoder(book), book.instrument.symbol
            bids, asks = (
                [*map(encoder.level, book_side.best(levels))]
                for book_side in (book.bids, book.asks)
            )
            status, seq = encoder.status(book.status), hub.seq
            view = BookView(symbol=symbol, seq=seq, status=status, bids=bids, asks=asks)
            if hub.pipeline and hub.pipeline.implied.is_linked(book.number):
                implied = hub.pipeline.implied.of(book.number)
                view["implied_bids"] = encoder.implied(implied.bids[:levels])
                view["implied_asks"] = encoder.implied(implied.asks[:levels])
            return respond(view)

    async def list_trades(self, request: web.Request) -> web.Response:
        """List an instrument's latest trades."""
        limit, hub = read_query(request, Latest).limit, await self._hub(request)
        async with self._budget.turn():
            book = _book(hub, request)
            trades = [*map(JsonEncoder(book).trade, book.latest_trades(limit))]
            symbol = book.instrument.symbol
            return respond(TradeList(symbol=symbol, seq=hub.seq, trades=trades))

    async def list_candles(self, request: web.Request) -> web.Response:
        """List an instrument's candles: open, high, low, close and volume for each interval."""
        query, hub = read_query(request, CandleQuery), await self._hub(request)
        await hub.wait_for_candles()
        async with self._budget.turn():
            return respond(candle_list(hub, _book(hub, request), query))

    async def show_ticker(self, request: web.Request) -> web.Response:
        """Show an instrument's last 24 hours, and its best prices."""
        read_query(request, Body)
        hub = await self._hub(request)
        await hub.wait_for_candles()
        async with self._budget.turn():
            book = _book(hub, request)
            fields = ticker_view(book, hub.require_candles())
            return respond({"symbol": book.instrument.symbol, "seq": hub.seq, **fields})

    async def stream_market(self, request: web.Request) -> web.WebSocketResponse:
        """Open a WebSocket for market data.

        Send `{"type": "subscribe", "channel": ..., "symbol": ...}` for a snapshot and then numbered
        updates. The channels are `l1`, `l2`, `l3`, `trades`, `status`, `ticker` and `candles`,
        which also takes an `interval`.
        """
        await self._hubs.until_any_open()
        if len(self._hubs.all[0].subscribers) >= MAX_CONNECTIONS:  # each is known to every hub
            raise ApiError(Code.RATE_LIMITED, f"market data has {MAX_CONNECTIONS} connections")
        return await Connection(self._hubs, self._budget, self._limits).serve(request)

    async def _hub(self, request: web.Request) -> Hub:
        symbol = read(Named, dict(request.match_info)).symbol
        return self._hubs.all[await self._hubs.partition_of(symbol)]


def candle_list(hub: Hub, book: Book, query: CandleQuery) -> CandleList:
    """Return a page of candles. One more is read, to tell whether another page follows."""
    start, end = _time(query.start, 0), _time(query.end, END_OF_TIME)
    is_forward, interval = query.start is not None, INTERVALS[query.interval]
    count = (query.limit + 1) * (1 if is_forward else -1)
    page = [*hub.require_candles().page(book.number, interval, start, end, count).items()]
    following = None
    if len(page) > query.limit:
        beyond, _ = page.pop(-1 if is_forward else 0)
        following = str(beyond if is_forward else page[0][0])
    return CandleList(
        symbol=book.instrument.symbol,
        seq=hub.seq,
        interval=query.interval,
        candles=[candle_view(book, *each) for each in page],
        next=following,
    )


def _time(moment: datetime | int | None, default: int) -> int:
    return default if moment is None else min(max(0, to_time(moment, "a time")), END_OF_TIME)


def _book(hub: Hub, request: web.Request) -> Book:
    try:
        return hub.book(request.match_info["symbol"])
    except InputError as error:
        raise ApiError(Code.NOT_FOUND, f"{error!s:.200}") from None
