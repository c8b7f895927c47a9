"""The commands for a venue whose time and clocks disagree."""

import time
from pathlib import Path
from typing import Annotated

import typer

from twinbook.cli import options
from twinbook.engine.errors import TwinbookError
from twinbook.engine.model.times import SECOND


def accept_clock(config: options.ConfigOption, yes: options.YesOption = False) -> None:
    """Take the primary's clock to be right, after a step that the venue would not follow.

    Whatever falls due in the step happens at once, and the venue's time never goes back.
    """
    from twinbook.ops.settings.venue import load_venue
    from twinbook.ops.venue import Venue
    from twinbook.replication.failover.clock import describe_lead

    def accept(pair: Venue) -> None:
        name = pair.primary().name
        if not (error_s := pair.vitals(name).clock_error_s):
            print(f"{name}'s clock agrees with the venue's time already.")
            peer = next((each for each in pair.statuses() if each.name != name), None)
            if peer and "accept-clock" in peer.note:
                print(
                    f"Only the primary's clock can be accepted. If {peer.name}'s is the right one,"
                    f" set {name}'s to agree with it, and run this again."
                )
            return
        effect = (
            "Orders and phases that end in that time will end at once."
            if error_s > 0
            else "The venue's time, and every timer, will stand still for that long."
        )
        lead = describe_lead(round(error_s * SECOND))
        options.confirm(f"{name}'s clock is {lead} the venue's time. {effect}", yes)
        pair.accept_clock(name)
        print(f"The venue's time now follows {name}'s clock.")

    failures = []
    for pair in Venue(load_venue(config)).partitions:
        try:
            accept(pair)
        except TwinbookError as error:
            failures.append(str(error))
    if failures:
        raise TwinbookError("; ".join(failures))


def repair_time(
    datadir: Annotated[Path, typer.Argument(metavar="DATADIR", help="A node's data folder.")],
    target: Annotated[Path, typer.Argument(metavar="TARGET", help="A new or empty folder.")],
    book: options.BookOption = "pin",
) -> None:
    """Copy a stopped node's state to a new data folder, with the time set back to this host's.

    It is for a venue whose time is far ahead. No order is lost, and DATADIR is not changed.
    """
    from twinbook.ops import time_repair
    from twinbook.replication.failover.clock import describe_lead
    from twinbook.snapshot.data_folder import DataFolder

    seq, step = time_repair.repair_time(DataFolder.existing(datadir), target, time.time_ns(), book)
    print(f"The venue's time was {describe_lead(step)} this host's clock.")
    print(f"{target} goes on after command {seq}. Keep {datadir}: it has the journal up to there.")
