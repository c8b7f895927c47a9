"""An order file and the market that it trades in, for an engine that starts empty."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from twinbook.cli.orders.file import OrderFile
from twinbook.cli.orders.symbols import Listings
from twinbook.engine.errors import InputError
from twinbook.engine.model import commands
from twinbook.engine.model.batches import is_request, join_commands
from twinbook.engine.model.catalog import Catalog, Step
from twinbook.engine.structs import Rows

DEFAULT_ACCOUNT = "trader"
DEFAULT_TICK = "0.01"


def with_market(orders: OrderFile, config: Path | None, tick: str | None) -> Iterator[Rows]:
    """Yield a file's commands, numbered from 1, among the control commands that they need.

    What the settings at `config` leave out, symbols or accounts, is made as it appears.
    """
    catalog, opening, step = open_market(config, tick)
    listings = Listings(step, accounts=not catalog.accounts)
    if listings.accounts:
        catalog.add_account(DEFAULT_ACCOUNT)
        opening.append(commands.open_account(0, DEFAULT_ACCOUNT))
    requests = 0
    for batch in orders.batches(catalog, listings):
        positions = np.flatnonzero(is_request(batch))
        batch["request"][positions] = np.arange(requests + 1, requests + len(positions) + 1)
        requests += len(positions)
        yield join_commands([*opening, batch]) if opening else batch
        opening = []


def tick_of(option: str | None) -> Step:
    """Read `--tick`."""
    try:
        return Step.of(DEFAULT_TICK if option is None else option, "--tick")
    except ValueError as error:
        raise InputError(str(error)) from None


def open_market(config: Path | None, tick: str | None) -> tuple[Catalog, list[Rows], Step | None]:
    """Return what -c lists and the commands that list it; or else the tick for new symbols."""
    if config is None:
        return Catalog(), [], tick_of(tick)
    if tick is not None:
        raise InputError(f"--tick and -c do not go together: {config} gives each symbol its tick")

    from twinbook.ops.settings.bootstrap import opening_commands
    from twinbook.ops.settings.venue import load_market

    market = load_market(config)
    return market.catalog(), [opening_commands(market)], None
