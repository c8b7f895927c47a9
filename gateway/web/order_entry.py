"""Order entry and order queries, shared by the HTTP routes and the private stream."""

import asyncio
import bisect
import hashlib
import hmac
import itertools
import time
from collections.abc import Awaitable, Iterable, Iterator
from dataclasses import dataclass
from urllib.parse import quote

from aiohttp import web

from twinbook.engine.errors import InputError
from twinbook.engine.model.commands import pack_order
from twinbook.engine.records import UNKNOWN, Action, Side
from twinbook.gateway.http.connections import ConnectionLimiter, HttpConnection
from twinbook.gateway.http.errors import ApiError, Code
from twinbook.gateway.http.metrics import Metrics
from twinbook.gateway.http.partitions import own_symbol, require_book
from twinbook.gateway.http.requests import Instruction, Owner, PageQuery, Target
from twinbook.gateway.http.responses import Answer, OrderList, OrderView
from twinbook.gateway.http.routing import read_bearer
from twinbook.gateway.web.live_orders import Order, order_view
from twinbook.gateway.web.router import OrderRouter, Routing
from twinbook.gateway.web.store import IdempotencyClaim
from twinbook.gateway.web.venue_link import VenueLink
from twinbook.replication.access.keys import Key, KeyRole, Keys
from twinbook.replication.access.rate_limits import RateLimits

_COLUMNS = set(Instruction.model_fields) - {"account", "legs"}
_TERMS = _COLUMNS - {"action", "id", "symbol"}
_TO_JSON = Instruction.__pydantic_serializer__.to_json
_ACTIONS = {action.name.lower(): action for action in Action}


@dataclass(slots=True)
class CommandDraft:
    """An instruction that has been routed, and is yet to be put in each partition's numbers."""

    key: Key
    account: str
    instruction: Instruction
    routing: Routing
    limits: RateLimits | None  # until it has been charged: once, however many partitions it goes to

    def pack_for(self, link: VenueLink) -> bytes:
        """Return the command's records, and count it against the account's rate limit."""
        instruction, symbol, catalog = self.instruction, self.routing.symbol, link.catalog
        id, given = instruction.id or "0", vars(instruction)
        if instruction.action == "modify" and not instruction.symbol:  # in its own book's terms
            if symbol:
                symbol = own_symbol(catalog, symbol)
            elif order := link.orders_of(self.account).get(id):
                symbol = catalog.instruments[order.instrument].symbol
        terms = {name: given[name] for name in instruction.model_fields_set & _TERMS}
        try:
            data = pack_order(
                catalog, 0, _ACTIONS[instruction.action], id, symbol, self.account, **terms
            )
        except ValueError as error:
            raise ApiError(Code.BAD_REQUEST, str(error)) from None
        if self.limits:
            _charge(self.limits, self.key, self.account, "commands")
            self.limits = None
        return data


