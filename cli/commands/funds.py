"""The commands of `twinbook admin` that add assets, move funds and list balances."""

from dataclasses import asdict
from typing import Annotated, Any

import typer

from twinbook.cli import options
from twinbook.cli.commands.admin import open_admin
from twinbook.engine.model import fund_commands
from twinbook.engine.model.catalog import Catalog
from twinbook.engine.records import ASSET_PLACES, Action
from twinbook.engine.structs import Rows


def _partition(name: str, help: str) -> Any:
    return typer.Option(name, metavar="NAME", help=help)


Holder = Annotated[
    str, typer.Argument(metavar="ACCOUNT", help="The account's name, or venue-fees.")
]
Asset = Annotated[str, typer.Argument(metavar="ASSET", help="The asset's name, such as USD.")]
Amount = Annotated[str, typer.Argument(metavar="AMOUNT", help="A positive decimal.")]
Reference = Annotated[
    str,
    typer.Option(metavar="TEXT", help="Your own name for this movement. A repeat changes nothing."),
]
PartitionOption = Annotated[
    str | None, _partition("--partition", "Needed if several trade the asset.")
]


def add_asset(
    name: Asset,
    config: options.ConfigOption,
    places: Annotated[
        int, typer.Option(metavar="N", help="The decimal places of its amounts, for ever.")
    ] = ASSET_PLACES,
) -> None:
    """Add an asset to every partition, before an instrument names it."""

    def build(catalog: Catalog) -> list[Rows]:
        command = fund_commands.add_asset(catalog, name, places)
        return [] if name in catalog.assets else [command]

    admin = open_admin(config)
    if not admin.change(build):
        admin.report(f"The asset {name} is there already.")


def deposit(
    account: Holder,
    asset: Asset,
    amount: Amount,
    ref: Reference,
    config: options.ConfigOption,
    partition: PartitionOption = None,
) -> None:
    """Add to an account's balance."""
    from twinbook.ops import funds

    funds.move(open_admin(config), Action.DEPOSIT, account, asset, amount, ref, partition)


def withdraw(
    account: Holder,
    asset: Asset,
    amount: Amount,
    ref: Reference,
    config: options.ConfigOption,
    partition: PartitionOption = None,
) -> None:
    """Take from the part of an account's balance that its open orders do not hold."""
    from twinbook.ops import funds

    funds.move(open_admin(config), Action.WITHDRAW, account, asset, amount, ref, partition)


def transfer(
    account: Holder,
    asset: Asset,
    amount: Amount,
    source: Annotated[str, _partition("--from", "The partition that the funds leave.")],
    destination: Annotated[str, _partition("--to", "The partition that gets them.")],
    ref: Reference,
    config: options.ConfigOption,
) -> None:
    """Move an account's funds between two partitions. If it is cut short, run it again."""
    from twinbook.ops import funds

    funds.transfer(open_admin(config), account, asset, amount, ref, source, destination)


def finish_transfers(config: options.ConfigOption) -> None:
    """Finish every transfer that was cut short."""
    from twinbook.ops import funds

    funds.finish_transfers(open_admin(config))


def balances(
    config: options.ConfigOption,
    account: Annotated[str | None, typer.Option(metavar="NAME", help="By default all.")] = None,
    asset: Annotated[str | None, typer.Option(metavar="NAME", help="By default all.")] = None,
    format: options.FormatOption = None,
    as_json: options.JsonOption = False,
) -> None:
    """List the balances of a live venue."""
    from twinbook.cli.audit.tables import open_output, print_report
    from twinbook.ops.audit.formatting import BALANCE_COLUMNS, Report

    admin = open_admin(config)
    with admin.venue.connect_as_operator() as client:
        rows = map(asdict, client.balances(account, asset))
    columns = (*["partition"] * admin.is_partitioned, *BALANCE_COLUMNS)
    with open_output(None, format, as_json) as output:
        print_report(output, Report("balances", columns, rows))
