"""Builders of the operator's commands that add assets, fund instruments and move funds."""

from collections.abc import Mapping
from fractions import Fraction
from typing import Any

from twinbook.engine.errors import InputError
from twinbook.engine.model.batches import build_command, data_records, join_commands
from twinbook.engine.model.catalog import AssetPair, Catalog, Instrument, Number
from twinbook.engine.model.funds import (
    FEE_ACCOUNT_NAME,
    FundsRecord,
    check_asset,
    check_reference,
    holder_number,
    name_fields,
    parse_units,
    require_asset,
)
from twinbook.engine.records import (
    ASSET_PLACES,
    MAX_ASSETS,
    MAX_FUNDS,
    UNKNOWN,
    Action,
    AssetListing,
    Column,
    Command,
    Funding,
    Parameter,
    Setting,
)
from twinbook.engine.structs import Rows

FUNDING_KEYS = AssetPair._fields
FEE_KEYS = ("maker_fee_percent", "taker_fee_percent")
NOT_FUNDABLE = "an instrument that has open orders, or allows negative prices, cannot be funded"


def add_asset(catalog: Catalog, name: str, places: int = ASSET_PLACES) -> Rows:
    """Add an asset whose amounts have so many decimal places."""
    catalog.require_upgrade("an asset")
    if type(places) is not int or not 0 <= places <= ASSET_PLACES:
        raise InputError(f"an asset has 0 to {ASSET_PLACES} decimal places, not {places!r}")
    if catalog.assets.get(check_asset(name), places) != places:
        raise InputError(f"{name} has {catalog.assets[name]} decimal places, which never change")
    if catalog.account_number(FEE_ACCOUNT_NAME) != UNKNOWN:
        raise InputError(
            f"a venue with an account named {FEE_ACCOUNT_NAME} can have no assets, as that is the"
            " name of the account that collects the fees"
        )
    if name not in catalog.assets and len(catalog.assets) >= MAX_ASSETS:
        raise InputError(f"a partition may have {MAX_ASSETS:,} assets at most")
    fields = name_fields("name", name)
    return build_command(Action.ADD_ASSET, AssetListing, {}, places=places, **fields)


def funding_commands(catalog: Catalog, number: int, settings: Mapping[str, Any]) -> Rows:
    """Fund an instrument if its settings have a base and a quote; and check those that need it."""
    symbol, funded = catalog.instruments[number].symbol, catalog.funded.get(number)
    given = {key: settings[key] for key in FUNDING_KEYS if key in settings}
    if funded and AssetPair(**funded._asdict() | given) != funded:
        raise InputError(
            f"{symbol} trades {funded.base} for {funded.quote}, which never changes;"
            " delist it and list it again"
        )
    if not funded and all(value is None for value in given.values()):
        if fee := next((key for key in FEE_KEYS if settings.get(key) is not None), None):
            raise InputError(f"{fee}: {symbol} has no base and quote, so it charges no fees")
        return join_commands([])
    if str(settings.get("negative_prices")).lower() == "true":
        raise InputError(f"negative_prices: {symbol} is funded, so its prices must be positive")
    if not given:
        return join_commands([])
    assets = funded or AssetPair(*map(given.get, FUNDING_KEYS))  # type: ignore[arg-type]
    parts = [fund_instrument(catalog, number, assets)]
    if "negative_prices" in settings:  # they must end first
        fields = {"instrument": number, "account": UNKNOWN, "parameter": Parameter.NEGATIVE_PRICES}
        parts.insert(0, build_command(Action.SET, Setting, {}, value=0, **fields))
    return join_commands(parts)


def fund_instrument(catalog: Catalog, number: int, assets: AssetPair) -> Rows:
    """Give an instrument its assets, adding with the most places any that is new."""
    catalog.require_upgrade("a funded instrument")
    instrument = catalog.instruments[number]
    if None in assets:
        raise InputError(f"{instrument.symbol} needs both a base and a quote, or neither")
    if check_asset(assets.base) == check_asset(assets.quote):
        raise InputError(f"{instrument.symbol} cannot trade {assets.base} for itself")
    if instrument.legs:
        raise InputError(f"{instrument.symbol} is a spread, and only an outright can be funded")
    if spreads := catalog.spreads_on(number):
        raise InputError(
            f"{instrument.symbol} is a leg of {catalog.instruments[spreads[0]].symbol}, and a leg"
            " cannot be funded; delist the spread first"
        )
    places = {name: catalog.assets.get(name, ASSET_PLACES) for name in assets}
    _check_steps(instrument, assets, places)
    fields = name_fields("base", assets.base) | name_fields("quote", assets.quote)
    texts = {Column.SYMBOL: instrument.symbol}
    funding = build_command(Action.FUND_INSTRUMENT, Funding, texts, instrument=number, **fields)
    return join_commands([*(add_asset(catalog, *each) for each in places.items()), funding])


def movement(
    catalog: Catalog,
    action: Action,
    account: str,
    asset: str,
    amount: Number,
    ref: str | None,
    partition: str = "",
) -> Rows:
    """Deposit, withdraw, or send to another partition. Without a reference, a repeat runs again."""
    catalog.require_upgrade("moving funds")
    holder = holder_number(catalog, account)
    units = parse_units(amount, require_asset(catalog, asset), f"an amount of {asset}")
    if units <= 0:
        raise InputError(f"an amount of {asset} must be positive, not {amount}")
    return move_funds(action, holder, FundsRecord(units, asset, partition), ref)


def move_funds(action: Action, account: int, funds: FundsRecord, ref: str | None) -> Rows:
    """Do what `movement` does, and leave every check to the engine."""
    command = build_command(action, Command, _reference(ref), account=account)
    return join_commands([data_records(Column.FUNDS, funds.pack()), command])


def end_transfer(ref: str, has_arrived: bool) -> Rows:
    """Confirm a transfer that a partition has sent, or else have it take the funds back."""
    action = Action.CONFIRM_TRANSFER if has_arrived else Action.RETURN_TRANSFER
    return build_command(action, Command, _reference(ref))


def _reference(ref: str | None) -> dict[Column, str]:
    return {} if ref is None else {Column.REFERENCE: check_reference(ref)}


def _check_steps(instrument: Instrument, assets: AssetPair, places: Mapping[str, int]) -> None:
    """Raise InputError unless every trade moves whole numbers of both assets' smallest amounts."""
    tick, lot = (
        Fraction(each.units, 10**each.places) for each in (instrument.tick, instrument.lot)
    )
    for what, amount, asset in (
        (f"its lot, {instrument.lot},", lot, assets.base),
        (
            f"its tick times its lot, {instrument.tick} x {instrument.lot},",
            tick * lot,
            assets.quote,
        ),
    ):
        if (amount * 10 ** places[asset]).denominator > 1:
            raise InputError(
                f"{instrument.symbol} cannot be funded: {what} has more than the {places[asset]}"
                f" decimal places of {asset}"
            )
        if amount * 10**ASSET_PLACES > MAX_FUNDS:
            raise InputError(
                f"{instrument.symbol} cannot be funded: {what} is more {asset} than there can be"
            )
