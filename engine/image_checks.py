"""The checks on each field of an image that becomes an index, a divisor or part of a total."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from twinbook.engine.model.calendars import CALENDAR_KEYS
from twinbook.engine.model.catalog import MAX_STEP_DIGITS
from twinbook.engine.model.parameters import TABLE_SCOPES, specs_of
from twinbook.engine.model.schedule import EVERY_DAY
from twinbook.engine.model.times import DAY_SECONDS
from twinbook.engine.records import (
    ABSENT,
    ASSET_PLACES,
    FEE_ACCOUNT,
    LATEST_TIME,
    MAX_PRICE,
    MAX_QTY,
    RULES_VERSION,
    UNKNOWN,
    Action,
    MovementStatus,
    OrderType,
    Phase,
    Side,
    Stp,
    TimeInForce,
)
from twinbook.engine.state.pool import NIL
from twinbook.engine.state.rows import PERIODS, QueueKind
from twinbook.engine.structs import Rows

_PRICE = (-MAX_PRICE, MAX_PRICE, ABSENT)


class ImageError(ValueError):
    """The tables do not describe a state that an engine could be in."""


def validate(tables: dict[str, Rows], named: Iterable[str]) -> None:
    """Raise ImageError unless the tables, of which some have a `name`, are safe to load."""
    if len(tables["venue"]) != 1 or len(tables["senders"]) == 0:
        raise ImageError("the venue's own row is missing")
    if tables["venue"]["rules_version"][0] > RULES_VERSION:
        raise ImageError("it uses matching rules that this twinbook lacks; upgrade it")
    names = np.concatenate([tables[name]["name"] for name in named])
    if not np.array_equal(names[names != NIL], np.arange(1, 1 + len(tables["texts"]))):
        raise ImageError("the names do not match the texts")
    if len(tables["periods"]) != PERIODS * len(tables["instruments"]):
        raise ImageError("the periods do not match the instruments")
    for table, ranges in _ranges(tables).items():
        for column, (lowest, highest, *others) in ranges.items():
            values = tables[table][column]
            if not np.isin(values[(values < lowest) | (values > highest)], others).all():
                raise ImageError(f"in {table}, some {column} is out of range")
    held = tables["holdings"]
    if (np.diff(held["account"].astype(np.int64) << 32 | held["instrument"]) <= 0).any():
        raise ImageError("the holdings are out of order")
    legs = tables["legs"]
    if (legs["instrument"] >= legs["spread"]).any() or (np.diff(legs["spread"]) < 0).any():
        raise ImageError("the legs are out of order")
    _check_orders(tables["orders"], len(tables["trails"]))
    _check_calendars(tables)
    _check_funds(tables)


def _ranges(tables: dict[str, Rows]) -> dict[str, dict[str, tuple[Any, ...]]]:
    """Return the lowest and highest value of each column, and any other that it may have."""
    owners = {
        "account": (0, len(tables["accounts"]) - 1),
        "instrument": (0, len(tables["instruments"]) - 1),
    }
    ranges: dict[str, dict[str, tuple[Any, ...]]] = {
        table: {s.field: (s.lowest, s.highest, s.default) for s in specs_of(scope).values()}
        for table, scope in TABLE_SCOPES.items()
    }
    ranges["venue"]["time"] = (0, LATEST_TIME)
    for table in ("venue", "instruments"):
        times = ("opening_auction", "open", "closing_auction", "close")
        ranges[table] |= {"days": (0, EVERY_DAY), **dict.fromkeys(times, (0, 2 * DAY_SECONDS))}
        ranges[table] |= dict.fromkeys(CALENDAR_KEYS, (NIL, len(tables["calendar_lists"])))
    ranges["trails"] = {"best_price": _PRICE}
    ranges["calendar_lists"] = dict.fromkeys(
        ("first", "count"), (0, len(tables["calendar_entries"]))
    )
    ranges["calendar_entries"] = {"value": (1 - DAY_SECONDS, DAY_SECONDS - 1)}
    ranges["instruments"] |= {
        **dict.fromkeys(("tick_units", "lot_units"), (1, 10**MAX_STEP_DIGITS)),
        **dict.fromkeys(("tick_places", "lot_places"), (0, MAX_STEP_DIGITS)),
        **dict.fromkeys(("last_price", "band_centre"), _PRICE),
        "owner": (0, len(tables["accounts"])),
        **dict.fromkeys(("phase", "interrupted"), (0, max(Phase))),
        "limit_side": (Side.NONE, Side.SELL),
    }
    ranges["instruments"] |= dict.fromkeys(("base", "quote"), (NIL, len(tables["assets"])))
    ranges["assets"] = {"places": (0, ASSET_PLACES)}
    ranges["balances"] = {
        "account": (*owners["account"], FEE_ACCOUNT),
        "asset": (1, len(tables["assets"])),
    }
    ranges["movements"] = {
        "account": (*owners["account"], FEE_ACCOUNT, UNKNOWN),
        "action": (Action.DEPOSIT, Action.RECEIVE_TRANSFER),
        "status": (0, max(MovementStatus)),
    }
    ranges["holdings"] = {**owners}
    ranges["legs"] = dict.fromkeys(("spread", "instrument"), owners["instrument"])
    ranges["orders"] = {
        **owners,
        **dict.fromkeys(("filled", "hidden", "display_qty"), (0, MAX_QTY)),
        "side": (Side.BUY, Side.SELL),
        "price": _PRICE,
        "stop_price": (-MAX_PRICE, MAX_PRICE),
        "qty": (1, MAX_QTY),
        "type": (0, max(OrderType)),
        "tif": (0, max(TimeInForce)),
        "stp": (0, max(Stp)),
        "lane": (QueueKind.SHOWN, QueueKind.AT_CLOSE),
    }
    return ranges


def _check_orders(orders: Rows, trails: int) -> None:
    kind, lane = orders["type"], orders["lane"]
    is_trailing = lane == QueueKind.TRAILING_STOP.value
    is_limit = (kind == OrderType.LIMIT.value) | (kind == OrderType.STOP_LIMIT.value)
    is_stop = (kind == OrderType.STOP.value) | (kind == OrderType.STOP_LIMIT.value)
    reserve = np.where(is_trailing, 0, orders["hidden"])
    if (
        ((orders["price"] != ABSENT) != is_limit)
        | ((lane == QueueKind.STOP.value) != is_stop)
        | (is_trailing != (kind == OrderType.TRAILING_STOP.value))
        | (is_trailing & (orders["hidden"] == 0))
        | ((lane < QueueKind.STOP.value) & ~is_limit)
        | (reserve >= orders["qty"])
        | ((reserve > 0) & (orders["display_qty"] == 0))
    ).any():
        raise ImageError("an order's terms contradict each other")
    if np.count_nonzero(is_trailing) != trails:
        raise ImageError("the trails do not match the trailing stops")


def _check_funds(tables: dict[str, Rows]) -> None:
    instruments, balances, orders = tables["instruments"], tables["balances"], tables["orders"]
    if (np.diff(balances["account"].astype(np.int64) << 32 | balances["asset"]) <= 0).any():
        raise ImageError("the balances are out of order")
    is_funded = instruments["quote"] != NIL
    if (is_funded != (instruments["base"] != NIL)).any():
        raise ImageError("an instrument has only one of its assets")
    if (
        is_funded.any()
        and (
            is_funded[orders["instrument"]] & (orders["price"] > ABSENT) & (orders["price"] <= 0)
        ).any()
    ):
        raise ImageError("a funded order's price is not positive")


def _check_calendars(tables: dict[str, Rows]) -> None:
    lists = tables["calendar_lists"]
    zones = np.concatenate([tables[table]["time_zone"] for table in ("venue", "instruments")])
    if (lists["first"] + lists["count"] > len(tables["calendar_entries"])).any() or not (
        lists["count"][zones[zones != NIL] - 1].all()
    ):
        raise ImageError("a calendar's list does not match its entries")
