"""The routes of the history and of positions."""

from functools import partial

from aiohttp import web

from twinbook.gateway.http import examples
from twinbook.gateway.http.requests import Owner, Target
from twinbook.gateway.http.routing import Route, read_query, respond
from twinbook.gateway.web.history.queries import HistoryQueries, Reader
from twinbook.gateway.web.history.views import (
    EndedOrderDetail,
    EndedOrderList,
    FillList,
    FillQuery,
    OrderChoice,
    OrderQuery,
    PositionList,
)
from twinbook.gateway.web.order_entry import WebOrderEntry
from twinbook.replication.access.keys import Key


class HistoryRoutes:
    """The HTTP handlers for ended orders, fills and positions."""

    def __init__(self, order_entry: WebOrderEntry, queries: HistoryQueries) -> None:
        self._order_entry = order_entry
        self._queries = queries
        get, orders = partial(Route, "GET"), "/v1/history/orders"
        self.routes = [
            get(
                orders,
                self.list_ended_orders,
                EndedOrderList,
                OrderQuery,
                example=examples.ENDED_ORDERS,
            ),
            get(
                orders + "/{id}",
                self.get_ended_order,
                EndedOrderDetail,
                OrderChoice,
                example=examples.ENDED_ORDER,
            ),
            get("/v1/history/fills", self.list_fills, FillList, FillQuery, example=examples.FILLS),
            get(
                "/v1/positions",
                self.list_positions,
                PositionList,
                Target,
                example=examples.POSITIONS,
            ),
        ]

    async def list_ended_orders(self, request: web.Request) -> web.Response:
        """List the account's filled, cancelled and expired orders, from every channel."""
        key, query = self._order_entry.key_of(request), read_query(request, OrderQuery)
        return respond(await self._queries.orders(await self._admit(key, query), query))

    async def get_ended_order(self, request: web.Request) -> web.Response:
        """Describe an ended order, with its fills.

        Of several orders with the id, it is the last to end, unless `order` names another.
        """
        key, choice = self._order_entry.key_of(request), read_query(request, OrderChoice)
        reader, id = await self._admit(key, choice), request.match_info["id"]
        return respond(await self._queries.order(reader, choice, id))

    async def list_fills(self, request: web.Request) -> web.Response:
        """List the account's fills, from every channel."""
        key, query = self._order_entry.key_of(request), read_query(request, FillQuery)
        return respond(await self._queries.fills(await self._admit(key, query), query))

    async def list_positions(self, request: web.Request) -> web.Response:
        """List the account's positions that are not flat."""
        key, target = self._order_entry.key_of(request), read_query(request, Target)
        return respond(await self._queries.positions(await self._admit(key, target), target))

    async def _admit(self, key: Key, owner: Owner) -> Reader:
        return Reader(*await self._order_entry.admit_reader(key, owner))
