"""Builders of the operator's commands that end an instrument, an account, orders or a trade."""

import numpy as np

from twinbook.engine.model import events
from twinbook.engine.model.batches import build_command, data_records, decode_text, join_commands
from twinbook.engine.model.catalog import Catalog
from twinbook.engine.model.funds import FundsRecord, parse_units
from twinbook.engine.records import (
    ASSET_PLACES,
    MAX_PRICE,
    MAX_QTY,
    TEXT_BYTES,
    UNKNOWN,
    Action,
    Bust,
    BustedOrders,
    Column,
    Command,
    Event,
    EventFlag,
    EventKind,
    Side,
)
from twinbook.engine.structs import Rows

_FEES = (Column.FEE, Column.MAKER_FEE)
_REPEATED = ("side", "flags", "account", "instrument", "trade_id", "price", "qty", "maker_account")


def delist(catalog: Catalog, symbol: str) -> Rows:
    """End an instrument, its orders and the spreads that have it as a leg."""
    catalog.require_upgrade("delisting")
    return build_command(Action.DELIST, Command, {}, instrument=catalog.require_instrument(symbol))


def close_account(catalog: Catalog, name: str) -> Rows:
    """Cancel an account's orders, and refuse its new ones for good."""
    catalog.require_upgrade("closing an account")
    return build_command(Action.CLOSE_ACCOUNT, Command, {}, account=catalog.require_account(name))


def cancel_all(catalog: Catalog, symbol: str) -> Rows:
    """Cancel every account's orders in one instrument."""
    catalog.require_upgrade("cancelling all orders of a symbol")
    number = catalog.require_instrument(symbol)
    return build_command(Action.CANCEL_ALL, Command, {}, instrument=number)


def bust(catalog: Catalog, records: Rows) -> Rows:
    """Undo a trade, given as its event record after its text records, with neither party hidden.

    The matcher keeps no trades, so the command repeats this one.
    """
    catalog.require_upgrade("busting a trade")
    trade = records[-1]
    if trade["kind"] != EventKind.TRADE:
        raise ValueError("only a trade can be busted")
    given = {Column(each["column"]): each for each in records[:-1]}
    fees = {
        column: given.pop(column).tobytes()[-TEXT_BYTES:] for column in _FEES if column in given
    }
    return _bust(trade, {column: decode_text(each) for column, each in given.items()}, fees)


def bust_event(catalog: Catalog, event: events.Event, delisted_at: Rows) -> Rows:
    """Do what `bust` does, given the trade as an object, which lacks the orders' numbers.

    `delisted_at` has the command that delisted each instrument, since a symbol may be used again.
    """
    catalog.require_upgrade("busting a trade")
    if event.event != "trade" or event.price is None or event.qty is None:
        raise ValueError("only a trade can be busted")
    trade, texts = Event.zeros(1)[0], {}
    listings = catalog.listings_of(event.symbol or "")
    number = next((n for n in listings if not 0 < delisted_at[n] < event.seq), UNKNOWN)
    if number == UNKNOWN:
        raise ValueError(f"there was no instrument {event.symbol!r} at command {event.seq}")
    trade["instrument"], instrument = number, catalog.instruments[number]
    if None in (event.account, event.maker_account) and not instrument.legs:
        raise ValueError("a bust needs both parties of the trade, and this event hides one")
    trade["price"] = instrument.tick.count(event.price)
    trade["qty"] = instrument.lot.count(event.qty)
    if not (-MAX_PRICE <= trade["price"] <= MAX_PRICE and 0 < trade["qty"] <= MAX_QTY):
        raise ValueError(f"{event.symbol} cannot have traded {event.qty} at {event.price}")
    trade["side"], trade["trade_id"] = Side[str(event.side).upper()], event.trade_id
    for field, account in (("account", event.account), ("maker_account", event.maker_account)):
        trade[field] = UNKNOWN if account is None else catalog.require_account(account)
    for column, id in ((Column.ID, event.id), (Column.MAKER_ID, event.maker_id)):
        if isinstance(id, str):
            texts[column] = id
        else:
            trade[column.name.lower()] = id or 0
    flags = {
        EventFlag.TAKER_HIDDEN: event.account is None,
        EventFlag.MAKER_HIDDEN: event.maker_account is None,
        EventFlag.IMPLIED: event.implied,
        EventFlag.TAKER_LEG: event.leg,
        EventFlag.MAKER_LEG: event.maker_leg,
    }
    trade["flags"] = sum(flag for flag, is_set in flags.items() if is_set)
    fees = {
        column: FundsRecord(parse_units(fee, ASSET_PLACES, "a fee"), event.asset or "").pack()
        for column, fee in zip(_FEES, (event.fee, event.maker_fee), strict=True)
        if fee is not None
    }
    return _bust(trade, texts, fees)


def _bust(trade: np.void, texts: dict[Column, str], fees: dict[Column, bytes]) -> Rows:
    names = BustedOrders.dtype.names or ()
    orders = np.array(tuple(trade[name] for name in names), BustedOrders.dtype)
    command = build_command(Action.BUST, Bust, texts, **{name: trade[name] for name in _REPEATED})
    data = {Column.ORDERS: orders.tobytes()} | fees
    return join_commands([*(data_records(*each) for each in data.items()), command])
