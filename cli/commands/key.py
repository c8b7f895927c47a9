"""`twinbook key`: the keys that nodes and gateways accept."""

import json
from pathlib import Path
from typing import Annotated

import typer

from twinbook.cli import options

app = typer.Typer(help="Add, list and revoke keys, also on a live venue.", no_args_is_help=True)


@app.command()
def add(
    config: options.ConfigOption,
    account: Annotated[
        str, typer.Argument(metavar="ACCOUNT", help="Leave it out with --role operator.")
    ] = "",
    role: Annotated[
        str, typer.Option(metavar="trade|drop-copy|operator", help="What it may do.")
    ] = "trade",
    file: Annotated[
        Path | None,
        typer.Option(help="The key's file, made if it is missing. By default it is in secrets/."),
    ] = None,
) -> None:
    """Make a key, or accept an existing one. Servers keep only its hash."""
    from twinbook.ops.settings.key_files import add_key
    from twinbook.ops.settings.venue import load_venue

    settings = load_venue(config)
    key, path = add_key(settings, account, role, file)
    print(f"Added the {key.role} key {key.id}, which is in {path}.")
    print(f"With several hosts, copy {settings.keys} to each.")


@app.command("list")
def list_keys(config: options.ConfigOption, as_json: options.JsonOption = False) -> None:
    """Show each key's id, role and account."""
    from twinbook.ops.settings.venue import load_venue
    from twinbook.replication.access.keys import read_keys

    keys = read_keys(load_venue(config).keys)
    if as_json:
        rows = [{"id": key.id, "role": key.role, "account": key.account or None} for key in keys]
        print(json.dumps({"keys": rows}, indent=2))
    else:
        print("".join(f"{key.id}  {key.role:<9}  {key.account}\n" for key in keys), end="")


@app.command()
def revoke(
    key_id: Annotated[str, typer.Argument(metavar="ID", help="As `key list` shows it.")],
    config: options.ConfigOption,
) -> None:
    """Revoke a key. Connections that used it are cut within a second."""
    from twinbook.ops.settings.key_files import revoke_key
    from twinbook.ops.settings.venue import load_venue

    settings = load_venue(config)
    revoke_key(settings, key_id)
    print(f"Revoked {key_id}. With several hosts, copy {settings.keys} to each.")
