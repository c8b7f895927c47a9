"""`twinbook backup` and `twinbook sink`: copies of a venue's data, in a folder or a database."""

import json
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from twinbook.cli import options
from twinbook.cli.audit import options as audit

if TYPE_CHECKING:
    from twinbook.snapshot.data_folder import DataFolder


def backup(
    datadir: Annotated[
        Path,
        typer.Argument(
            metavar="DATADIR", help="A node's data folder; or a venue's, for every partition."
        ),
    ],
    target: Annotated[Path, typer.Argument(metavar="TARGET", help="A new or empty folder.")],
    as_json: options.JsonOption = False,
) -> None:
    """Copy a node's data, also while it trades, and check the copy. A node can start from it.

    venue.toml and the secrets are not part of a data folder: keep them too.
    """
    from twinbook.ops.audit.folders import partition_folders, require_unused

    folders = partition_folders([datadir])
    if "" in folders:
        result = _copy(folders[""], target, as_json)
    else:
        require_unused(target)
        copies = [
            {"partition": name} | _copy(folder, target / name, as_json)
            for name, folder in folders.items()
        ]
        result = {"partitions": copies}
    if as_json:
        print(json.dumps(result, indent=2))


def sink(
    url: Annotated[
        str,
        typer.Argument(
            metavar="URL",
            help="Such as postgresql://USER@HOST/DATABASE. Put a password in ~/.pgpass or"
            " $PGPASSWORD, where other users cannot see it.",
        ),
    ],
    config: options.ConfigOption,
    key: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="A read-only key; by default secrets/console.read-only."),
    ] = None,
    once: Annotated[
        bool, typer.Option("--once", help="Exit once the tables hold all that has happened so far.")
    ] = False,
    from_backup: Annotated[
        Path | None,
        typer.Option(
            "--backup",
            metavar="FOLDER",
            help="A backup from which to read what the primary has pruned from its journal.",
        ),
    ] = None,
    skip_pruned: Annotated[
        bool,
        typer.Option(
            "--skip-pruned",
            help="If the journal no longer has what the tables need next, go on from the present"
            " and record the gap.",
        ),
    ] = False,
) -> None:
    """Keep orders, trades and balance changes current in PostgreSQL, each exactly once.

    It runs in the foreground, and waits out any outage. Ctrl-C or SIGTERM stops it.
    """
    from twinbook.ops.settings.venue import load_venue
    from twinbook.ops.sink.process import run_sink

    run_sink(load_venue(config), url, key, once, from_backup, skip_pruned)


def _copy(folder: "DataFolder", target: Path, quiet: bool) -> dict[str, Any]:
    from twinbook.ops.backup import back_up

    with audit.journal_progress(folder, "copying") as progress:
        head = back_up(folder, target, progress)
    if not quiet:
        print(f"Copied and checked {folder.path} through command {head.seq}, as {target}.")
        print(f"head {head}")
    return {"folder": str(target), "last_seq": head.seq, "head": str(head)}
