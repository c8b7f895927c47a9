"""Builders of command records. Each returns one command, after any text records that it needs."""

import re
import struct
from collections.abc import Mapping, Sequence
from datetime import datetime
from enum import IntEnum
from typing import Any

import numpy as np

from twinbook.engine.errors import InputError
from twinbook.engine.model.batches import (
    LEG_TERM,
    build_command,
    data_records,
    join_commands,
    pack_texts,
)
from twinbook.engine.model.calendars import CALENDAR_KEYS, set_calendar
from twinbook.engine.model.catalog import (
    MAX_PLAIN_DIGITS,
    OUT_OF_RANGE,
    Catalog,
    Instrument,
    Leg,
    Number,
    Step,
    check_text,
    to_decimal,
)
from twinbook.engine.model.fund_commands import FUNDING_KEYS, funding_commands
from twinbook.engine.model.legs import combination, is_combination, parse_legs
from twinbook.engine.model.parameters import Scope, specs_of
from twinbook.engine.model.schedule import Schedule
from twinbook.engine.model.shared_field import pack_shared_field
from twinbook.engine.model.times import DAY_MS, time_of
from twinbook.engine.model.words import word_of
from twinbook.engine.records import (
    ABSENT,
    BY_LEGS,
    LATEST_TIME,
    MAX_LEGS,
    MAX_RATIO,
    OFF_GRID,
    RULES_VERSION,
    UNKNOWN,
    Action,
    Column,
    Command,
    CommandFlag,
    Epoch,
    Listing,
    Opening,
    OrderType,
    Parameter,
    Phase,
    PhaseChange,
    Scheduling,
    Setting,
    Side,
    Stp,
    TimeInForce,
)
from twinbook.engine.structs import Rows

OrderId = int | str

_WHOLE_NUMBER = re.compile(r"0|[1-9][0-9]{0,19}")
_COMMAND = struct.Struct("<bbb5xqiiQqqqqqbbbxi")  # a `Command`, with no sender
_ID_TYPES = (str, int, np.integer)
_INEXACT_COUNTS = frozenset((OFF_GRID, OUT_OF_RANGE, -OUT_OF_RANGE))
# Reading a member of an enum costs several times as much as reading a global.
_NEW, _MODIFY = Action.NEW.value, Action.MODIFY.value
_GTD, _CANCEL_BOTH = TimeInForce.GTD.value, Stp.CANCEL_BOTH.value
_LIMIT, _TRAILING_STOP = OrderType.LIMIT.value, OrderType.TRAILING_STOP.value
_DEFAULT_SYMBOL, _ID_COLUMN = CommandFlag.DEFAULT_SYMBOL.value, Column.ID


class _Words(dict[str | IntEnum, int]):
    """The values of one term of an order, by word or by member. Any other raises ValueError."""

    def __init__(self, what: str, choices: type[IntEnum]) -> None:
        members = choices.__members__.items()
        super().__init__((name.lower(), each.value) for name, each in members if name != "NONE")
        self._what, self._choices = what, choices

    def __missing__(self, word: str | IntEnum) -> int:
        if isinstance(word, self._choices):
            return word.value
        raise ValueError(f"{self._what} must be one of {', '.join(map(str, self))}, not {word!r}")


_TYPES, _TIFS = _Words("type", OrderType), _Words("tif", TimeInForce)
_SIDES, _STPS = _Words("side", Side), _Words("stp", Stp)


def canonical_id(order_id: OrderId) -> OrderId:
    """Return an id as the engine keeps it: the canonical digits of a u64 are that number."""
    if type(order_id) is int and 0 <= order_id < 2**64:
        return order_id
    if type(order_id) is str and not order_id.isdigit():
        return check_text(order_id, "an id")
    if not isinstance(order_id, _ID_TYPES) or isinstance(order_id, bool):
        raise TypeError(f"an id must be an int or a str, not {order_id!r}")
    text = str(order_id)
    if _WHOLE_NUMBER.fullmatch(text) and int(text) < 2**64:
        return int(text)
    return check_text(text, "an id")


def order_command(catalog: Catalog, action: Action, id: OrderId, **fields: Any) -> Rows:
    """Build a client's command, from the fields that `pack_order` takes."""
    return np.frombuffer(bytearray(pack_order(catalog, 0, action, id, **fields)), Command.dtype)


