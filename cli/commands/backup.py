"""`twinbook backup`: a consistent copy of a data folder."""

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


def _copy(folder: "DataFolder", target: Path, quiet: bool) -> dict[str, Any]:
    from twinbook.ops.backup import back_up

    with audit.journal_progress(folder, "copying") as progress:
        head = back_up(folder, target, progress)
    if not quiet:
        print(f"Copied and checked {folder.path} through command {head.seq}, as {target}.")
        print(f"head {head}")
    return {"folder": str(target), "last_seq": head.seq, "head": str(head)}
