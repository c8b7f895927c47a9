"""`twinbook admin`: changes to a live venue, each a command in its journal."""

import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from twinbook.cli import options
from twinbook.cli.help import App
from twinbook.engine.errors import InputError
from twinbook.engine.model import commands
from twinbook.engine.model.batches import join_commands
from twinbook.engine.model.catalog import Catalog, Instrument, check_text
from twinbook.engine.model.fund_commands import funding_commands
from twinbook.engine.model.funds import FEE_ACCOUNT_NAME, check_new_account
from twinbook.engine.model.legs import check_listing, combination, is_combination, parse_legs
from twinbook.engine.records import EVERYONE, FIRST_RULES, UNKNOWN, Action
from twinbook.engine.structs import Rows

if TYPE_CHECKING:
    from twinbook.ops.admin import Admin, Build
    from twinbook.ops.funds import NamedAssets

app = App("Change instruments, accounts, limits and phases on a live venue, through the journal.")

_PAIRS = typer.Argument(metavar="KEY=VALUE...", help="Settings, as in venue.toml. KEY= resets one.")
Settings = Annotated[list[str] | None, _PAIRS]
Account = Annotated[str, typer.Argument(metavar="ACCOUNT", help="The account's name.")]
SymbolOption = Annotated[str | None, typer.Option(help="One instrument.")]
SymbolsOption = Annotated[str | None, typer.Option(help="One instrument; by default all.")]


def _time(help: str) -> Any:
    return typer.Option(metavar="HH:MM", help=help)


@app.command()
def add_instrument(
    symbol: Annotated[str, typer.Argument(metavar="SYMBOL", help="The new instrument's name.")],
    config: options.ConfigOption,
    settings: Settings = None,
    tick: Annotated[
        str | None, typer.Option(help="The step of prices, for ever. A spread's follows its legs.")
    ] = None,
    lot: Annotated[
        str | None,
        typer.Option(help="The step of quantities, for ever; by default 1, or its legs'."),
    ] = None,
    legs: Annotated[
        str | None, typer.Option(metavar="'MAR:1|JUN:-1'", help="Makes it a spread.")
    ] = None,
    partition: Annotated[
        str | None,
        typer.Option(metavar="NAME", help="By default the file's, its legs', or the emptiest."),
    ] = None,
) -> None:
    """List an instrument, or a delisted symbol again. It follows the venue's schedule, if any.

    A spread takes the place of a client's combination of its legs, whose orders are cancelled.
    """
    values = _parse_settings(settings)
    terms = () if legs is None else parse_legs(legs)
    if terms is None:
        raise InputError(f"--legs must be two or more like 'MAR:1|JUN:-1', in quotes, not {legs!r}")
    if tick is None and not terms:
        raise InputError("give --tick, or for a spread --legs")

    def build(catalog: Catalog) -> list[Rows]:
        if catalog.instrument_number(symbol) != UNKNOWN:
            raise InputError(f"{symbol} is listed already")
        default = combination(terms, catalog) if terms else Instrument.of(symbol, 1)
        steps = (
            str(default.tick) if tick is None else tick,
            str(default.lot) if lot is None else lot,
        )
        instrument = Instrument.of(symbol, *steps, terms)
        check_listing(instrument, catalog)
        after = Catalog([*catalog.instruments, instrument], catalog.accounts)
        after.rules_version, after.assets = catalog.rules_version, assets.added_to(catalog).assets
        number = len(catalog.instruments)
        listing = commands.list_instrument(number, instrument, catalog)
        # Its assets go with the listing, so that it takes no order that is not paid for.
        funding = funding_commands(after, number, values)
        return [join_commands([listing, funding]), commands.configure(after, values, symbol=symbol)]

    admin = open_admin(config)
    assets = _named_assets(admin, values)
    if admin.is_partitioned:
        partition = admin.partition_for(symbol, terms, partition)
    admin.change(build, partition)
    assets.report_new()


@app.command()
def add_account(name: Account, config: options.ConfigOption, settings: Settings = None) -> None:
    """Open an account, and make it a key for trading unless it has one."""
    from twinbook.ops.settings.key_files import add_key
    from twinbook.replication.access.key_file import read_keys

    def build(catalog: Catalog) -> list[Rows]:
        if catalog.account_number(check_text(name, "an account's name")) != UNKNOWN:
            return []
        after = Catalog([], [*catalog.accounts, name])
        after.rules_version = catalog.rules_version
        return [
            commands.open_account(len(catalog.accounts), name),
            commands.configure(after, _parse_settings(settings), account=name),
        ]

    admin = open_admin(config)
    if name == FEE_ACCOUNT_NAME:  # no partition may open it, if any one has assets
        for catalog in admin.catalogs().values():
            check_new_account(catalog, name)
    if not admin.change(build):
        raise InputError(f"the account {name} is open already, or is closed and keeps its name")
    venue = admin.venue.settings
    if venue.account_key_file(name) and all(
        name not in key.accounts for key in read_keys(venue.keys)
    ):
        print(f"Its key is in {add_key(venue, name)[1]}.", file=sys.stderr)


