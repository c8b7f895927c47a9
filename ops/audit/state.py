"""The engine's state, from a snapshot or a replay, formatted row by row."""

from dataclasses import asdict
from datetime import timedelta
from enum import IntEnum
from functools import cached_property

import numpy as np

from twinbook.engine.image import Image
from twinbook.engine.image_chunks import FIRST_TABLES
from twinbook.engine.model.batches import decode_text
from twinbook.engine.model.calendars import CALENDAR_KEYS, FIRST_DATE, CalendarList
from twinbook.engine.model.catalog import Catalog, Instrument, amount
from twinbook.engine.model.funds import (
    Movement,
    balance_in,
    list_movements,
    mark_funded,
    to_amount,
    units_in,
)
from twinbook.engine.model.legs import extend_catalog, format_legs, mark_delisted
from twinbook.engine.model.parameters import TABLE_SCOPES, specs_of
from twinbook.engine.model.schedule import Schedule
from twinbook.engine.records import ABSENT, FIRST_RULES, Phase, Side
from twinbook.engine.state.rows import QueueKind
from twinbook.engine.structs import Rows
from twinbook.ops.audit.formatting import (
    BALANCE_COLUMNS,
    Cell,
    Fields,
    Row,
    account_of,
    enum_name,
    fields_of,
    format_optional_time,
    order_terms,
)

TRAIL_COLUMNS = ("trail", "best_price")

_ASSET_AMOUNTS = ("supply", "in_transit", "debt")
_FUND_COLUMNS = {
    "assets": ("asset", "places", *_ASSET_AMOUNTS),
    "balances": BALANCE_COLUMNS,
    "movements": tuple(Movement.__annotations__),
}
_PRICES = ("last_price", "band_centre")
_ENUMS: dict[str, type[IntEnum]] = {"phase": Phase, "interrupted": Phase, "limit_side": Side}


