"""`twinbook admin senders` and `drop-sender`: the streams of requests that a venue keeps."""

from typing import TYPE_CHECKING, Annotated

import typer

from twinbook.cli import options
from twinbook.engine.errors import InputError

if TYPE_CHECKING:
    from twinbook.ops.audit.formatting import Row
    from twinbook.replication.messages.admin import SenderInfo

COLUMNS = ("sender", "account", "name", "last_request", "connected", "away_s", "cancel_after_ms")
MAX_NAMED_IN_MESSAGE = 10

PartitionOption = Annotated[
    str | None, typer.Option(metavar="NAME", help="One partition; by default all.")
]


def senders(
    config: options.ConfigOption,
    partition: PartitionOption = None,
    format: options.FormatOption = None,
    as_json: options.JsonOption = False,
) -> None:
    """List the senders: one for each client that is connected, has a name, or may return."""
    from twinbook.cli.audit.tables import open_output, print_batches
    from twinbook.ops.settings.venue import load_venue
    from twinbook.ops.venue import Venue

    venue = Venue(load_venue(config))
    pairs = venue.partitions if partition is None else [venue.partition(partition)]
    rows = [_row(pair.settings.partition, each) for pair in pairs for each in pair.senders()]
    with open_output(None, format, as_json) as output:
        print_batches(output, "senders", ("partition", *COLUMNS), [rows])


def drop_sender(
    config: options.ConfigOption,
    wanted: Annotated[
        list[str] | None,
        typer.Argument(metavar="[SENDER]...", help="Numbers or names, as `admin senders` lists."),
    ] = None,
    abandoned: Annotated[
        bool, typer.Option("--abandoned", help="Every sender with no name and no connection.")
    ] = False,
    account: Annotated[
        str | None, typer.Option(metavar="NAME", help="Only this account's senders.")
    ] = None,
    partition: PartitionOption = None,
    yes: options.YesOption = False,
) -> None:
    """Free senders for good. Their orders stay, unless they asked for cancel on disconnect.

    A dropped sender's client is refused from then on, and `send --resume` cannot go on with it.
    """
    from twinbook.ops.settings.venue import load_venue
    from twinbook.ops.venue import Venue

    if bool(wanted) == abandoned:
        raise InputError("give the senders' numbers or names, or else --abandoned")
    venue = Venue(load_venue(config))
    pairs = venue.partitions if partition is None else [venue.partition(partition)]
    listed = [(pair, each) for pair in pairs for each in pair.senders()]
    listed = [(pair, each) for pair, each in listed if account in (None, each.account)]
    chosen = [entry for entry in listed if abandoned and not (entry[1].name or entry[1].connected)]
    for word in dict.fromkeys(wanted or ()):
        found = [entry for entry in listed if word == str(entry[1].number)]
        if found and len(pairs) > 1:
            raise InputError("each partition numbers its own senders, so give --partition")
        found = found or [entry for entry in listed if word and word == entry[1].name]
        if not found:
            raise InputError(f"there is no sender {word!r}; `twinbook admin senders` lists them")
        if len({each.account for _, each in found}) > 1:
            raise InputError(f"several accounts have a sender {word!r}, so give --account")
        chosen += [entry for entry in found if entry not in chosen]
    _confirm([each for _, each in chosen], yes)
    count = sum(pair.drop_senders([each for own, each in chosen if own is pair]) for pair in pairs)
    print(f"Dropped {count:,} sender{'s' * (count != 1)}.")


def _row(partition: str, sender: "SenderInfo") -> "Row":
    cells = (
        sender.number,
        sender.account or None,
        sender.name or None,
        sender.last_request,
        sender.connected,
        None if sender.connected else int(sender.away_s),
        None if sender.cancel_after_ms < 0 else sender.cancel_after_ms,
    )
    return {"partition": partition, **dict(zip(COLUMNS, cells, strict=True))}


def _confirm(chosen: "list[SenderInfo]", yes: bool) -> None:
    warnings = []
    if names := [repr(each.name) for each in chosen if each.name]:
        warnings.append(
            f"The venue will forget which requests of {_some(names)} have run, so a later client"
            " of that name could repeat one. Drop a gateway's senders only if its store is gone."
        )
    if numbers := [str(each.number) for each in chosen if each.connected]:
        warnings.append(f"The client of sender {_some(numbers)} is connected, and will be cut off.")
    if warnings:
        options.confirm("\n".join(warnings), yes)


def _some(words: list[str]) -> str:
    words = list(dict.fromkeys(words))
    rest = len(words) - MAX_NAMED_IN_MESSAGE
    return ", ".join(words[:MAX_NAMED_IN_MESSAGE]) + f" and {rest:,} more" * (rest > 0)
