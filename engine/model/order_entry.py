"""The calls for entering one order at a time, shared by the embedded engine and the client."""

from abc import ABC, abstractmethod
from datetime import datetime
from typing import Any, Generic, TypedDict, TypeVar, Unpack

from twinbook.engine.model.catalog import Number
from twinbook.engine.model.commands import OrderId
from twinbook.engine.model.words import SideWord, StpWord, TifWord, TypeWord
from twinbook.engine.records import Action, OrderType, Side, Stp, TimeInForce

Answer = TypeVar("Answer")  # a list of events, or under asyncio a coroutine that returns one


class Owner(TypedDict, total=False):
    """Where an order belongs; by default, the first instrument and the first account."""

    symbol: str | None
    account: str | None


class Terms(Owner, total=False):
    """The optional terms of a new order, named as in an order file."""

    type: TypeWord | OrderType
    tif: TifWord | TimeInForce
    stop_price: Number | None
    display_qty: Number | None
    post_only: bool
    stp: StpWord | Stp | None
    expires: int | datetime | None
    trail: Number | None
    min_qty: Number | None
    quote_qty: Number | None


class Changes(Owner, total=False):
    """What else a modify may change. `total_qty` counts what has filled, and replaces `qty`."""

    total_qty: Number | None
    stop_price: Number | None
    display_qty: Number | None
    expires: int | datetime | None
    trail: Number | None


class OrderEntry(ABC, Generic[Answer]):
    """The order entry calls. Each returns the events that its command caused, a rejection included.

    Prices and quantities are `Decimal`, `int` or `str`; a float, being inexact, is a TypeError.
    A side or a term is a word, such as "buy", or a member of its enum, such as `Side.BUY`.
    """

    def submit(
        self,
        id: OrderId,
        side: SideWord | Side,
        price: Number | None,
        qty: Number | None,
        **terms: Unpack[Terms],
    ) -> Answer:
        """Enter an order. Its id must differ from those of the account's live orders."""
        return self._request(Action.NEW, id, side=side, price=price, qty=qty, **terms)

    def cancel(self, id: OrderId, **owner: Unpack[Owner]) -> Answer:
        """Cancel an order."""
        return self._request(Action.CANCEL, id, **owner)

    def modify(
        self,
        id: OrderId,
        *,
        price: Number | None = None,
        qty: Number | None = None,
        **changes: Unpack[Changes],
    ) -> Answer:
        """Change an order's price, its open quantity or other terms. What is not given stays."""
        return self._request(Action.MODIFY, id, price=price, qty=qty, **changes)

    def mass_cancel(self, *, side: SideWord | Side | None = None, **owner: Unpack[Owner]) -> Answer:
        """Cancel an account's orders: all, or those of one symbol or one side."""
        return self._request(Action.MASS_CANCEL, 0, side=side, **owner)

    @abstractmethod
    def _request(self, action: Action, id: OrderId, **fields: Any) -> Answer:
        """Run the command that `commands.order_command` builds from these arguments."""
