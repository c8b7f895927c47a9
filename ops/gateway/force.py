"""`twinbook gateway --force`: the giving up of what a gateway's stores can no longer vouch for."""

import asyncio
from collections.abc import Sequence
from contextlib import closing
from datetime import UTC, datetime
from pathlib import Path

from twinbook.engine.model.times import SECOND
from twinbook.gateway.fix import store as fix_store
from twinbook.gateway.fix.session.state import Clock
from twinbook.gateway.fix.store_checks import check_store
from twinbook.gateway.generations import StoreMismatch, last_request_of
from twinbook.gateway.upstream import Partition, has_lost
from twinbook.gateway.web.store import open_partition_store
from twinbook.journal.disk import disk_errors
from twinbook.ops.gateway.partitions import partitions_of
from twinbook.ops.host.locks import locked
from twinbook.ops.settings.gateway import GatewaySettings
from twinbook.ops.settings.venue import VenueSettings

TIMEOUT_S = 30.0


def force_stores(settings: VenueSettings, own: GatewaySettings) -> list[str]:
    """Make a stopped gateway's stores agree with the venue, and say what has been given up."""
    with locked(own.data, "gateway"):
        return asyncio.run(_force(settings, own))


async def _force(settings: VenueSettings, own: GatewaySettings) -> list[str]:
    partitions, losses = partitions_of(settings, TIMEOUT_S), []
    for partition in partitions:  # change nothing unless all of them answer
        await partition.present_seq()
    if own.http:
        losses += [await _force_web(each, own) for each in partitions]
    if own.fix:
        losses.append(await _force_fix(settings.id.bytes, partitions, own))
    return [loss for loss in losses if loss]


async def _force_web(partition: Partition, own: GatewaySettings) -> str:
    with open_partition_store(own.data, partition, own.name) as store:
        generation = await last_request_of(partition, store.generation.sender)
        last_request = await last_request_of(partition, store.sender)
        is_dropped = store.is_forgotten(last_request) and not await has_lost(
            partition, store.seq, store.hash
        )
        if is_dropped:
            store.retire_numbers()
        if generation <= store.generation.number and not store.is_behind(last_request):
            if not is_dropped:
                return ""
            await store.give_up(store.generation.number, last_request)
            return f"{store.path} keeps its idempotency keys, and counts its requests from 1 again."
        await store.give_up(generation, last_request)
        return (
            f"{store.path} lacks the idempotency keys that were used after it was written."
            " A retry with one of those runs again."
        )


async def _force_fix(venue: bytes, partitions: Sequence[Partition], own: GatewaySettings) -> str:
    now, clock = datetime.now(UTC), Clock()
    clock.set(0.0, int(now.timestamp()) * SECOND)
    with fix_store.store_errors(own.data):
        try:
            with closing(fix_store.Store(own.data, venue, clock)) as store:
                for partition in partitions:
                    await check_store(store, clock, partition, own.name)
            return ""
        except StoreMismatch:
            aside = _set_aside(own.data / fix_store.FILE_NAME, now)
        with closing(fix_store.Store(own.data, venue, clock)) as store:
            store.keep_loss()
            for partition in partitions:
                number, *_ = store.partition(partition.venue)
                sender, _ = store.generation(number, own.name)
                store.keep_generation(number, await last_request_of(partition, sender))
            store.commit()
    return (
        f"The FIX store is now {aside}. Every session must reset its sequence numbers. Earlier"
        " orders live on with no reports to their traders, and a mass cancel reaches them."
    )


def _set_aside(path: Path, now: datetime) -> Path:
    """The store has just been closed, so it has no log beside it."""
    with disk_errors("set aside", path):
        return path.rename(f"{path}.{now:%Y%m%dT%H%M%S.%fZ}")
