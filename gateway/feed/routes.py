"""The market data routes of the gateway's HTTP port. The data is public, so none needs a key."""

from typing import Annotated, Any, NotRequired

from aiohttp import web
from pydantic import Field
from typing_extensions import TypedDict

from twinbook.engine.errors import InputError
from twinbook.gateway.feed.books import TRADES_KEPT, Book
from twinbook.gateway.feed.websocket.connection import Connection, PublicBudget
from twinbook.gateway.feed.websocket.encoder import JsonEncoder, StatusView, TradeView
from twinbook.gateway.feed.websocket.subscriptions import Hub, Hubs
from twinbook.gateway.http.errors import ApiError, Code
from twinbook.gateway.http.limits import HttpLimits
from twinbook.gateway.http.requests import Body, Symbol, read
from twinbook.gateway.http.routing import Route, read_query, respond

MAX_CONNECTIONS = 1000
MAX_LEVELS = 1000


class Named(Body):
    symbol: Symbol


class Depth(Body):
    levels: Annotated[int, Field(ge=1, le=MAX_LEVELS, description="On each side")] = 10


class Latest(Body):
    limit: Annotated[int, Field(ge=1, le=TRADES_KEPT)] = 100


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
    """The HTTP handlers for books, trades and opening a market data WebSocket."""

    def __init__(self, hubs: Hubs, limits: HttpLimits) -> None:
        self._hubs = hubs
        self._limits = limits
        self._budget = PublicBudget()
        self.routes = [
            Route("GET", "/v1/book/{symbol}", self.show_book, BookView, Depth, needs_key=False),
            Route(
                "GET", "/v1/trades/{symbol}", self.list_trades, TradeList, Latest, needs_key=False
            ),
            Route("GET", "/v1/market", self.stream_market, needs_key=False),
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

    async def stream_market(self, request: web.Request) -> web.WebSocketResponse:
        """Open a WebSocket for market data.

        Send `{"type": "subscribe", "channel": ..., "symbol": ...}` for a snapshot and then numbered
        updates. The channels are `l1`, `l2`, `l3`, `trades` and `status`.
        """
        await self._hubs.until_any_open()
        if len(self._hubs.all[0].subscribers) >= MAX_CONNECTIONS:  # each is known to every hub
            raise ApiError(Code.RATE_LIMITED, f"market data has {MAX_CONNECTIONS} connections")
        return await Connection(self._hubs, self._budget, self._limits).serve(request)

    async def _hub(self, request: web.Request) -> Hub:
        symbol = read(Named, dict(request.match_info)).symbol
        return self._hubs.all[await self._hubs.partition_of(symbol)]


def _book(hub: Hub, request: web.Request) -> Book:
    try:
        return hub.book(request.match_info["symbol"])
    except InputError as error:
        raise ApiError(Code.NOT_FOUND, f"{error!s:.200}") from None
