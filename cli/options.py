"""The arguments and options that several commands share. Each command gives its own default."""

import os
import sys
from enum import StrEnum
from pathlib import Path
from typing import Annotated, Any

import typer

from twinbook.engine.errors import InputError, TwinbookError

CONFIG_VARIABLE = "TWINBOOK_CONFIG"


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


BOOKS = ("pin", "ladder")  # as the matcher has them, which takes a second to import


def _known_book(name: str) -> str:
    if name not in BOOKS:
        raise typer.BadParameter(f"there is no book {name!r}; choose {' or '.join(BOOKS)}")
    return name


def find_config() -> Path | None:
    """Return the settings that $TWINBOOK_CONFIG names, or else any in the current folder."""
    if named := os.environ.get(CONFIG_VARIABLE):
        if not Path(named).exists():
            raise InputError(f"${CONFIG_VARIABLE} names {named}, which does not exist")
        return Path(named)
    return Path("venue.toml") if Path("venue.toml").is_file() else None


def find_market() -> Path | None:
    """Like `find_config`, for a command that also works without a venue, and so says which."""
    if found := find_config():
        print(f"twinbook: using the market of {found}; --tick does without it", file=sys.stderr)
    return found


def _required_config(ctx: typer.Context, given: Path | None) -> Path | None:
    if given or ctx.resilient_parsing:  # which is how a shell's completion reads the line
        return given
    if found := find_config():
        return found
    raise InputError(
        f"there is no venue.toml in this folder; name one with -c/--config or ${CONFIG_VARIABLE}"
    )


def _optional_config(ctx: typer.Context, given: Path | None) -> Path | None:
    """`match` never looks for a venue: without -c it makes up its market from the order file."""
    has_market = any(ctx.params.get(name) for name in ("tick", "symbols", "settings_out"))
    if given or has_market or ctx.resilient_parsing or ctx.command.name == "match":
        return given
    return find_market()


def config_option(help: str, **settings: Any) -> Any:
    """Return -c, with a command's own account of it."""
    return typer.Option("--config", "-c", metavar="FILE", help=help, **settings)


FOUND_CONFIG = f"by default ${CONFIG_VARIABLE}, or else ./venue.toml"
_AMBIGUOUS = "Where the file is ambiguous"

ConfigOption = Annotated[
    Path,
    config_option(
        f"The venue.toml, or its folder; {FOUND_CONFIG}.",
        default_factory=lambda: None,
        callback=_required_config,
    ),
]
OptionalConfigOption = Annotated[
    Path | None, config_option("The venue.toml, or its folder.", callback=_optional_config)
]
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
    typer.Option(
        "--book",
        metavar="pin|ladder",
        callback=_known_book,
        autocompletion=lambda: list(BOOKS),
        help="The kind of book.",
    ),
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
