"""Open orders and positions as Python objects, made from the rows of the engine's state."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from decimal import Decimal

import numpy as np

from twinbook.engine.model.batches import decode_text
from twinbook.engine.model.catalog import Catalog
from twinbook.engine.model.commands import OrderId
from twinbook.engine.model.funds import units_in
from twinbook.engine.model.reprs import record_repr
from twinbook.engine.model.words import SideWord, StpWord, TifWord, TypeWord, words_of
from twinbook.engine.records import ABSENT, OrderType, Side, Stp, TimeInForce
from twinbook.engine.structs import Rows

_CHUNK_ROWS = 4096
_SHOWN_LANE = 0  # `QueueKind.SHOWN`, whose module needs numba
_STOPS = (OrderType.STOP.value, OrderType.STOP_LIMIT.value)
_TRAILING_STOP = OrderType.TRAILING_STOP.value


_SIDES, _TYPES, _TIFS, _STPS = map(words_of, (Side, OrderType, TimeInForce, Stp))


@dataclass(frozen=True, slots=True, kw_only=True)
class Order:
    """An open order. A term that does not apply is None."""

    id: OrderId
    symbol: str
    account: str
    side: SideWord
    price: Decimal | None
    qty: Decimal  # `leaves` and `filled` together
    leaves: Decimal
    filled: Decimal
    shown: Decimal  # how much of `leaves` the public book shows
    type: TypeWord  # a stop-limit order that has triggered is a limit order
    tif: TifWord
    stop_price: Decimal | None  # of a trailing stop, where it stands now; None before any trade
    trail: Decimal | None
    display_qty: Decimal | None
    post_only: bool
    stp: StpWord | None
    expires: int | None
    seq: int  # of the command that entered it

    def __repr__(self) -> str:
        return record_repr(self)


@dataclass(frozen=True, slots=True, kw_only=True)
class Position:
    """What an account has bought of an instrument, less what it has sold."""

    account: str
    symbol: str
    position: Decimal
    delisted: bool = False  # a later listing of the symbol has a position of its own

    def __repr__(self) -> str:
        return record_repr(self)


def open_orders(
    tables: Mapping[str, Rows],
    catalog: Catalog,
    symbol: str | None = None,
    account: str | None = None,
) -> list[Order]:
    """Return the orders in an image's `orders`, `texts` and `trails`, in the order of their rows.

    `trails` has a row for each trailing stop, and an order's `name` counts from 1 into `texts`.
    """
    rows = tables["orders"]
    best_prices = np.full(len(rows), ABSENT)
    best_prices[rows["type"] == _TRAILING_STOP] = tables["trails"]["best_price"]
    wanted = _matching(rows, catalog, symbol, account)
    return [
        _order(row, tables["texts"], best_price, catalog)
        for row, best_price in zip(_fields(rows[wanted]), best_prices[wanted].tolist(), strict=True)
    ]


def open_positions(
    holdings: Rows, catalog: Catalog, symbol: str | None = None, account: str | None = None
) -> list[Position]:
    """Return the rows of an image's `holdings` that are not flat, by account and instrument."""
    is_open = (holdings["position_high"] | holdings["position_low"]) != 0
    rows = holdings[is_open & _matching(holdings, catalog, symbol, account)]
    ordered = rows[np.lexsort((rows["instrument"], rows["account"]))]
    return [_position(row, catalog) for row in _fields(ordered)]


def _matching(rows: Rows, catalog: Catalog, symbol: str | None, account: str | None) -> Rows:
    """Mark the rows of an account and of any listing of a symbol. An unknown name is an error."""
    wanted = np.ones(len(rows), np.bool_)
    if account is not None:
        wanted &= rows["account"] == catalog.require_account(account)
    if symbol is not None:
        numbers = catalog.listings_of(symbol)
        wanted &= np.isin(rows["instrument"], numbers or [catalog.require_instrument(symbol)])
    return wanted


def _fields(rows: Rows) -> Iterator[dict[str, int]]:
    names = rows.dtype.names or ()
    for start in range(0, len(rows), _CHUNK_ROWS):
        for values in rows[start : start + _CHUNK_ROWS].tolist():
            yield dict(zip(names, values, strict=True))


def _order(row: dict[str, int], texts: Rows, best_price: int, catalog: Catalog) -> Order:
    instrument = catalog.instruments[row["instrument"]]
    prices, sizes = instrument.tick.amounts, instrument.lot.amounts
    stop_price, trail = row["stop_price"] if row["type"] in _STOPS else ABSENT, ABSENT
    if row["type"] == _TRAILING_STOP:
        trail = row["hidden"]
        if best_price != ABSENT:
            stop_price = best_price + trail if row["side"] == Side.BUY else best_price - trail
    return Order(
        id=decode_text(texts[row["name"] - 1]) if row["name"] else row["id"],
        symbol=instrument.symbol,
        account=catalog.accounts[row["account"]],
        side=_SIDES[row["side"]],
        price=prices[row["price"]],
        qty=sizes[row["qty"] + row["filled"]],
        leaves=sizes[row["qty"]],
        filled=sizes[row["filled"]],
        shown=sizes[row["qty"] - row["hidden"] if row["lane"] == _SHOWN_LANE else 0],
        type=_TYPES[row["type"]],
        tif=_TIFS[row["tif"]],
        stop_price=prices[stop_price],
        trail=prices[trail],
        display_qty=sizes[row["display_qty"] or ABSENT],
        post_only=bool(row["post_only"]),
        stp=_STPS[row["stp"]],
        expires=row["expires"] or None,
        seq=row["number"],
    )


def _position(row: dict[str, int], catalog: Catalog) -> Position:
    instrument = catalog.instruments[row["instrument"]]
    lots = units_in(row, "position")
    return Position(
        account=catalog.accounts[row["account"]],
        symbol=instrument.symbol,
        position=instrument.lot.times(lots),
        delisted=row["instrument"] in catalog.delisted,
    )