class StateView:
    """A read-only view of an engine image, with its symbols and account names resolved.

    The columns that version 2 of the rules brought come last, and only once that version applies.
    """

    def __init__(self, image: Image) -> None:
        self.image = image
        self.orders = image.tables["orders"]
        self.catalog = Catalog((), map(self.text, image.tables["accounts"]["name"].tolist()))
        extend_catalog(self.catalog, image.tables["instruments"], image.tables["legs"], self.text)
        mark_delisted(self.catalog, image.tables["instruments"])
        mark_funded(self.catalog, image.tables["assets"], image.tables["instruments"])
        self._assets = ["", *self.catalog.assets]
        self.catalog.rules_version = image.rules_version
        self.is_upgraded = image.rules_version != FIRST_RULES

    def text(self, name: int) -> str:
        """Return a name or a text id; 0 is the empty one."""
        return decode_text(self.image.tables["texts"][name - 1]) if name else ""

    @cached_property
    def level_starts(self) -> Rows:
        """The index of each level's first order, and then the number of orders."""
        keys = queue_keys(self.orders)
        changes = np.flatnonzero((keys[1:] != keys[:-1]).any(axis=1)) + 1
        return np.unique(np.concatenate([[0], changes, [len(self.orders)]]))

    @cached_property
    def best_prices(self) -> dict[int, int]:
        """The price that each trailing stop trails, by the order's number."""
        numbers = self.orders["number"][self.orders["lane"] == QueueKind.TRAILING_STOP.value]
        prices = self.image.tables["trails"]["best_price"]
        return dict(zip(numbers.tolist(), prices.tolist(), strict=True))

    def calendar(self, fields: Fields, key: str) -> CalendarList | None:
        """Return one of the own lists of the venue's row or an instrument's."""
        return CalendarList.of_row(fields, key, self.image.tables)

    def ahead_of(self, index: int) -> Rows:
        """Return the orders that stand before one in its queue."""
        level = np.searchsorted(self.level_starts, index, "right") - 1
        return self.orders[self.level_starts[level] : index]

    def describe(self, table: str, index: int) -> Row:
        """Format one row of any table."""
        fields = next(fields_of(self.image.tables[table][index : index + 1]))
        if table == "orders":
            return self.describe_order(fields)
        if table == "holdings":
            return self._position(fields)
        if table == "balances":
            return asdict(balance_in(fields, self.catalog, self._assets[fields["asset"]]))
        if table == "movements":
            return asdict(
                *list_movements(self.image.tables[table][index : index + 1], self.catalog)
            )
        if table == "assets":
            amounts: Row = {name: to_amount(units_in(fields, name)) for name in _ASSET_AMOUNTS}
            return {"asset": self._assets[1 + index], "places": fields["places"], **amounts}
        instrument = self.catalog.instruments[index] if table == "instruments" else None
        return self._with_settings(table, index, fields, instrument)

    def columns(self, table: str) -> tuple[str, ...]:
        """Return what `describe` gives for a table other than the orders, which may have no row."""
        if table == "holdings":
            return ("account", "symbol", "position", *["delisted"] * self.is_upgraded)
        if table in _FUND_COLUMNS:
            return _FUND_COLUMNS[table]
        blank = next(fields_of(np.zeros(1, self.image.tables[table].dtype)))
        instrument = Instrument.of("BLANK", 1) if table == "instruments" else None
        return tuple(self._with_settings(table, 0, blank, instrument))

    def _with_settings(
        self, table: str, index: int, fields: Fields, instrument: Instrument | None
    ) -> Row:
        row: Row = {"number": index} if table == "senders" else {}
        if instrument:
            row = {
                "symbol": instrument.symbol,
                "tick": str(instrument.tick),
                "lot": str(instrument.lot),
                "legs": format_legs(instrument.legs) or None,
            }
        specs = specs_of(TABLE_SCOPES[table]).values() if table in TABLE_SCOPES else ()
        first_names = FIRST_TABLES[table].dtype.names or () if table in TABLE_SCOPES else fields
        later = {name: value for name, value in fields.items() if name not in first_names}
        first = {name: value for name, value in fields.items() if name in first_names}
        settings: Row = {}
        later_settings: Row = {}
        for spec in specs:
            source, target = (first, settings) if spec.field in first else (later, later_settings)
            target[spec.key] = spec.format(source.pop(spec.field), instrument)
        row |= self._format_fields(first, instrument) | settings
        return row | self._format_later(later) | later_settings if self.is_upgraded else row

    def _format_later(self, fields: Fields) -> Row:
        """Format the fields that version 2 of the rules added to a row."""
        row: Row = {}
        if "days" in fields:
            row["schedule"] = str(Schedule.of_row(fields)) if fields["days"] else None
        names = (name for name in fields if name not in Schedule._fields)
        return row | {name: self._format_later_field(fields, name) for name in names}

    def _format_later_field(self, fields: Fields, name: str) -> Cell:
        value = fields[name]
        if name == "inherits_schedule":
            return "true" if value else "false"
        if not value:
            return None
        if name in CALENDAR_KEYS:
            return str(self.calendar(fields, name))
        if name in ("base", "quote"):
            return self._assets[value]
        if name == "owner":
            return account_of(self.catalog, value - 1)
        return str(FIRST_DATE + timedelta(value)) if name == "listing_day" else value

    def _format_fields(self, fields: Fields, instrument: Instrument | None) -> Row:
        row: Row = {}
        if "name" in fields and not instrument:
            row["name"] = self.text(fields["name"]) or None
        for name, value in fields.items():
            if name == "name" or name.startswith(("spare", "tick_", "lot_")):
                continue
            row[name] = value
            if name == "account":
                row[name] = account_of(self.catalog, value)
            elif name in _ENUMS:
                row[name] = enum_name(_ENUMS[name], value)
            elif name in _PRICES:
                row[name] = amount(instrument.tick if instrument else None, value)
            elif name.endswith(("_due", "_until")):
                row[name] = format_optional_time(value)
        return row

    def describe_order(self, order: Fields) -> Row:
        """Format a resting order."""
        lot = self.catalog.instruments[order["instrument"]].lot
        trail = self._trail(order) if order["lane"] == QueueKind.TRAILING_STOP else {}
        if order["lane"] != QueueKind.STOP:
            order = order | {"stop_price": 0, "hidden": 0 if trail else order["hidden"]}
        return order_terms(order, self.catalog, bool(order["post_only"])) | {
            "id": self.text(order["name"]) or str(order["id"]),
            "lane": enum_name(QueueKind, order["lane"]),
            "entered": order["number"],
            "filled": lot.times(order["filled"]),
            "hidden": lot.times(order["hidden"]) if order["hidden"] else None,
            "sender": order["sender"],
            **trail,
        }

    def _trail(self, order: Fields) -> Row:
        """Format a trailing stop's trail, and the stop price that it has reached, if it has one."""
        tick = self.catalog.instruments[order["instrument"]].tick
        trail, best = order["hidden"], self.best_prices[order["number"]]
        stop = best + trail if order["side"] == Side.BUY else best - trail
        return {
            "stop_price": None if best == ABSENT else tick.times(stop),
            "trail": tick.times(trail),
            "best_price": amount(tick, best),
        }

    def _position(self, fields: Fields) -> Row:
        instrument = self.catalog.instruments[fields["instrument"]]
        lots = units_in(fields, "position")
        delisted = self.image.tables["instruments"]["delisted"][fields["instrument"]]
        return {
            "account": self.catalog.accounts[fields["account"]],
            "symbol": instrument.symbol,
            "position": instrument.lot.times(lots),
            "delisted": int(delisted) or None,
        }


def queue_keys(orders: Rows) -> Rows:
    """Return each order's instrument, kind of queue, side, and the price at which it waits."""
    price = np.where(orders["lane"] == QueueKind.STOP.value, orders["stop_price"], orders["price"])
    return np.column_stack([orders["instrument"], orders["lane"], orders["side"], price])