@app.command("set")
def set_(
    settings: Annotated[list[str], _PAIRS],
    config: options.ConfigOption,
    symbol: SymbolOption = None,
    account: Annotated[str | None, typer.Option(help="One account.")] = None,
    from_file: Annotated[
        bool, typer.Option("--from-file", help="Give only keys; venue.toml has their values.")
    ] = False,
) -> None:
    """Change settings of the venue, an instrument, an account, or an account's position.

    holidays=2026-12-25,2027-01-01 and early_closes=2026-12-24=13:00 each replace a whole list.

    To add one date, write it in venue.toml and run: set --from-file holidays
    """
    from twinbook.ops.settings.assignments import dropped_dates, values_in_file

    admin = open_admin(config)
    written = admin.venue.settings
    values = (
        values_in_file(written, settings, symbol, account)
        if from_file
        else _parse_settings(settings)
    )
    _configure(admin, values, not from_file, symbol, account)
    for key, dates in dropped_dates(written, values, symbol).items():
        admin.report(f"The new {key} replace the whole list, and leave out {', '.join(dates)}.")


@app.command()
def phase(
    name: Annotated[
        str, typer.Argument(metavar="PHASE", help="continuous, auction, halted or closed.")
    ],
    config: options.ConfigOption,
    symbol: SymbolsOption = None,
    duration_ms: Annotated[
        int, typer.Option(metavar="N", help="End a halt or an auction after so long; 0 is never.")
    ] = 0,
) -> None:
    """Begin a trading phase now."""
    commands.set_phase(EVERYONE, name, duration_ms)  # refuses a mistake without waiting for a node

    def build(catalog: Catalog) -> list[Rows]:
        number = EVERYONE if symbol is None else catalog.require_instrument(symbol)
        return [commands.set_phase(number, name, duration_ms)]

    _change(open_admin(config), build, symbol, in_file=False)


@app.command()
def schedule(
    config: options.ConfigOption,
    symbol: Annotated[
        str | None, typer.Option(help="One instrument; by default the venue.")
    ] = None,
    opening_auction: Annotated[str | None, _time("When the opening auction begins.")] = None,
    open: Annotated[str | None, _time("When continuous trading begins.")] = None,
    closing_auction: Annotated[str | None, _time("When the closing auction begins.")] = None,
    close: Annotated[str | None, _time("When trading ends.")] = None,
    days: Annotated[
        str | None, typer.Option(metavar="mon,tue,...", help="The trading days.")
    ] = None,
    none: Annotated[bool, typer.Option("--none", help="Take the schedule away.")] = False,
) -> None:
    """Set a daily schedule, in local time: UTC, unless a `time_zone` or a `utc_offset` is set.

    The venue's is for every instrument to which venue.toml gives none, and for later listings.
    """
    terms: dict[str, Any] = {
        "opening_auction": opening_auction,
        "open": open,
        "closing_auction": closing_auction,
        "close": close,
        "days": days and days.split(","),
    }
    given = {key: value for key, value in terms.items() if value}
    if none == bool(given):
        raise InputError("give either --open and --close, or --none")

    admin, change = open_admin(config), {"schedule": given or None}
    with_own = {each.symbol for each in admin.venue.settings.instruments if each.schedule}

    def build(catalog: Catalog) -> list[Rows]:
        listed = catalog.listed().values()
        if symbol or catalog.rules_version == FIRST_RULES:
            symbols = [symbol] if symbol else [each.symbol for each in listed]
            return [commands.configure(catalog, change, symbol=each) for each in symbols]
        # In a venue that began under version 1, each instrument has a copy to give up.
        return [commands.configure(catalog, change)] + [
            commands.configure(catalog, {"schedule": None}, symbol=each.symbol)
            for each in listed
            if not (each.symbol in with_own or is_combination(each))
        ]

    _change(admin, build, symbol)


