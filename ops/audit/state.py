"""The engine's state, from a snapshot or a replay, formatted row by row."""

from enum import IntEnum
from functools import cached_property

import numpy as np

from twinbook.engine.image import Image
from twinbook.engine.model.batches import decode_text
from twinbook.engine.model.catalog import Catalog, Instrument, amount
from twinbook.engine.model.legs import extend_catalog, format_legs, mark_delisted
from twinbook.engine.model.parameters import TABLE_SCOPES, specs_of
from twinbook.engine.records import Phase, Side
from twinbook.engine.state.rows import QueueKind
from twinbook.engine.structs import Rows
from twinbook.ops.audit.formatting import (
    Fields,
    Row,
    account_of,
    enum_name,
    fields_of,
    format_optional_time,
    order_terms,
)

_PRICES = ("last_price", "band_centre")
_ENUMS: dict[str, type[IntEnum]] = {"phase": Phase, "interrupted": Phase, "limit_side": Side}


class StateView:
    """A read-only view of an engine image, with its symbols and account names resolved."""

    def __init__(self, image: Image) -> None:
        self.image = image
        self.orders = image.tables["orders"]
        self.catalog = Catalog((), map(self.text, image.tables["accounts"]["name"].tolist()))
        extend_catalog(self.catalog, image.tables["instruments"], image.tables["legs"], self.text)
        mark_delisted(self.catalog, image.tables["instruments"])
        self.catalog.rules_version = image.rules_version

    def text(self, name: int) -> str:
        """Return a name or a text id; 0 is the empty one."""
        return decode_text(self.image.tables["texts"][name - 1]) if name else ""

    @cached_property
    def level_starts(self) -> Rows:
        """The index of each level's first order, and then the number of orders."""
        keys = queue_keys(self.orders)
        changes = np.flatnonzero((keys[1:] != keys[:-1]).any(axis=1)) + 1
        return np.unique(np.concatenate([[0], changes, [len(self.orders)]]))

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
        instrument = self.catalog.instruments[index] if table == "instruments" else None
        return self._with_settings(table, index, fields, instrument)

    def columns(self, table: str) -> tuple[str, ...]:
        """Return what `describe` gives for a table other than the orders, which may have no row."""
        if table == "holdings":
            return ("account", "symbol", "position")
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
        settings = {spec.key: spec.format(fields.pop(spec.field), instrument) for spec in specs}
        return row | self._format_fields(fields, instrument) | settings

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
        if order["lane"] != QueueKind.STOP:
            order = order | {"stop_price": 0}
        return order_terms(order, self.catalog, bool(order["post_only"])) | {
            "id": self.text(order["name"]) or str(order["id"]),
            "lane": enum_name(QueueKind, order["lane"]),
            "entered": order["number"],
            "filled": lot.times(order["filled"]),
            "hidden": lot.times(order["hidden"]) if order["hidden"] else None,
            "sender": order["sender"],
        }

    def _position(self, fields: Fields) -> Row:
        instrument = self.catalog.instruments[fields["instrument"]]
        lots = (fields["position_high"] << 64) + fields["position_low"] % 2**64
        return {
            "account": self.catalog.accounts[fields["account"]],
            "symbol": instrument.symbol,
            "position": instrument.lot.times(lots),
        }


def queue_keys(orders: Rows) -> Rows:
    """Return each order's instrument, kind of queue, side, and the price at which it waits."""
    price = np.where(orders["lane"] == QueueKind.STOP.value, orders["stop_price"], orders["price"])
    return np.column_stack([orders["instrument"], orders["lane"], orders["side"], price])
