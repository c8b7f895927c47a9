"""The route of balances, which asks each partition's primary."""

import asyncio
from typing import NotRequired
from weakref import WeakValueDictionary

from aiohttp import web
from typing_extensions import TypedDict

from twinbook.engine.errors import TwinbookError
from twinbook.engine.model.catalog import format_value
from twinbook.engine.records import FIRST_RULES, UNKNOWN
from twinbook.gateway.http import examples
from twinbook.gateway.http.errors import ApiError, Code
from twinbook.gateway.http.requests import Owner, Text
from twinbook.gateway.http.routing import Route, read_query, respond
from twinbook.gateway.web.order_entry import WebOrderEntry
from twinbook.gateway.web.router import OrderRouter
from twinbook.gateway.web.venue_link import VenueLink


class BalanceQuery(Owner):
    asset: Text | None = None


class BalanceView(TypedDict):
    """`held` is the part of `total` that open orders need, and `available` is the rest."""

    account: str
    asset: str
    total: str
    held: str
    available: str
    partition: NotRequired[str]


class BalanceList(TypedDict):
    """The balances that are not zero. `missing` names the partitions that are down."""

    balances: list[BalanceView]
    missing: NotRequired[list[str]]


class BalanceRoutes:
    """The HTTP handler for balances. An account has one query at a time, so it starves no other."""

    def __init__(self, router: OrderRouter, order_entry: WebOrderEntry, timeout_s: float) -> None:
        self._router = router
        self._order_entry = order_entry
        self._timeout_s = timeout_s
        self._turns: WeakValueDictionary[str, asyncio.Lock] = WeakValueDictionary()
        self.routes = [
            Route(
                "GET",
                "/v1/balances",
                self.list_balances,
                BalanceList,
                BalanceQuery,
                example=examples.BALANCES,
            )
        ]

    async def list_balances(self, request: web.Request) -> web.Response:
        """List what the account has of each asset."""
        key, query = self._order_entry.key_of(request), read_query(request, BalanceQuery)
        account, links = await self._order_entry.admit_reader(key, query)
        links = [link for link in links if link.client.serving] or links
        views = []
        try:
            async with (
                asyncio.timeout(self._timeout_s),
                self._turns.setdefault(account, asyncio.Lock()),
            ):
                for link in links:
                    views += await _balances_in(link, account)
        except (TimeoutError, TwinbookError) as error:
            cause = links[0].error or str(error) or "the venue did not answer in time"
            raise ApiError(Code.UNAVAILABLE, cause) from None
        listed = BalanceList(
            balances=[each for each in views if query.asset in (None, each["asset"])]
        )
        if missing := self._router.missing(links):
            listed["missing"] = missing
        return respond(listed)


async def _balances_in(link: VenueLink, account: str) -> list[BalanceView]:
    catalog = link.catalog
    if catalog.rules_version == FIRST_RULES or catalog.account_number(account) == UNKNOWN:
        return []
    views = []
    for balance in await link.client.balances(account):
        total, held, available = map(format_value, (balance.total, balance.held, balance.available))
        view = BalanceView(
            account=account, asset=balance.asset, total=total, held=held, available=available
        )
        if link.label:
            view["partition"] = link.label
        views.append(view)
    return views
