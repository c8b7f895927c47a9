"""The arguments and options that several commands share. Each command gives its own default."""

import sys
from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

from twinbook.engine.errors import TwinbookError


class Format(StrEnum):
    TABLE = "table"
    CSV = "csv"
    JSONL = "jsonl"


class DecimalMark(StrEnum):
    POINT = "point"
    COMMA = "comma"


class DateOrder(StrEnum):
    DMY = "dmy"
    MDY = "mdy"


class Durability(StrEnum):
    DISK = "disk"
    MEMORY = "memory"


def _known_book(name: str) -> str:
    from twinbook.engine.matcher import BOOKS

    if name not in BOOKS:
        raise typer.BadParameter(f"there is no book {name!r}; choose {' or '.join(BOOKS)}")
    return name


_CONFIG = typer.Option("--config", "-c", metavar="FILE", help="The venue.toml, or its folder.")
_AMBIGUOUS = "Where the file is ambiguous"

ConfigOption = Annotated[Path, _CONFIG]
OptionalConfigOption = Annotated[Path | None, _CONFIG]
FormatOption = Annotated[
    Format | None,
    typer.Option(
        "--format", case_sensitive=False, help="By default a table on a terminal, and else csv."
    ),
]
DurabilityOption = Annotated[
    Durability, typer.Option(help="Where both nodes hold an order before it is matched.")
]
JsonOption = Annotated[bool, typer.Option("--json", help="Print JSON, for programs.")]
BookOption = Annotated[
    str,
    typer.Option("--book", metavar="pin|ladder", callback=_known_book, help="The kind of book."),
]
TickOption = Annotated[
    str | None,
    typer.Option("--tick", metavar="T", help="Every symbol's tick, without -c; by default 0.01."),
]

OrderFileArgument = Annotated[
    str,
    typer.Argument(
        metavar="FILE",
        help="CSV, JSON Lines or binary; uncompressed, .gz, .zst or .xz; - is standard input.",
    ),
]
EncodingOption = Annotated[
    str | None,
    typer.Option(
        "--encoding", metavar="NAME", help="Its code page, like cp1252.", rich_help_panel=_AMBIGUOUS
    ),
]
DecimalMarkOption = Annotated[
    DecimalMark | None,
    typer.Option("--decimal-mark", help="How to read 1,250 and 1.250.", rich_help_panel=_AMBIGUOUS),
]
DateOrderOption = Annotated[
    DateOrder | None,
    typer.Option("--date-order", help="How to read 03/04/2026.", rich_help_panel=_AMBIGUOUS),
]


YesOption = Annotated[bool, typer.Option("--yes", "-y", help="Do not ask first.")]


def confirm(warning: str, yes: bool) -> None:
    """Warn, and go on only if the user agrees, now or in advance."""
    print(warning, file=sys.stderr)
    if not yes:
        print("Go on? [y/N] ", end="", file=sys.stderr, flush=True)
        if sys.stdin.readline().strip().lower() not in ("y", "yes"):
            raise TwinbookError("not confirmed, so nothing was changed; --yes skips the question")
