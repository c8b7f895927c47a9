"""The engine's state, from a snapshot or a replay, as tables that people read."""

from collections.abc import Callable, Iterator
from functools import cached_property
from itertools import groupby, islice

import numpy as np

from twinbook.engine.catalog import Catalog, Instrument
from twinbook.engine.commands import decode_text
from twinbook.engine.errors import InputError
from twinbook.engine.image import Image
from twinbook.engine.layout import Rows
from twinbook.engine.legs import extend_catalog, spell_legs
from twinbook.engine.parameters import Scope, specs_of
from twinbook.engine.records import Phase, Side
from twinbook.engine.rows import Lane
from twinbook.ops.audit.selection import EVERYTHING, Selection
from twinbook.ops.audit.spelling import (
    TERMS,
    Fields,
    Report,
    Row,
    account_of,
    amount,
    fields_of,
    moment,
    order_terms,
    word,
)

_QUEUE = ("symbol", "lane", "side", "price")
_PRICES = ("last_price", "band_centre")
_SCOPES = {"venue": Scope.VENUE, "instruments": Scope.INSTRUMENT, "accounts": Scope.ACCOUNT}


class StateView:
    """An image, with its names at hand. `selection` narrows the reports."""

    def __init__(self, image: Image, selection: Selection = EVERYTHING) -> None:
        self.image = image
        self.orders = image.tables["orders"]
        self.catalog = Catalog((), map(self.text, image.tables["accounts"]["name"].tolist()))
        extend_catalog(self.catalog, image.tables["instruments"], image.tables["legs"], self.text)
        self._selection = selection
        selection.require_names(self.catalog)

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
        """Spell one row of any table."""
        fields = next(fields_of(self.image.tables[table][index : index + 1]))
        if table == "orders":
            return self._order(fields)
        if table == "holdings":
            return self._position(fields)
        instrument = self.catalog.instruments[index] if table == "instruments" else None
        return self._with_settings(table, index, fields, instrument)

    def report(self, view: str, levels: int | None = None) -> Report:
        """Return one of `VIEWS`, with at most `levels` on each side of a book."""
        if view not in _VIEWS:
            raise InputError(f"there is no view {view!r}; choose from {', '.join(_VIEWS)}")
        report, selection = _VIEWS[view](self, levels), self._selection
        filters = {
            "symbol": selection.symbols,
            "account": selection.accounts,
            "id": selection.orders,
        }
        for column, values in filters.items():
            if values and column not in report.columns:
                raise InputError(f"the view {view} has no column {column} to filter by")
        return report

    def _with_settings(
        self, table: str, index: int, fields: Fields, instrument: Instrument | None
    ) -> Row:
        row: Row = {"number": index} if table == "senders" else {}
        if instrument:
            row = {
                "symbol": instrument.symbol,
                "tick": str(instrument.tick),
                "lot": str(instrument.lot),
                "legs": spell_legs(instrument.legs) or None,
            }
        specs = specs_of(_SCOPES[table]).values() if table in _SCOPES else ()
        settings = {spec.key: spec.spell(fields.pop(spec.field), instrument) for spec in specs}
        return row | self._plain(fields, instrument) | settings

    def _plain(self, fields: Fields, instrument: Instrument | None) -> Row:
        row: Row = {}
        if "name" in fields and not instrument:
            row["name"] = self.text(fields["name"]) or None
        for name, value in fields.items():
            if name == "name" or name.startswith(("spare", "tick_", "lot_")):
                continue
            row[name] = value
            if name == "account":
                row[name] = account_of(self.catalog, value)
            elif name == "phase":
                row[name] = word(Phase, value)
            elif name in _PRICES:
                row[name] = amount(instrument.tick if instrument else None, value)
            elif name.endswith(("_due", "_until")):
                row[name] = moment(value)
        return row

    def _order(self, order: Fields) -> Row:
        lot = self.catalog.instruments[order["instrument"]].lot
        if order["lane"] != Lane.STOP:
            order = order | {"stop_price": 0}
        return order_terms(order, self.catalog, bool(order["post_only"])) | {
            "id": self.text(order["name"]) or str(order["id"]),
            "lane": word(Lane, order["lane"]),
            "entered": order["number"],
            "filled": lot.times(order["filled"]),
            "hidden": lot.times(order["hidden"]) if order["hidden"] else None,
            "sender": order["sender"],
        }

    def _position(self, holding: Fields) -> Row:
        instrument = self.catalog.instruments[holding["instrument"]]
        lots = (holding["position_high"] << 64) + holding["position_low"] % 2**64
        return {
            "account": self.catalog.accounts[holding["account"]],
            "symbol": instrument.symbol,
            "position": instrument.lot.times(lots),
        }

    def _levels(self, most: int | None) -> Iterator[tuple[int, Row, Rows]]:
        """Yield the number, the description and the orders of each wanted level, best first."""
        starts = self.level_starts
        keys = queue_keys(self.orders[starts[:-1]])
        numbered = ((number, *keys[number].tolist()) for number in range(len(keys)))
        for (market, lane, side), half in groupby(numbered, lambda level: level[1:4]):
            instrument = self.catalog.instruments[market]
            if self._selection.symbols and instrument.symbol not in self._selection.symbols:
                continue
            row: Row = {
                "symbol": instrument.symbol,
                "lane": word(Lane, lane),
                "side": word(Side, side),
            }
            for number, *_, price in islice(half, most):
                orders = self.orders[starts[number] : starts[number + 1]]
                yield number, row | {"price": amount(instrument.tick, price)}, orders

    def _depth(self, most: int | None) -> Report:
        def rows() -> Iterator[Row]:
            for _, level, orders in self._levels(most):
                lot = self.catalog.instruments[orders["instrument"][0]].lot
                qty, hidden = int(orders["qty"].sum()), int(orders["hidden"].sum())
                reserve = lot.times(hidden) if hidden else None
                yield level | {"qty": lot.times(qty), "hidden": reserve, "orders": len(orders)}

        return Report("depth", (*_QUEUE, "qty", "hidden", "orders"), rows())

    def _orders(self, most: int | None) -> Report:
        rows = (
            self._order(order) | {"place": place}
            for _, _, orders in self._levels(most)
            for place, order in enumerate(fields_of(orders), 1)
        )
        columns = (*_QUEUE, "place", "account", "id", "qty", "hidden", "filled", "entered", *TERMS)
        return Report("orders", columns, filter(self._selection.admits, rows))

    def _table(self, table: str, name: str = "") -> Report:
        rows = [self.describe(table, index) for index in range(len(self.image.tables[table]))]
        if table == "accounts":
            counts = np.bincount(self.orders["account"], minlength=len(rows)).tolist()
            rows = [
                {"account": row.pop("name"), "orders": count} | row
                for row, count in zip(rows, counts, strict=True)
            ]
        return Report(name or table, self._columns(table), filter(self._selection.admits, rows))

    def _columns(self, table: str) -> tuple[str, ...]:
        """Go by a blank row, since the table may have none."""
        if table == "holdings":
            return ("account", "symbol", "position")
        blank = next(fields_of(np.zeros(1, self.image.tables[table].dtype)))
        instrument = Instrument.of("BLANK", 1) if table == "instruments" else None
        columns = tuple(self._with_settings(table, 0, blank, instrument))
        return ("account", "orders", *columns[1:]) if table == "accounts" else columns

    def _layout(self, table: str) -> Rows:
        if table not in self.image.layout:
            raise InputError("only the pin book has a tree and chains, and this is another book")
        return self.image.layout[table]

    def _tree(self, most: int | None) -> Report:
        levels = self._layout("pin_levels")
        parents = _parents(levels)
        prices = queue_keys(self.orders[self.level_starts[:-1]])[:, -1]

        def rows() -> Iterator[Row]:
            for number, level, orders in self._levels(most):
                tick, parent = (
                    self.catalog.instruments[orders["instrument"][0]].tick,
                    parents[number],
                )
                yield (
                    level
                    | {name: int(levels[number][name]) for name in ("height", "nodes")}
                    | {
                        "parent": None if parent is None else amount(tick, int(prices[parent])),
                        "orders": len(orders),
                    }
                )

        return Report("tree", (*_QUEUE, "parent", "height", "nodes", "orders"), rows())

    def _chains(self, most: int | None) -> Report:
        nodes = self._layout("pin_nodes")
        starts = np.concatenate([[0], np.cumsum(self._layout("pin_levels")["nodes"])])

        def rows() -> Iterator[Row]:
            for number, level, orders in self._levels(most):
                ids = (self.text(each["name"]) or str(each["id"]) for each in fields_of(orders))
                for place, node in enumerate(fields_of(nodes[starts[number] : starts[number + 1]])):
                    held = " ".join(islice(ids, node["orders"]))
                    yield level | node | {"node": place + 1, "ids": held}

        return Report("chains", (*_QUEUE, "node", "capacity", "orders", "ids"), rows())