def pack_order(
    catalog: Catalog,
    request: int,
    action: Action,
    id: OrderId,
    symbol: str | None = None,
    account: str | None = None,
    side: str | Side | None = None,
    price: Number | None = None,
    qty: Number | None = None,
    type: str | OrderType = "limit",
    tif: str | TimeInForce = "gtc",
    stop_price: Number | None = None,
    display_qty: Number | None = None,
    post_only: bool = False,
    stp: str | Stp | None = None,
    expires: int | datetime | None = None,
    total_qty: Number | None = None,
    trail: Number | None = None,
    min_qty: Number | None = None,
    quote_qty: Number | None = None,
) -> bytes:
    """Return the bytes of a client's command. Symbol and account default to the first.

    A mass cancel has id 0.
    What cannot be read raises an error. What merely breaks a rule is left for the engine to reject.
    """
    type_value, tif_value = _TYPES[type], _TIFS[tif]
    side_value = 0 if side is None else _SIDES[side]
    stp_value = 0 if stp is None else _STPS[stp]
    expiry = 0 if expires is None else _nanoseconds(expires)
    flags = 0
    if post_only is not False and _switch(post_only, "post_only"):
        flags = CommandFlag.POST_ONLY
    action_value = +action  # a plain number, which compares faster
    if action_value == _NEW and (
        not side_value or qty is None or price is None or type_value != _LIMIT or tif_value == _GTD
    ):
        given = {"side": word_of(side), "qty": qty, "price": price, "stop_price": stop_price}
        given |= {"qty": qty if quote_qty is None else quote_qty, "trail": trail}
        _require_terms(word_of(type), word_of(tif), given | {"expires": expires})
    if tif_value > _GTD or stp_value > _CANCEL_BOTH:
        catalog.require_upgrade(word_of(tif if tif_value > _GTD else stp))
    if total_qty is not None:
        if action != _MODIFY or qty is not None:
            raise ValueError("total_qty is for a modify, in place of qty")
        qty = total_qty
        flags |= CommandFlag.TOTAL_QTY

    texts: dict[Column, str] = {}
    id = canonical_id(id)
    if isinstance(id, str):
        texts[_ID_COLUMN], id = id, 0
    owner = 0
    if account is not None and (owner := catalog.account_number(account)) == UNKNOWN:
        texts[Column.ACCOUNT] = account
    if symbol is None:
        flags |= _DEFAULT_SYMBOL
        number = catalog.default_instrument
    else:
        number = catalog.instrument_number(symbol)
    instrument = None if number == UNKNOWN else catalog.instruments[number]
    legs: Sequence[Leg] = ()
    if symbol is not None and number == UNKNOWN:
        number, instrument, legs = _find_by_legs(symbol, catalog)
        if number < 0:
            texts[Column.SYMBOL] = symbol
    tick, lot = (instrument.tick, instrument.lot) if instrument else (None, None)

    ticks = lots = ABSENT
    if price is not None and ((ticks := _count(price, tick, "price")) in _INEXACT_COUNTS or legs):
        texts[Column.PRICE] = str(to_decimal(price, "price"))
    if qty is not None and ((lots := _count(qty, lot, "qty")) in _INEXACT_COUNTS or legs):
        texts[Column.QTY] = str(to_decimal(qty, "qty"))
    stop = ABSENT if action_value == _MODIFY else 0
    if stop_price is not None:
        stop = _count(stop_price, tick, "stop_price")
        flags |= CommandFlag.CONFLICTING * (
            type_value == _TRAILING_STOP
        )  # or it would be the trail
    # Zero would mean "not given", and show the whole order.
    shown = 0 if display_qty is None else _count(display_qty, lot, "display_qty") or -1
    quote_high = 0
    if not (trail is None and min_qty is None and quote_qty is None):
        if action != _NEW and not (action == _MODIFY and min_qty is None and quote_qty is None):
            raise ValueError(
                "min_qty and quote_qty are for a new order, and trail for a modify too"
            )
        if action == _MODIFY:
            type_value = type_value or OrderType.TRAILING_STOP
        shared = pack_shared_field(catalog, instrument, type_value, trail, min_qty, quote_qty)
        stop, quote_high, flags = shared.value, shared.quote_high, flags | shared.flags
        flags |= CommandFlag.CONFLICTING * (stop_price is not None)

    data = _COMMAND.pack(
        action, side_value, flags, request, owner, number, id,
        ticks, lots, stop, shown, expiry, type_value, tif_value, stp_value, quote_high,
    )  # fmt: skip
    if texts:
        data = pack_texts(texts) + data
    return _leg_records(legs, catalog).tobytes() + data if legs else data


