"""The history's parameters and answers, as the API has them."""

from collections.abc import Collection
from decimal import Decimal
from fractions import Fraction
from typing import Literal, NotRequired

import numpy as np
from pydantic import Field
from typing_extensions import TypedDict

from twinbook.engine.model.catalog import Catalog, Step, format_value
from twinbook.engine.model.funds import FundsRecord
from twinbook.engine.records import ABSENT, TEXT_BYTES, EventFlag, Reason, Side, TimeInForce
from twinbook.gateway.http.partitions import StreamPosition
from twinbook.gateway.http.requests import MAX_LISTED, Selection, Target, Text, Timestamp
from twinbook.gateway.http.responses import OrderTerms, price_text
from twinbook.gateway.web.history.records import FEE_AT, LAST, id_text
from twinbook.gateway.web.live_orders import order_type

AVERAGE_PLACES = 8  # beyond those of the tick

Status = Literal["filled", "cancelled", "expired"]

REASONS: dict[Status, Collection[int]] = {
    "filled": [Reason.NONE.value],
    "expired": [Reason.EXPIRED.value],
    "cancelled": [each.value for each in Reason if each not in (Reason.NONE, Reason.EXPIRED)],
}


class OrderChoice(Target):
    order: int | None = Field(None, ge=1, le=LAST, description="The venue's number for the order")


class HistoryQuery(OrderChoice, Selection):
    id: Text | None = Field(None, description="Your id, which several orders may have had")
    start: Timestamp | None = Field(None, alias="from", description="The earliest `time`")
    end: Timestamp | None = Field(None, alias="to", description="Only what is before this `time`")
    sort: Literal["oldest", "newest"] = Field("oldest", description="Which come first")
    after: str | None = Field(None, description="The `next` of the page before, or a `seq`")
    limit: int = Field(MAX_LISTED, ge=1, le=MAX_LISTED)


class OrderQuery(HistoryQuery):
    status: Status | None = None


class FillQuery(HistoryQuery):
    trade_id: int | None = Field(None, ge=1, le=LAST)
    busted: bool | None = None


class FillView(TypedDict):
    """Your side of a trade. `order` is the venue's number for the order that has your `id`.

    With `leg`, the order is a spread, and this is one leg of a fill that is listed too.
    A fill of a funded instrument has your `fee`, in `asset`; a rebate is negative.
    """

    trade_id: str
    seq: int
    time: str
    id: str
    order: str
    symbol: str
    side: str
    price: str
    qty: str
    liquidity: Literal["maker", "taker", "auction"]
    busted: bool
    fee: NotRequired[str]
    asset: NotRequired[str]
    implied: NotRequired[bool]
    leg: NotRequired[bool]
    partition: NotRequired[str]


class EndedOrderView(OrderTerms):
    """An order that ended at `seq` and `time`, with its last terms.

    `qty` is `filled` plus what was open at the end. `created` and `average_price` are null where
    they would need events from before the history begins.
    """

    qty: str
    filled: str
    average_price: str | None
    status: Status
    reason: str | None
    created: str | None
    time: str
    seq: int
    partition: NotRequired[str]


class EndedOrderDetail(EndedOrderView):
    """An ended order with its first 1,000 fills. `complete` tells whether those are all."""

    fills: list[FillView]
    complete: bool


class HistoryPage(TypedDict):
    seq: StreamPosition
    next: str | None
    since: str | None
    complete: bool
    missing: NotRequired[list[str]]


class EndedOrderList(HistoryPage):
    """Orders that had ended by `seq`. `next` is null on the last page.

    Nothing is lacking from the time `since` on, which is null if that is the venue's start.
    `complete` is false if the request reaches further back, or if a partition is `missing`.
    """

    orders: list[EndedOrderView]


class FillList(HistoryPage):
    """Fills through `seq`. The other fields are those of an `EndedOrderList`."""

    fills: list[FillView]


class PositionView(TypedDict):
    """What the account has bought of an instrument, less what it has sold."""

    symbol: str
    position: str
    delisted: NotRequired[bool]
    partition: NotRequired[str]


class PositionList(TypedDict):
    """The positions that are not flat at `seq`. Unless `complete`, some may be wrong or absent."""

    seq: StreamPosition
    positions: list[PositionView]
    complete: bool
    missing: NotRequired[list[str]]


def fill_view(
    entry: np.void, catalog: Catalog, partition: str | None, busts: Collection[int]
) -> FillView:
    """Describe a fill."""
    fill = _fields(entry)
    instrument, flags = catalog.instruments[fill["instrument"]], fill["flags"]
    view = FillView(
        trade_id=str(fill["trade_id"]),
        seq=fill["seq"],
        time=str(fill["time"]),
        id=id_text(entry),
        order=str(fill["order"]),
        symbol=instrument.symbol,
        side=Side(fill["side"]).name.lower(),
        price=instrument.tick.format(fill["price"]),
        qty=instrument.lot.format(fill["qty"]),
        liquidity="maker" if fill["is_maker"] else "taker",
        busted=fill["trade_id"] in busts,
    )
    if fill["asset0"]:
        fee = FundsRecord.unpack(entry.tobytes()[FEE_AT:].ljust(TEXT_BYTES, b"\0"))
        view["fee"], view["asset"] = format_value(fee.amount), fee.asset
    if flags & EventFlag.AUCTION:
        view["liquidity"] = "auction"
    if flags & EventFlag.IMPLIED:
        view["implied"] = True
    if flags & (EventFlag.MAKER_LEG if fill["is_maker"] else EventFlag.TAKER_LEG):
        view["leg"] = True
    if partition:
        view["partition"] = partition
    return view


def ended_order_view(entry: np.void, catalog: Catalog, partition: str | None) -> EndedOrderView:
    """Describe an ended order."""
    order = _fields(entry)
    instrument, reason = catalog.instruments[order["instrument"]], order["reason"]
    view = EndedOrderView(
        id=id_text(entry),
        order=str(order["order"]),
        symbol=instrument.symbol,
        side=Side(order["side"]).name.lower(),
        type=order_type(order["price"], order["stop_price"], order["trail"]),
        tif=TimeInForce(order["tif"]).name.lower(),
        price=price_text(instrument, order["price"]),
        stop_price=price_text(instrument, ABSENT if order["trail"] else order["stop_price"]),
        expires=str(order["expires"]) if order["tif"] == TimeInForce.GTD else None,
        qty=instrument.lot.format(order["filled"] + order["leaves"]),
        filled=instrument.lot.format(order["filled"]),
        average_price=_average_price(order, instrument.tick),
        status=next(status for status, reasons in REASONS.items() if reason in reasons),
        reason=Reason(reason).name.lower() if reason else None,
        created=str(order["created"]) if order["created"] else None,
        time=str(order["time"]),
        seq=order["seq"],
    )
    if order["trail"]:
        view["trail"] = instrument.tick.format(order["trail"])
    if partition:
        view["partition"] = partition
    return view


def _fields(entry: np.void) -> dict[str, int]:
    return dict(zip(entry.dtype.names or (), entry.item(), strict=True))


def _average_price(order: dict[str, int], tick: Step) -> str | None:
    """Round half to even, and drop any zeros that end the extra places."""
    if order["unpriced"] or not order["filled"]:
        return None
    value = (order["value_high"] << 64) + order["value_low"] % 2**64
    digits = round(Fraction(value * tick.units * 10**AVERAGE_PLACES, order["filled"]))
    places = tick.places + AVERAGE_PLACES
    while places > tick.places and not digits % 10:
        digits, places = digits // 10, places - 1
    return f"{Decimal(f'{digits}E-{places}'):f}"
