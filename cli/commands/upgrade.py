"""`twinbook admin upgrade`: the move of a live venue to the newest matching rules."""

from typing import Annotated

import typer

from twinbook.cli import options
from twinbook.engine.errors import TwinbookError
from twinbook.engine.records import RULES_VERSION


def upgrade(
    config: options.ConfigOption,
    alone: Annotated[
        bool,
        typer.Option(
            "--alone",
            help="Upgrade a primary that trades without its standby, which must then return on"
            " this release.",
        ),
    ] = False,
) -> None:
    """Move the venue to the newest matching rules and formats, while it trades.

    Every node must run this release. Afterwards none can go back to 0.1.0, though its clients go on
    working. Running it again changes nothing.
    """
    from twinbook.ops.settings.venue import load_venue
    from twinbook.ops.venue import Venue
    from twinbook.replication.failover.versions import rules_version_of, why_no_upgrade

    pairs = {pair: pair.statuses() for pair in Venue(load_venue(config)).partitions}
    reasons = {pair.title: why_no_upgrade(nodes, alone) for pair, nodes in pairs.items()}
    if refusals := [f"{title} cannot be upgraded: {why}" for title, why in reasons.items() if why]:
        raise TwinbookError(f"{'; '.join(refusals)}. Nothing was changed")
    for pair, nodes in pairs.items():
        try:
            pair.upgrade(alone)
        except TwinbookError as error:
            raise TwinbookError(f"the upgrade of {pair.title} is not confirmed: {error}") from None
        when = "already" if rules_version_of(nodes) >= RULES_VERSION else "now"
        print(f"T{pair.title[1:]} is {when} on version {RULES_VERSION} of the matching rules.")
