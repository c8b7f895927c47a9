"""Asks before a step that a live venue's clients will feel."""

import sys
from typing import Annotated

import typer

from twinbook.engine.errors import TwinbookError

YesOption = Annotated[bool, typer.Option("--yes", "-y", help="Do not ask first.")]


def confirm(warning: str, yes: bool) -> None:
    """Warn, and go on only if the user agrees, now or in advance."""
    print(warning, file=sys.stderr)
    if not yes:
        print("Go on? [y/N] ", end="", file=sys.stderr, flush=True)
        if sys.stdin.readline().strip().lower() not in ("y", "yes"):
            raise TwinbookError("not confirmed, so nothing was changed; --yes skips the question")
