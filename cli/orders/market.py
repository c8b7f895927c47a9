"""An order file and the market that it trades in, for an engine that starts empty."""

import datetime
import zoneinfo
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from twinbook.cli.orders.file import OrderFile, TimedBatch
from twinbook.cli.orders.symbols import WHOLE_LOT, Listings
from twinbook.engine.errors import InputError
from twinbook.engine.model import commands
from twinbook.engine.model.batches import is_request, join_commands
from twinbook.engine.model.catalog import Catalog, Step
from twinbook.engine.model.parameters import Offset
from twinbook.engine.structs import Rows

DEFAULT_ACCOUNT = "trader"
DEFAULT_TICK = "0.01"


@dataclass
class Market:
    """What -c lists and the commands that list it; or else the steps of symbols yet to be made."""

    catalog: Catalog = field(default_factory=Catalog)
    opening: list[Rows] = field(default_factory=list)
    tick: Step | None = None
    lot: Step = WHOLE_LOT
    zone: datetime.tzinfo = datetime.UTC


def with_market(
    orders: OrderFile, config: Path | None, tick: str | None, lot: str | None = None
) -> Iterator[Rows]:
    """Yield a file's commands, numbered from 1, among the control commands that they need.

    What the settings at `config` leave out, symbols or accounts, is made as it appears.
    """
    market = open_market(config, tick, lot)
    batches = orders.batches(market.catalog, _open_listings(market))
    untimed = (TimedBatch(batch, np.zeros(len(batch), np.int64)) for batch in batches)
    for batch in _numbered(untimed, market.opening):
        yield batch.records


def with_market_and_times(
    orders: OrderFile,
    config: Path | None,
    tick: str | None,
    lot: str | None = None,
    day: datetime.date | None = None,
) -> Iterator[TimedBatch]:
    """Yield what `with_market` does, with the file's times. The market opens at its first row's."""
    market = open_market(config, tick, lot)
    batches = orders.timed_batches(market.catalog, _open_listings(market), market.zone, day)
    yield from _numbered(batches, market.opening)


def tick_of(option: str | None) -> Step:
    """Read `--tick`."""
    return _step_of(DEFAULT_TICK if option is None else option, "--tick")


def open_market(config: Path | None, tick: str | None, lot: str | None = None) -> Market:
    """Read -c, or else `--tick` and `--lot`."""
    if config is None:
        return Market(tick=tick_of(tick), lot=WHOLE_LOT if lot is None else _step_of(lot, "--lot"))
    for name, given in (("tick", tick), ("lot", lot)):
        if given is not None:
            raise InputError(
                f"--{name} and -c do not go together: {config} gives each symbol its {name}"
            )

    from twinbook.ops.settings.bootstrap import opening_commands
    from twinbook.ops.settings.venue import load_market

    settings = load_market(config)
    market = Market(settings.catalog(), [opening_commands(settings)])
    if settings.time_zone is not None:
        market.zone = zoneinfo.ZoneInfo(settings.time_zone)
    elif settings.utc_offset is not None:
        minutes = Offset().parse(settings.utc_offset, None)
        market.zone = datetime.timezone(datetime.timedelta(minutes=minutes))
    return market


def _open_listings(market: Market) -> Listings:
    """Return what a file may add to a market, and give one without accounts its first."""
    listings = Listings(market.tick, accounts=not market.catalog.accounts, lot=market.lot)
    if listings.accounts:
        market.catalog.add_account(DEFAULT_ACCOUNT)
        market.opening.append(commands.open_account(0, DEFAULT_ACCOUNT))
    return listings


def _numbered(batches: Iterator[TimedBatch], opening: list[Rows]) -> Iterator[TimedBatch]:
    requests = 0
    for records, times in batches:
        positions = np.flatnonzero(is_request(records))
        records["request"][positions] = np.arange(requests + 1, requests + len(positions) + 1)
        requests += len(positions)
        if opening:
            records = join_commands([*opening, records])
            times, opening = np.pad(times, (len(records) - len(times), 0), "edge"), []
        yield TimedBatch(records, times)


def _step_of(text: str, option: str) -> Step:
    try:
        return Step.of(text, option)
    except ValueError as error:
        raise InputError(str(error)) from None
