"""Where a service that follows a partition's events begins again, once its place is refused.

That happens when the journal has lost its start, and when the history has changed: after a forced
promotion or a restore.
"""

import asyncio
from collections.abc import Callable, Collection
from dataclasses import dataclass
from pathlib import Path

from twinbook.engine.errors import TwinbookError
from twinbook.engine.matcher import Matcher
from twinbook.gateway.client.aio import AsyncClient
from twinbook.gateway.client.routing import MAIN
from twinbook.replication.transport.handshake import Refusal


@dataclass(frozen=True)
class Partition:
    name: str
    venue: bytes  # its own identity
    symbols: Collection[str]  # those of `venue.toml`; its catalog has the last word
    connect: Callable[..., AsyncClient]
    oldest_state: Callable[[], Matcher | None]


async def holds(partition: Partition, seq: int, history_hash: bytes = b"") -> bool:
    """Tell whether the primary will give the events after a command."""
    try:
        async with partition.connect(after=seq, after_hash=history_hash) as probe:
            await probe.receive(None)  # there is always that of its own arrival
    except Refusal:
        return False
    return True


async def new_beginning(
    partition: Partition, place: tuple[int, bytes], stuck: str, store: Path
) -> Matcher:
    """Return the earliest state that the primary's events go on from, or raise `stuck`."""
    if await holds(partition, *place):  # so it was refused for something else
        raise TwinbookError(stuck)
    if await holds(partition, 0):
        return await asyncio.to_thread(Matcher)
    oldest = await asyncio.to_thread(partition.oldest_state)
    if oldest and await holds(partition, oldest.seq):
        return oldest
    raise TwinbookError(
        f"{stuck}. If the start of the journal is gone, put a copy of another gateway's"
        f" {store.name} in {store.parent}"
    )


def file_of(partition: str, path: Path) -> Path:
    """Name a partition's own copy of a file in a gateway's folder."""
    return path if partition == MAIN else path.with_stem(f"{path.stem}-{partition}")
