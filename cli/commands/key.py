"""`twinbook key`: the keys that nodes and gateways accept."""

import json
import sys
from contextlib import suppress
from pathlib import Path
from typing import Annotated

import typer

from twinbook.cli import options
from twinbook.cli.help import App
from twinbook.cli.terminal import print_wrapped
from twinbook.engine.errors import InputError, Unavailable

app = App("Add, list and revoke keys, also on a live venue.")


@app.command()
def add(
    config: options.ConfigOption,
    accounts: Annotated[
        list[str] | None,
        typer.Argument(
            metavar="ACCOUNT...",
            help="Only FIX and HTTP heed those after the first. Give none with --role operator or"
            " read-only.",
        ),
    ] = None,
    role: Annotated[
        str, typer.Option(metavar="trade|drop-copy|operator|read-only", help="What it may do.")
    ] = "trade",
    file: Annotated[
        Path | None,
        typer.Option(
            help="The key's file, made if it is missing. By default it is in secrets/. A key that"
            " is accepted already gains the accounts."
        ),
    ] = None,
) -> None:
    """Make a key, or accept an existing one that was never revoked. Servers keep only its hash."""
    from twinbook.ops.settings.key_files import add_key
    from twinbook.ops.settings.known_keys import ask_nodes, known_revocations
    from twinbook.ops.settings.venue import load_venue

    settings = load_venue(config)
    answers, _ = ask_nodes(settings)
    account, *more = accounts or [""]
    key, path = add_key(settings, account, role, file, known_revocations(settings, answers), more)
    print(f"Added the {key.role} key {key.id}, which is in {path}.")
    if key.more_accounts:
        print(
            f"Over FIX and HTTP it is for {', '.join(key.accounts)}. On the native protocol it is"
            f" for {key.account} alone."
        )
    print(f"With several hosts, copy {settings.keys} to each.")


@app.command("list")
def list_keys(config: options.ConfigOption, as_json: options.JsonOption = False) -> None:
    """Show each key's id, role and accounts."""
    from twinbook.ops.settings.venue import load_venue
    from twinbook.replication.access.key_file import read_keys

    keys = read_keys(load_venue(config).keys)
    if as_json:
        rows = [
            {"id": key.id, "role": key.role, "account": key.account or None}
            | ({"more_accounts": key.more_accounts} if key.more_accounts else {})
            for key in keys
        ]
        print(json.dumps({"keys": rows}, indent=2))
    else:
        for key in keys:
            print_wrapped(f"{key.id}  {key.role:<9}  ", ", ".join(key.accounts))


@app.command()
def revoke(
    key_id: Annotated[str, typer.Argument(metavar="ID", help="As `key list` shows it.")],
    config: options.ConfigOption,
) -> None:
    """Revoke a key for good. Connections that used it are cut within a second."""
    from twinbook.ops.settings.key_files import id_in, revoke_key
    from twinbook.ops.settings.known_keys import known_revocations
    from twinbook.ops.settings.venue import load_venue

    settings = load_venue(config)
    revoke_key(settings, key_id, known_revocations(settings, {}))
    print(f"Revoked {key_id}. With several hosts, copy {settings.keys} to each.")
    with suppress(InputError):
        if id_in(settings.operator_key_file) == key_id:
            print(
                "Gateways and the operator's commands use that key. On each host, put another"
                f" operator's key in {settings.operator_key_file} and restart the gateways."
            )


@app.command()
def sync(config: options.ConfigOption) -> None:
    """Record in keys.json the revocations that the nodes and this host's data folders know."""
    from twinbook.ops.settings.key_files import record_revocations
    from twinbook.ops.settings.known_keys import ask_nodes, known_revocations
    from twinbook.ops.settings.venue import load_venue

    settings = load_venue(config)
    answers, errors = ask_nodes(settings)
    for name, error in errors.items():
        print(f"Going on without {name}, which cannot be asked: {error}", file=sys.stderr)
    listed = record_revocations(settings, known_revocations(settings, answers))
    print(
        f"{settings.keys} accepts {len(listed.keys)} and records {len(listed.revoked)} as revoked."
    )
    if not any(key.role == "operator" for key in listed.keys):
        print("No operator's key is left; add one with `twinbook key add --role operator`.")


@app.command()
def roll_peer(
    config: options.ConfigOption,
    finish: Annotated[
        bool, typer.Option("--finish", help="Revoke the old secret, once every host has the new.")
    ] = False,
) -> None:
    """Change the secret that the nodes prove to each other, while they run."""
    from twinbook.ops.settings.known_keys import ask_nodes
    from twinbook.ops.settings.peer_keys import begin_peer_roll, finish_peer_roll
    from twinbook.ops.settings.venue import load_venue

    settings = load_venue(config)
    if finish:
        answers, errors = ask_nodes(settings)
        for name, error in errors.items():
            if not isinstance(error, Unavailable):
                raise InputError(
                    f"cannot tell whether {name} has the new secret: {error}; upgrade it if it runs"
                    " release 0.1.0, and otherwise see `twinbook doctor`"
                )
            print(f"{name} does not answer; see that its host has the new secret.", file=sys.stderr)
        finish_peer_roll(settings, answers)
        print(f"The old peer secret is revoked, and the new one is in {settings.peer_key_file}.")
    else:
        print(f"The new peer secret is in {begin_peer_roll(settings)}.")
        print("Copy it to each node's host, and then run this on each with --finish.")
