"""`twinbook backup`: a consistent copy of a data folder."""

import json
from pathlib import Path
from typing import Annotated

import typer

from twinbook.cli import options
from twinbook.cli.audit import options as audit


def backup(
    datadir: audit.DataArgument,
    target: Annotated[Path, typer.Argument(metavar="TARGET", help="A new or empty folder.")],
    as_json: options.JsonOption = False,
) -> None:
    """Copy a node's data, also while it trades, and check the copy. A node can start from it.

    venue.toml and the secrets are not part of a data folder: keep them too.
    """
    from twinbook.ops.backup import back_up

    folder = audit.open_folder(datadir)
    with audit.journal_progress(folder, "copying") as progress:
        head = back_up(folder, target, progress)
    if as_json:
        print(
            json.dumps({"folder": str(target), "last_seq": head.seq, "head": str(head)}, indent=2)
        )
    else:
        print(f"Copied and checked {datadir} through command {head.seq}, as {target}.\nhead {head}")