_VIEWS: dict[str, Callable[[StateView, int | None], Report]] = {
    "depth": StateView._depth,
    "orders": StateView._orders,
    "accounts": lambda view, _: view._table("accounts"),
    "positions": lambda view, _: view._table("holdings", "positions"),
    "instruments": lambda view, _: view._table("instruments"),
    "venue": lambda view, _: view._table("venue"),
    "senders": lambda view, _: view._table("senders"),
    "tree": StateView._tree,
    "chains": StateView._chains,
}
VIEWS = tuple(_VIEWS)


def queue_keys(orders: Rows) -> Rows:
    """Return each order's instrument, lane, side, and the price at which it waits."""
    price = np.where(orders["lane"] == Lane.STOP.value, orders["stop_price"], orders["price"])
    return np.column_stack([orders["instrument"], orders["lane"], orders["side"], price])


def _parents(levels: Rows) -> list[int | None]:
    """A level's parent is the lower of the nearest higher levels on its two sides."""
    halves, heights = levels["half"].tolist(), levels["height"].tolist()
    parents: list[int | None] = [None] * len(levels)
    spine: list[int] = []
    for number, height in enumerate(heights):
        if spine and halves[spine[-1]] != halves[number]:
            spine = []
        child = None
        while spine and heights[spine[-1]] < height:
            child = spine.pop()
        if child is not None:
            parents[child] = number
        parents[number] = spine[-1] if spine else None
        spine.append(number)
    return parents
