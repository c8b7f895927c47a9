"""The formatting of the engine's numbers for reports: names, exact decimals and times."""

from collections.abc import Iterable, Iterator
from decimal import Decimal
from enum import IntEnum
from typing import NamedTuple

from twinbook.engine.model.catalog import Catalog, Instrument, amount
from twinbook.engine.model.funds import holder_name
from twinbook.engine.model.times import format_time
from twinbook.engine.records import ABSENT, NEVER, OrderType, Side, Stp, TimeInForce
from twinbook.engine.structs import Rows

Cell = int | bool | str | Decimal | None
Row = dict[str, Cell]
Fields = dict[str, int]

TERMS = ("type", "tif", "stop_price", "display_qty", "post_only", "stp", "expires")
BALANCE_COLUMNS = ("account", "asset", "total", "held", "available")

_CHUNK_ROWS = 4096


class Report(NamedTuple):
    """A named table whose rows are made as they are printed. A row may omit empty columns."""

    name: str
    columns: tuple[str, ...]
    rows: Iterable[Row]


def fields_of(rows: Rows) -> Iterator[Fields]:
    """Yield each record as a dictionary."""
    names = rows.dtype.names or ()
    for start in range(0, len(rows), _CHUNK_ROWS):
        for values in rows[start : start + _CHUNK_ROWS].tolist():
            yield dict(zip(names, values, strict=True))


def enum_name(choices: type[IntEnum], number: int) -> str | None:
    """Return an enum value's name. A rejected command may hold a value that has none."""
    try:
        name = choices(number).name
    except ValueError:
        return str(number)
    return None if name == "NONE" else name.lower()


def format_optional_time(time: int) -> str | None:
    """Format a time in ISO 8601, unless it stands for none."""
    return format_time(time) if 0 < time < NEVER else None


def instrument_of(catalog: Catalog, number: int) -> Instrument | None:
    """Return an instrument, if there is one of that number."""
    return catalog.instruments[number] if 0 <= number < len(catalog.instruments) else None


def account_of(catalog: Catalog, number: int) -> str | None:
    """Return an account's name, if there is one of that number."""
    return holder_name(catalog, number) if number < len(catalog.accounts) else None


def order_terms(order: Fields, catalog: Catalog, post_only: bool) -> Row:
    """Format the fields that a command and a resting order share."""
    instrument = instrument_of(catalog, order["instrument"])
    tick, lot = (instrument.tick, instrument.lot) if instrument else (None, None)
    is_stop = order["type"] in (OrderType.STOP, OrderType.STOP_LIMIT)
    return {
        "symbol": instrument.symbol if instrument else None,
        "account": account_of(catalog, order["account"]),
        "id": str(order["id"]),
        "side": enum_name(Side, order["side"]),
        "price": amount(tick, order["price"]),
        "qty": amount(lot, order["qty"]),
        "type": enum_name(OrderType, order["type"]),
        "tif": enum_name(TimeInForce, order["tif"]),
        "stop_price": amount(tick, order["stop_price"]) if is_stop or order["stop_price"] else None,
        "display_qty": amount(lot, order["display_qty"] or ABSENT),
        "post_only": post_only or None,
        "stp": enum_name(Stp, order["stp"]),
        "expires": format_optional_time(order["expires"]),
    }


def format_cell(value: Cell) -> str:
    """Return a cell as plain text."""
    if isinstance(value, bool):
        return str(value).lower()
    return "" if value is None else f"{value:f}" if isinstance(value, Decimal) else str(value)