def tick() -> Rows:
    """Do nothing but carry the time, so that what is due happens in a quiet market."""
    return build_command(Action.TICK, Command, {})


def begin_epoch(epoch: int, rules_version: int = RULES_VERSION) -> Rows:
    """Mark where a node became the primary, or where a later version of the rules begins."""
    return build_command(Action.EPOCH, Epoch, {}, epoch=epoch, rules_version=rules_version)


def list_instrument(number: int, instrument: Instrument, catalog: Catalog | None = None) -> Rows:
    """List the venue's next instrument. A spread needs the catalog that has its legs."""
    listing = build_command(
        Action.LIST_INSTRUMENT,
        Listing,
        {} if is_combination(instrument) else {Column.SYMBOL: instrument.symbol},
        instrument=number,
        tick_units=instrument.tick.units,
        tick_places=instrument.tick.places,
        lot_units=instrument.lot.units,
        lot_places=instrument.lot.places,
    )
    if not instrument.legs:
        return listing
    return join_commands([_leg_records(instrument.legs, catalog or Catalog()), listing])


def open_account(number: int, name: str) -> Rows:
    """Open the venue's next account."""
    texts = {Column.ACCOUNT: check_text(name, "an account's name")}
    return build_command(Action.OPEN_ACCOUNT, Command, texts, account=number)


def set_parameter(
    parameter: Parameter, value: int, *, instrument: int = UNKNOWN, account: int = UNKNOWN
) -> Rows:
    """Change a parameter of an instrument, of an account, or of the venue."""
    fields = {"instrument": instrument, "account": account, "parameter": parameter, "value": value}
    return build_command(Action.SET, Setting, {}, **fields)


def configure(
    catalog: Catalog,
    settings: Mapping[str, Any],
    *,
    symbol: str | None = None,
    account: str | None = None,
) -> Rows:
    """Set parameters by key, as people write them: the venue's, unless it names their owner.

    None restores a default. The venue and an instrument also take the `CALENDAR_KEYS`, and
    "schedule": a `Schedule` or its arguments. An instrument takes the `FUNDING_KEYS` too.
    """
    number = UNKNOWN if symbol is None else catalog.require_instrument(symbol)
    owner = UNKNOWN if account is None else catalog.require_account(account)
    scope = Scope.of(symbol is not None, account is not None)
    instrument = None if symbol is None else catalog.instruments[number]
    specs, parts = specs_of(scope), []
    keys = [*specs, *CALENDAR_KEYS, "schedule"] if account is None else list(specs)
    if scope == Scope.INSTRUMENT:
        keys += FUNDING_KEYS
        parts.append(funding_commands(catalog, number, settings))
    if settings.get("time_zone") is not None and settings.get("utc_offset") is not None:
        raise InputError("time_zone takes the place of utc_offset; give one of them")
    # A schedule goes last, so that it never runs by the clock that is being replaced.
    for key, value in sorted(settings.items(), key=lambda item: item[0] == "schedule"):
        if key not in keys:
            raise InputError(f"the {scope.name.lower()} has no {key!r}; it has {', '.join(keys)}")
        if key in FUNDING_KEYS:
            continue
        if key in CALENDAR_KEYS or (key == "schedule" and symbol is None):
            catalog.require_upgrade(key if key in CALENDAR_KEYS else "a schedule of the venue")
        try:
            if key == "schedule":
                parts.append(set_schedule(number, Schedule.parse(value)))
                continue
            if key in CALENDAR_KEYS:
                parts.append(set_calendar(number, key, value))
                continue
            kept = specs[key].parse(word_of(value), instrument)
        except ValueError as error:
            raise InputError(f"{key}: {error}") from None
        if specs[key].needs_upgrade(kept):
            catalog.require_upgrade("decrement" if key == "stp" else key)
        parts.append(set_parameter(specs[key].parameter, kept, instrument=number, account=owner))
    return join_commands(parts)