@app.command()
def index(
    value: Annotated[str, typer.Argument(metavar="VALUE", help="The index's level, a decimal.")],
    config: options.ConfigOption,
    reference: Annotated[
        bool, typer.Option("--reference", help="It is the day's reference.")
    ] = False,
) -> None:
    """Feed the index that the venue-wide breakers watch."""
    key = "index_reference" if reference else "index_value"
    _configure(open_admin(config), {key: value}, in_file=False)


@app.command()
def block(account: Account, config: options.ConfigOption) -> None:
    """The kill switch: cancel an account's orders, and refuse new ones."""
    _configure(open_admin(config), {"blocked": True}, in_file=False, account=account)


@app.command()
def unblock(account: Account, config: options.ConfigOption) -> None:
    """Let a blocked account trade again."""
    _configure(open_admin(config), {"blocked": False}, in_file=False, account=account)


@app.command()
def cancel(
    account: Annotated[
        str | None, typer.Argument(metavar="[ACCOUNT]", help="By default all, with --symbol.")
    ] = None,
    *,
    config: options.ConfigOption,
    symbol: SymbolsOption = None,
    side: Annotated[str | None, typer.Option(metavar="buy|sell", help="By default both.")] = None,
) -> None:
    """Cancel an account's orders, or all orders of a symbol."""
    from twinbook.ops import life_cycle

    if account is None:
        if symbol is None or side is not None:
            raise InputError("name an account, or give --symbol alone to cancel all its orders")
        life_cycle.cancel_all(open_admin(config), symbol)
        return

    def build(catalog: Catalog) -> list[Rows]:
        catalog.require_account(account)
        if symbol is not None:
            catalog.require_instrument(symbol)
        terms: dict[str, Any] = {"account": account, "symbol": symbol, "side": side}
        return [commands.order_command(catalog, Action.MASS_CANCEL, 0, **terms)]

    _change(open_admin(config), build, symbol, in_file=False)


@app.command()
def delist(
    symbol: Annotated[str, typer.Argument(metavar="SYMBOL", help="The instrument's name.")],
    config: options.ConfigOption,
) -> None:
    """End an instrument, its orders and the spreads on it. The symbol may be listed again."""
    from twinbook.ops import life_cycle

    life_cycle.delist(open_admin(config), symbol)


@app.command()
def close_account(name: Account, config: options.ConfigOption) -> None:
    """Cancel an account's orders, and refuse new ones for good."""
    from twinbook.ops import life_cycle

    life_cycle.close_account(open_admin(config), name)


@app.command()
def bust(
    trade_id: Annotated[
        int,
        typer.Argument(
            metavar="TRADE_ID", min=1, max=2**63 - 1, help="As the trade's event gives it."
        ),
    ],
    config: options.ConfigOption,
    partition: Annotated[
        str | None, typer.Option(metavar="NAME", help="Needed if several have that trade id.")
    ] = None,
) -> None:
    """Undo a trade, with the rest of a spread's match: reverse positions and funds, and say so."""
    from twinbook.ops import life_cycle

    life_cycle.bust(open_admin(config), trade_id, partition)


def _parse_settings(pairs: list[str] | None) -> dict[str, Any]:
    from twinbook.ops.settings.assignments import parse_assignments

    return parse_assignments(pairs or [])


def _configure(
    admin: "Admin",
    settings: dict[str, Any],
    in_file: bool = True,
    symbol: str | None = None,
    account: str | None = None,
) -> None:
    assets = _named_assets(admin, settings)

    def build(catalog: Catalog) -> list[Rows]:
        catalog = assets.added_to(catalog)
        change = commands.configure(catalog, settings, symbol=symbol, account=account)
        if symbol is None or account is not None:
            return [change]
        # The assets go first, so that no fee is set if they are refused.
        return [funding_commands(catalog, catalog.require_instrument(symbol), settings), change]

    _change(admin, build, symbol, in_file)
    assets.report_new()


def _named_assets(admin: "Admin", settings: dict[str, Any]) -> "NamedAssets":
    from twinbook.ops.funds import NamedAssets

    return NamedAssets(admin, settings)


def _change(admin: "Admin", build: "Build", symbol: str | None, in_file: bool = True) -> None:
    """Make a change in an instrument's partition, or with no symbol in every one."""
    admin.change(build, None if symbol is None else admin.partition_of(symbol), in_file)


def open_admin(config: Path) -> "Admin":
    """Return the operator of a venue, who reports to standard error."""
    from twinbook.cli.output import EventPrinter
    from twinbook.ops.admin import Admin

    return Admin(config, lambda line: print(line, file=sys.stderr), EventPrinter(None).write)