class WebOrderEntry:
    """The handler of web clients' commands and queries, with checks of keys and rate limits."""

    def __init__(
        self,
        router: OrderRouter,
        keys: Keys,
        commands: RateLimits,
        reads: RateLimits,
        limiter: ConnectionLimiter,
        metrics: Metrics,
    ) -> None:
        self._router = router
        self._keys = keys
        self._commands = commands
        self._reads = reads
        self._limiter = limiter
        self._metrics = metrics

    def key_of(self, request: web.Request) -> Key:
        """Return the key in a request's Authorization header."""
        return self.identify(read_bearer(request.headers), HttpConnection.of(request.transport))

    def identify(self, secret: str, connection: HttpConnection) -> Key:
        """Return a bearer's key, and count the connection against its account."""
        shown, (last, key) = secret.encode(errors="replace"), connection.bearer or (b"", None)
        if key and hmac.compare_digest(shown, last) and self._keys.is_current(key):
            return key
        if (key := self._keys.find(secret)) is None:
            raise ApiError(Code.UNAUTHORIZED, "the key is wrong, or has been revoked")
        self._limiter.authenticate(connection, key.account)
        connection.bearer = shown, key
        return key

    def require_current(self, key: Key) -> None:
        """Refuse a key that has been revoked since it was presented."""
        if not self._keys.is_current(key):
            raise ApiError(Code.UNAUTHORIZED, "the key has been revoked")

    async def instruct(
        self, key: Key, instruction: Instruction, idempotency_key: str | None
    ) -> tuple[Answer, bool]:
        """Run a command, unless its key has run it. Return the answer, and whether it is old."""
        if key.role is KeyRole.DROP_COPY:
            raise ApiError(Code.FORBIDDEN, "a drop-copy key cannot trade")
        account, idempotency = self._account_of(key, instruction), None
        if idempotency_key:
            meaning = _TO_JSON(instruction, include=_COLUMNS, exclude_defaults=True)
            idempotency = IdempotencyClaim(
                account, idempotency_key, hashlib.sha256(meaning).digest()
            )
        began = time.monotonic()
        routing = self._router.route(account, instruction, idempotency)
        command = CommandDraft(key, account, instruction, routing, self._commands)
        try:
            if self._router.partitions.is_partitioned:
                answer, is_repeat = await self._submit_to_all(command)
            else:
                answer, is_repeat = await self._submit(command, routing.links[0])
        finally:
            self._router.release(account, instruction, routing)
        self._metrics.count_command(instruction.action, answer, is_repeat, time.monotonic() - began)
        return answer, is_repeat

    async def admit_reader(self, key: Key, owner: Owner) -> tuple[str, list[VenueLink]]:
        """Count one read. Return the account that it is of, and the links that can answer it."""
        account = self._account_of(key, owner)
        _charge(self._reads, key, account, "reads")
        links = await self._router.current()
        self.require_current(key)
        if all(link.catalog.account_number(account) == UNKNOWN for link in links):
            raise _not_opened(account)
        return account, links

    async def order(self, key: Key, target: Target, id: str) -> OrderView:
        """Return one live order."""
        account, current = await self.admit_reader(key, target)
        if target.symbol:
            link, instrument = await self._instrument(target.symbol)
        elif order_link := self._router.link_with_order(account, id):
            link, instrument = order_link, None
        elif missing := self._router.missing(current):
            raise ApiError(Code.UNAVAILABLE, f"the order may be in {missing[0]}, which is down")
        else:
            link, instrument = current[0], None
        await link.until_between_commands(account)
        order = link.orders_of(account).get(id)
        if order is None or instrument not in (None, order.instrument):
            path = f"/v1/history/orders/{quote(id[:64], safe='', errors='replace')}"
            raise ApiError(
                Code.NOT_FOUND,
                f"the account has no live order {id[:64]!r}; if it has ended, see {path}",
            )
        return order_view(order, link.catalog)

    async def orders(self, key: Key, page: PageQuery) -> OrderList:
        """Return a page of live orders, a partition at a time."""
        router, partitions = self._router, self._router.partitions
        after = dict(zip(router.links, partitions.parse_position(page.after), strict=True))
        (account, links), instrument = await self.admit_reader(key, page), None
        missing = [] if page.symbol else router.missing(links)
        if page.symbol:
            link, instrument = await self._instrument(page.symbol)
            links = [link]
        while True:
            for link in links:
                await link.until_between_commands(account)
            async with router.budget.turn(account):
                if not any(link.is_mid_command(account) for link in links):
                    listed = self._page(account, links, after, instrument, page)
                    break
        if missing:
            listed["missing"] = missing
        return listed

    def _account_of(self, key: Key, owner: Owner) -> str:
        name = owner.account or key.account
        if not name:
            raise ApiError(Code.BAD_REQUEST, "account: an operator's key must name one")
        is_allowed = name == key.account or key.role is KeyRole.OPERATOR
        if not (is_allowed or key in self._keys.allowing(name)):
            own = "other accounts" if key.more_accounts else f"the account {key.account!r} alone"
            raise ApiError(Code.FORBIDDEN, f"this key is for {own}")
        return name

    def _page(
        self,
        account: str,
        links: list[VenueLink],
        after: dict[VenueLink, int],
        instrument: int | None,
        page: PageQuery,
    ) -> OrderList:
        router, side = self._router, page.side and Side[page.side.upper()]
        wanted: Iterator[tuple[VenueLink, Order]] = (
            (link, order)
            for link in links
            for order in _numbered_after(link.orders_of(account), after[link])
            if instrument in (None, order.instrument) and side in (None, order.side)
        )
        views = []
        for link, order in itertools.islice(wanted, page.limit):
            views.append(order_view(order, link.catalog))
            after[link] = order.number
        position = router.partitions.position([*after.values()])
        following = str(position) if next(wanted, None) else None
        return OrderList(seq=router.position, orders=views, next=following)

    async def _instrument(self, symbol: str) -> tuple[VenueLink, int]:
        link = self._router.link_of(symbol)
        await link.until_caught_up()
        try:
            return link, require_book(link.catalog, symbol)
        except InputError as error:
            raise ApiError(Code.NOT_FOUND, str(error)) from None

    async def _submit_to_all(self, command: CommandDraft) -> tuple[Answer, bool]:
        """Even a lone partition is gathered, so that a stream's instructions keep their order."""
        submits = (self._submit(command, link) for link in command.routing.links)
        answers, repeats = zip(*await asyncio.gather(*map(_or_error, submits)), strict=True)
        if len(answers) > 1:
            action = command.instruction.action
            return await self._router.join(command.account, action, answers), all(repeats)
        if isinstance(answers[0], ApiError):
            raise answers[0]
        return answers[0], repeats[0]

    async def _submit(self, command: CommandDraft, link: VenueLink) -> tuple[Answer, bool]:
        if link.must_wait:
            await link.until_caught_up()
        self.require_current(command.key)
        if link.catalog.account_number(command.account) == UNKNOWN:
            raise _not_opened(command.account)
        return await link.submit(command.account, command.routing.idempotency, command.pack_for)


def _numbered_after(orders: dict[str, Order], number: int) -> Iterable[Order]:
    if not number:
        return orders.values()
    listed = list(orders.values())
    first = bisect.bisect_right(listed, number, key=lambda order: order.number)
    return itertools.islice(listed, first, None)


async def _or_error(result: Awaitable[tuple[Answer, bool]]) -> tuple[Answer | ApiError, bool]:
    try:
        return await result
    except ApiError as error:
        return error, False


def _not_opened(account: str) -> ApiError:
    return ApiError(Code.FORBIDDEN, f"the account {account!r} has not been opened")


def _charge(limits: RateLimits, key: Key, account: str, what: str) -> None:
    if key.role is not KeyRole.OPERATOR and not limits.allow(account, time.monotonic()):
        raise ApiError(Code.RATE_LIMITED, f"the account has sent too many {what} this second")
