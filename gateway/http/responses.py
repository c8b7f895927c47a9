"""The bodies of responses. Decimals, ids and times are strings, which no JSON parser rounds."""

import json
from typing import Any, NamedTuple, NotRequired

import msgspec
from typing_extensions import TypedDict

from twinbook.engine.model.catalog import Catalog, Instrument, format_value
from twinbook.engine.records import ABSENT
from twinbook.gateway.http.partitions import StreamPosition

MAX_ANSWER_EVENTS = 10_000

_to_ascii_json = json.JSONEncoder(separators=(",", ":")).encode


def to_json(value: object) -> str:
    """Return compact JSON in ASCII, which can carry any text that a client has sent."""
    try:
        return msgspec.json.encode(value).decode("ascii")
    except (UnicodeError, TypeError):
        return _to_ascii_json(value)


class EventView(TypedDict):
    """A field that does not apply, or is another account's, is null. `time` counts nanoseconds.

    With `leg` or `maker_leg`, `id` or `maker_id` is a spread order, and the trade is one leg of a
    fill that the spread's own trade has reported. `implied` marks a match across books.

    `busted` repeats a trade that the operator has undone. A `modified` with the reason `self_trade`
    is a decrement, which no modify asked for.

    A trade of a funded instrument has your `fee` or `maker_fee`, in `asset`; a rebate is negative.
    `deposited`, `withdrawn` and `funds_rejected` have `asset`, `amount` and `ref`.
    """

    seq: int
    time: str
    event: str
    symbol: str | None
    account: str | None
    id: str | None
    side: str | None
    price: str | None
    qty: str | None
    leaves: str | None
    maker_id: str | None
    maker_leaves: str | None
    trade_id: str | None
    reason: str | None
    implied: NotRequired[bool]
    leg: NotRequired[bool]
    maker_leg: NotRequired[bool]
    fee: NotRequired[str]
    maker_fee: NotRequired[str]
    asset: NotRequired[str]
    amount: NotRequired[str]
    ref: NotRequired[str]


class Rest(TypedDict):
    """How many `events` a long answer leaves out. The private stream from `after` has them all."""

    events: int
    after: StreamPosition


class Outcome(TypedDict):
    """The account's events that a command caused. If it was rejected, `error` is the reason."""

    seq: StreamPosition
    partition: NotRequired[str]
    events: list[EventView]
    error: NotRequired[str]
    message: NotRequired[str]
    rest: NotRequired[Rest]


class OrderTerms(TypedDict):
    id: str
    order: str
    symbol: str
    side: str
    type: str
    tif: str
    price: str | None
    stop_price: str | None
    trail: NotRequired[str]
    expires: str | None


class OrderView(OrderTerms):
    """A live order. `order` is the venue's number for it, and `leaves` is what is open.

    Only a trailing stop has `trail`.
    """

    leaves: str
    filled: str
    shown: str


class OrderList(TypedDict):
    """Live orders as they were at `seq`, oldest first. `next` is null on the last page.

    `missing` names the partitions that the gateway has not reached since it started.
    """

    seq: StreamPosition
    orders: list[OrderView]
    next: str | None
    missing: NotRequired[list[str]]


class LegView(TypedDict):
    """Buying one of the spread buys `ratio` of `symbol`, or sells if that is negative."""

    symbol: str
    ratio: int


class InstrumentView(TypedDict):
    """With `base` and `quote`, its orders must be funded in those assets."""

    symbol: str
    tick: str
    lot: str
    legs: NotRequired[list[LegView]]
    base: NotRequired[str]
    quote: NotRequired[str]
    partition: NotRequired[str]


class InstrumentList(TypedDict):
    instruments: list[InstrumentView]
    missing: NotRequired[list[str]]


class PartitionHealth(TypedDict):
    """`status` is "ok", or says what is wrong."""

    status: str
    seq: int
    epoch: int


class Health(TypedDict):
    """`status` is "ok", or "degraded" while only some partitions trade."""

    status: str
    seq: StreamPosition
    epoch: NotRequired[int]
    partitions: NotRequired[dict[str, PartitionHealth]]


class Liveness(TypedDict):
    status: str


class Index(TypedDict):
    """Where to begin: what each of some paths has."""

    name: str
    paths: dict[str, str]


class Failure(TypedDict):
    """A mass cancel that has reached only some partitions has their `events`."""

    error: str
    message: str
    events: NotRequired[list[EventView]]
    rest: NotRequired[Rest]


class Answer(NamedTuple):
    """An `Outcome` as it is sent, the first time and on every retry."""

    status: int
    body: str


def instrument_view(catalog: Catalog, number: int, partition: str | None) -> InstrumentView:
    """Describe an instrument."""
    instrument = catalog.instruments[number]
    view = InstrumentView(
        symbol=instrument.symbol, tick=str(instrument.tick), lot=str(instrument.lot)
    )
    if instrument.legs:
        view["legs"] = [LegView(symbol=leg.symbol, ratio=leg.ratio) for leg in instrument.legs]
    if assets := catalog.funded.get(number):
        view["base"], view["quote"] = assets.base, assets.quote
    if partition:
        view["partition"] = partition
    return view


def with_fields(body: str, **fields: Any) -> str:
    """Put more fields at the start of a JSON object."""
    return f"{to_json(fields)[:-1]},{body[1:]}"


def price_text(instrument: Instrument, ticks: int) -> str | None:
    return None if ticks == ABSENT else format_value(instrument.tick.times(ticks))