def set_phase(instrument: int, phase: str, duration_ms: int = 0) -> Rows:
    """Put an instrument, or EVERYONE, in a phase. A halt or an auction may end by itself."""
    phases = [each.name.lower() for each in Phase if each != Phase.LIMIT_STATE]
    if phase not in phases:
        raise InputError(f"the phase must be one of {', '.join(phases)}, not {phase!r}")
    if duration_ms and not (phase in ("auction", "halted") and 0 < duration_ms <= DAY_MS):
        raise InputError("only a halt or an auction has a duration, which is a day at most")
    fields = {"instrument": instrument, "phase": Phase[phase.upper()], "duration_ms": duration_ms}
    return build_command(Action.SET_PHASE, PhaseChange, {}, **fields)


def set_schedule(instrument: int, schedule: Schedule) -> Rows:
    """Give a schedule to an instrument, or as UNKNOWN to the venue. `Schedule()` takes it away."""
    return build_command(
        Action.SET_SCHEDULE, Scheduling, {}, instrument=instrument, **schedule._asdict()
    )


def open_sender(number: int, account: int, name: str, token: int, cancel_after_ms: int) -> Rows:
    """Give a sender to the client that holds `token`."""
    fields = {"account": account, "token": token, "cancel_after_ms": cancel_after_ms}
    texts = {Column.SENDER: name} if name else {}
    return build_command(Action.OPEN_SENDER, Opening, texts, number=number, **fields)


def close_sender(number: int) -> Rows:
    """Free a sender's number for reuse."""
    return build_command(Action.CLOSE_SENDER, Opening, {}, number=number)


def cancel_sender_orders(number: int) -> Rows:
    """Cancel the live orders that a sender entered."""
    return build_command(Action.CANCEL_SENDER_ORDERS, Opening, {}, number=number)


def _find_by_legs(symbol: str, catalog: Catalog) -> tuple[int, Instrument | None, Sequence[Leg]]:
    """Return the number for a symbol that is not listed, its steps, and any legs to send along."""
    legs = parse_legs(symbol) or ()
    if not legs or UNKNOWN in (catalog.instrument_number(leg.symbol) for leg in legs):
        return UNKNOWN, None, ()
    if (number := catalog.spread_number(legs)) != UNKNOWN:
        return number, catalog.instruments[number], ()
    try:
        return BY_LEGS, combination(legs, catalog), legs
    except ValueError:
        return BY_LEGS, None, legs[: MAX_LEGS + 1]  # for the engine to reject


def _leg_records(legs: Sequence[Leg], catalog: Catalog) -> Rows:
    """A ratio of zero would be no leg at all, so it travels as one that is too large."""
    terms = (
        LEG_TERM.pack(catalog.require_instrument(each), ratio or MAX_RATIO + 1)
        for each, ratio in legs
    )
    return data_records(Column.LEGS, b"".join(terms))


def _require_terms(order_type: str, tif: str, given: dict[str, Any]) -> None:
    needed = ["side", "price", "qty"] if order_type.endswith("limit") else ["side", "qty"]
    needed += ["stop_price"] * order_type.startswith("stop") + ["expires"] * (tif == "gtd")
    needed += ["trail"] * (order_type == "trailing_stop")
    if missing := [name for name in needed if given[name] is None]:
        raise ValueError(f"this new order has no {' and no '.join(missing)}")


def _count(value: Number, step: Step | None, what: str) -> int:
    if step and (
        (type(value) is str and len(value) <= MAX_PLAIN_DIGITS)
        or (type(value) is int and -OUT_OF_RANGE < value < OUT_OF_RANGE)
    ):
        try:
            return step.counts[value]
        except ValueError:
            pass  # the next line says which term is wrong
    exact = to_decimal(value, what)
    return step.count(exact) if step else OFF_GRID


def _nanoseconds(time: int | datetime) -> int:
    """Return a time as a command carries it, where zero would mean that there is none."""
    if isinstance(time, datetime):
        if time.tzinfo is None:
            raise ValueError("expires needs a time zone")
        time = time_of(time)
    if not isinstance(time, int | np.integer) or isinstance(time, bool):
        raise TypeError(f"expires must be a datetime or nanoseconds since 1970, not {time!r}")
    return min(int(time), LATEST_TIME) if time > 0 else -1


def _switch(value: bool, what: str) -> bool:
    if value not in (True, False):
        raise TypeError(f"{what} must be True or False, not {value!r}")
    return value
