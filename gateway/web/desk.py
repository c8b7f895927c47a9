"""What a key's holder may do, whether it asks by HTTP or on its stream."""

import hashlib
import itertools
import time

from twinbook.engine.commands import order_command
from twinbook.engine.layout import Rows
from twinbook.engine.records import UNKNOWN, Action, Side
from twinbook.gateway.keys import Key, KeyRole, Keys
from twinbook.gateway.limits import RateLimits
from twinbook.gateway.web.bodies import Instruction, Owner, Page
from twinbook.gateway.web.metrics import Metrics
from twinbook.gateway.web.problems import Code, Problem
from twinbook.gateway.web.relay import Relay
from twinbook.gateway.web.store import Claim
from twinbook.gateway.web.views import Answer, OrderList, OrderView, order_view

_COLUMNS = set(Instruction.model_fields) - {"account"}


class WebDesk:
    def __init__(
        self, relay: Relay, keys: Keys, commands: RateLimits, reads: RateLimits, metrics: Metrics
    ) -> None:
        self._relay = relay
        self._keys = keys
        self._commands = commands
        self._reads = reads
        self._metrics = metrics

    def identify(self, secret: str) -> Key:
        """Return a bearer's key."""
        if (key := self._keys.find(secret)) is None:
            raise Problem(Code.UNAUTHORIZED, "the key is wrong, or has been revoked")
        return key

    def require_current(self, key: Key) -> None:
        """Refuse a key that has been revoked since it was presented."""
        if not self._keys.is_current(key):
            raise Problem(Code.UNAUTHORIZED, "the key has been revoked")

    async def instruct(
        self, key: Key, instruction: Instruction, idempotency_key: str | None
    ) -> tuple[Answer, bool]:
        """Run a command, unless its key has run it. Return the answer, and whether it is old."""
        if key.role is KeyRole.DROP_COPY:
            raise Problem(Code.FORBIDDEN, "a drop-copy key cannot trade")
        account = await self._account_meant(key, instruction)
        claim = None
        if idempotency_key:
            meaning = instruction.model_dump_json(include=_COLUMNS, exclude_defaults=True)
            claim = Claim(account, idempotency_key, hashlib.sha256(meaning.encode()).digest())
        began = time.monotonic()
        answer, is_repeat = await self._relay.submit(
            account, claim, lambda: self._command(key, account, instruction)
        )
        self._metrics.count_command(instruction.action, answer, is_repeat, time.monotonic() - began)
        return answer, is_repeat

    async def admit_reader(self, key: Key, owner: Owner) -> int:
        """Count one read, and return the number of the account that it is of."""
        _charge(self._reads, key, "reads")
        return await self._account_meant(key, owner)

    async def order(self, key: Key, owner: Owner, id: str) -> OrderView:
        """Return one live order."""
        order = self._relay.orders.of(await self.admit_reader(key, owner)).get(id)
        if order is None:
            raise Problem(Code.NOT_FOUND, f"the account has no live order {id[:64]!r}")
        return order_view(order, self._relay.catalog)

    async def orders(self, key: Key, page: Page) -> OrderList:
        """Return a page of live orders."""
        account, catalog = await self.admit_reader(key, page), self._relay.catalog
        instrument = None if page.symbol is None else catalog.instrument_number(page.symbol)
        if instrument == UNKNOWN:
            raise Problem(Code.NOT_FOUND, f"there is no symbol {page.symbol!r}")
        side, after = page.side and Side[page.side.upper()], page.after
        wanted = (
            order
            for order in self._relay.orders.of(account).values()
            if order.number > after
            and instrument in (None, order.instrument)
            and side in (None, order.side)
        )
        views = [order_view(order, catalog) for order in itertools.islice(wanted, page.limit)]
        following = views[-1]["order"] if next(wanted, None) else None
        return OrderList(seq=self._relay.history.seq, orders=views, next=following)

    async def _account_meant(self, key: Key, owner: Owner) -> int:
        name = owner.account or key.account
        if not name:
            raise Problem(Code.BAD_REQUEST, "account: an operator's key must name one")
        if key.role is not KeyRole.OPERATOR and name != key.account:
            raise Problem(Code.FORBIDDEN, f"this key is for the account {key.account!r} alone")
        await self._relay.until_caught_up()
        self.require_current(key)
        if (number := self._relay.catalog.account_number(name)) == UNKNOWN:
            raise Problem(Code.FORBIDDEN, f"the account {name!r} has not been opened")
        return number

    def _command(self, key: Key, account: int, instruction: Instruction) -> Rows:
        catalog = self._relay.catalog
        fields = {name: getattr(instruction, name) for name in _COLUMNS}
        action, id = Action[fields.pop("action").upper()], fields.pop("id") or "0"
        # A modify's amounts count the ticks and lots of the order's own instrument.
        if action == Action.MODIFY and (order := self._relay.orders.of(account).get(id)):
            fields["symbol"] = instruction.symbol or catalog.instruments[order.instrument].symbol
        try:
            command = order_command(
                catalog, action, id, account=catalog.accounts[account], **fields
            )
        except ValueError as error:
            raise Problem(Code.BAD_REQUEST, str(error)) from None
        _charge(self._commands, key, "commands")
        return command


def _charge(limits: RateLimits, key: Key, what: str) -> None:
    if key.role is not KeyRole.OPERATOR and not limits.allow(key.account, time.monotonic()):
        raise Problem(Code.RATE_LIMITED, f"the account has sent too many {what} this second")
