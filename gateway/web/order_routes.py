"""The routes that need a key: orders, and the private stream."""

from collections.abc import Mapping

from aiohttp import web

from twinbook.gateway.http import examples, requests
from twinbook.gateway.http.connections import ConnectionLimiter, HttpConnection
from twinbook.gateway.http.direct import PlainRequest, Reply
from twinbook.gateway.http.errors import ApiError, Code
from twinbook.gateway.http.requests import (
    Changes,
    Instruction,
    PageQuery,
    Selection,
    Subscription,
    Target,
)
from twinbook.gateway.http.responses import OrderList, OrderView, Outcome
from twinbook.gateway.http.routing import (
    IDEMPOTENCY_HEADER,
    JSON,
    REPLAYED_HEADER,
    Route,
    read_bearer,
    read_body,
    read_query,
    respond,
)
from twinbook.gateway.web.order_entry import WebOrderEntry
from twinbook.gateway.web.private_stream import Stream, Streams
from twinbook.replication.access.keys import Key

_REPLAYED = {REPLAYED_HEADER: "true"}


class OrderRoutes:
    """The HTTP handlers for orders and for opening a private stream."""

    def __init__(
        self, order_entry: WebOrderEntry, limiter: ConnectionLimiter, streams: Streams
    ) -> None:
        self._order_entry = order_entry
        self._limiter = limiter
        self._streams = streams
        self._key_of = order_entry.key_of
        self.routes = [
            Route(
                "POST",
                "/v1/orders",
                self.enter_order,
                Outcome,
                body=Instruction,
                example=examples.ENTERED,
            ),
            Route(
                "GET",
                "/v1/orders",
                self.list_orders,
                OrderList,
                PageQuery,
                example=examples.LIVE_ORDERS,
            ),
            Route(
                "DELETE",
                "/v1/orders",
                self.cancel_orders,
                Outcome,
                Selection,
                example=examples.CANCELLED,
            ),
            Route(
                "GET",
                "/v1/orders/{id}",
                self.get_order,
                OrderView,
                Target,
                example=examples.LIVE_ORDER,
            ),
            Route(
                "PATCH",
                "/v1/orders/{id}",
                self.modify_order,
                Outcome,
                body=Changes,
                example=examples.MODIFIED,
            ),
            Route(
                "DELETE",
                "/v1/orders/{id}",
                self.cancel_order,
                Outcome,
                Selection,
                example=examples.CANCELLED,
            ),
            Route("GET", "/v1/stream", self.stream, query=Subscription),
        ]

    async def enter_order(self, request: web.Request) -> web.Response:
        """Enter an order, or run any other row of an order file."""
        key = self._key_of(request)
        instruction = await read_body(request, Instruction, self._limiter.limits.request_timeout_s)
        return await self._instruct(request, key, instruction)

    async def enter_plain_order(self, connection: HttpConnection, request: PlainRequest) -> Reply:
        """Do as `enter_order` does, for a request that has come by the direct path."""
        key = self._order_entry.identify(read_bearer(request.headers), connection)
        instruction = requests.read(Instruction, request.body)
        once = _idempotency_key(request.headers)
        (status, body), is_repeat = await self._order_entry.instruct(key, instruction, once)
        return Reply(status, body, _REPLAYED if is_repeat else {})

    async def modify_order(self, request: web.Request) -> web.Response:
        """Change a live order."""
        key = self._key_of(request)
        changes = await read_body(request, Changes, self._limiter.limits.request_timeout_s)
        return await self._instruct(request, key, _instruction(request, "modify", changes))

    async def cancel_order(self, request: web.Request) -> web.Response:
        """Cancel a live order."""
        key, selection = self._key_of(request), read_query(request, Selection)
        return await self._instruct(request, key, _instruction(request, "cancel", selection))

    async def cancel_orders(self, request: web.Request) -> web.Response:
        """Cancel all the account's orders, or those of one symbol or side."""
        key, selection = self._key_of(request), read_query(request, Selection)
        if request.body_exists:  # ignoring what it says would cancel too much
            raise ApiError(Code.BAD_REQUEST, "give symbol and side as parameters, with no body")
        return await self._instruct(request, key, _instruction(request, "mass_cancel", selection))

    async def list_orders(self, request: web.Request) -> web.Response:
        """List the account's live orders, from every channel."""
        return respond(
            await self._order_entry.orders(self._key_of(request), read_query(request, PageQuery))
        )

    async def get_order(self, request: web.Request) -> web.Response:
        """Describe a live order. One that has ended is at /v1/history/orders/{id}."""
        key, target = self._key_of(request), read_query(request, Target)
        return respond(await self._order_entry.order(key, target, request.match_info["id"]))

    async def stream(self, request: web.Request) -> web.StreamResponse:
        """Follow the account's events, and send instructions, on a WebSocket.

        Without an Authorization header, send `{"key": "..."}` first. The stream begins with
        `{"type": "subscribed", "seq"}` and goes on with `{"type": "events", "seq", "events"}`. To
        resume, give the last `seq` that was not null as `after`. An `Instruction`, with an optional
        `ref` and `idempotency_key`, is answered by `{"type": "answer", "ref", "status", ...}`.
        """
        key = self._key_of(request) if "Authorization" in request.headers else None
        stream = Stream(self._streams, HttpConnection.of(request.transport))
        return await stream.serve(request, key, read_query(request, Subscription))

    async def _instruct(
        self, request: web.Request, key: Key, instruction: Instruction
    ) -> web.Response:
        once = _idempotency_key(request.headers)
        (status, body), is_repeat = await self._order_entry.instruct(key, instruction, once)
        headers = _REPLAYED if is_repeat else None
        return web.Response(status=status, text=body, content_type=JSON, headers=headers)


def _idempotency_key(headers: Mapping[str, str]) -> str | None:
    given = headers.get(IDEMPOTENCY_HEADER.lower())
    if given is not None and not requests.IDEMPOTENCY_KEY.fullmatch(given):
        raise ApiError(
            Code.BAD_REQUEST, f"{IDEMPOTENCY_HEADER} must be 1 to 128 visible ASCII characters"
        )
    return given


def _instruction(request: web.Request, action: str, rest: requests.Body) -> Instruction:
    return requests.read(Instruction, {"action": action, **request.match_info, **dict(rest)})
